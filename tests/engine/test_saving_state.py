"""How soon state that has led to no decision reaches the disk."""

from dataclasses import dataclass
from types import SimpleNamespace

from vitalgate.api import Policy, State, hookimpl


@dataclass
class Note:
    t: float = 0.0


def test_a_crash_takes_back_seconds_of_a_state_and_up_to_a_minute_of_one_that_drifts(gateway):
    found = {}

    def on_tick(world):
        for state in (State("usual", Note), State("drifting", Note, drifts=True)):
            note = world.state(state)
            found.setdefault(state.name, note.t)
            note.t = world.now

    policies = hookimpl(lambda: [Policy(name="notes", on_tick=on_tick)])
    plugins = {"notes": SimpleNamespace(vitalgate_policies=policies)}
    g = gateway(plugins=plugins, only=["notes"], step_s=1)
    g.advance(110)
    crashed_at = g.now
    found.clear()
    g.crash()
    g.advance(2)
    assert crashed_at - found["usual"] <= 6
    assert 30 < crashed_at - found["drifting"] <= 60
