"""Every policy goes through everything that can befall it, alone and in any order.

None has code for any of it. `Site.check` holds after each step: nothing shows under another body,
no open alarm is lost, and nothing is paid or unlocked twice. All the signals are simulated.
"""

import tempfile
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tests.stories.site import BANDS, DEVICES, DURESS_PIN, SENSORS, Site

ALARMING = {"care", "ranking", "drowsiness", "rule_low_oxygen", "vehicle", "alarm", "tremor_alarm"}
MISHAPS = {
    "restart": lambda site: site.restart(),
    "a night off": lambda site: site.restart(after_s=8 * 3600),
    "a boot in the past": lambda site: site.restart(clock_step_s=-86_400),
    "crash": lambda site: site.crash(),
    "clock set on": lambda site: site.step_clock(86_400),
    "clock set back": lambda site: site.step_clock(-86_400),
    "erasure with a namesake": lambda site: site.erase("Ann"),
    "sensor reuse": lambda site: site.reuse("s1"),
    "late sensor reuse": lambda site: site.reuse("s1", still_on_s=8),
    "bands swapped": lambda site: site.swap_bands(),
    "paired in an alarm": lambda site: site.adopt("s1"),
}


@pytest.fixture
def site(tmp_path, cleanup):
    """Ann and the casualty on s1 have collapsed, and every policy has had its say."""
    site = Site(tmp_path)
    cleanup.callback(site.close)
    site.set_pins("Ann")
    site.ask("payment", "band-a")
    site.ask("access", "band-a", pin=DURESS_PIN)
    for device in ("band-a", "s1"):
        site.note(device)
        site.collapse(device, seconds=1)
    site.wait(45)
    return site


def test_the_site_runs_every_policy_that_is_installed(site):
    running = {each.name for each in site.gateway.core.plugins.policies}
    with_policies = {
        each.name
        for each in entry_points(group="vitalgate")
        if hasattr(each.load(), "vitalgate_policies")
    }
    assert with_policies - running == {"rules"}
    assert {each.policy for each in site.gateway.decisions()} == running - {"team"} | {"alarm"}
    assert {each.policy for each in site.gateway.alarms()} == ALARMING
    assert {"unlock", "charge"} <= {each.action for each in site.gateway.acts}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_every_policy_comes_through(site, mishap):
    ann, casualty = site.body_on["band-a"], site.body_on["s1"]
    before = {body: site.alarms_of(body) for body in (ann, casualty)}
    already = len(site.gateway.decisions())

    MISHAPS[mishap](site)
    site.ask_again()
    site.wait(10)
    site.check_routes()

    for body, alarms in before.items():
        assert site.alarms_of(body) == (set() if body in site.erased else alarms)
    for body in set(site.body_on.values()) - site.unwell:
        assert not site.alarms_of(body)
    stray = [each for each in site.gateway.alarms() if "sensor was moved" in each.text]
    assert not stray
    # After a night Ann is ranked afresh. A sensor that is left on is heeded until it comes off.
    if mishap not in ("a night off", "sensor reuse", "late sensor reuse"):
        since = site.gateway.decisions()[already:]
        assert [each.summary for each in since if each.category == "alarm"] == []


class Interleaved(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self._folder = tempfile.TemporaryDirectory()
        self.site = Site(Path(self._folder.name))

    @rule(device=st.sampled_from(DEVICES), seconds=st.sampled_from([0, 2, 8]))
    def collapse(self, device, seconds):
        self.site.note(device)
        self.site.collapse(device, seconds)

    @rule(place=st.integers(0, 9))
    def acknowledge(self, place):
        self.site.acknowledge(place)

    @rule(policy=st.sampled_from(["access", "payment"]), device=st.sampled_from([*BANDS]))
    def ask(self, policy, device):
        self.site.ask(policy, device)

    @rule(mishap=st.sampled_from([*MISHAPS]))
    def befall(self, mishap):
        MISHAPS[mishap](self.site)
        self.site.ask_again()

    @rule(sensor=st.sampled_from(SENSORS), still_on_s=st.sampled_from([0, 3, 8]))
    def reuse(self, sensor, still_on_s):
        self.site.reuse(sensor, still_on_s)

    @rule(place=st.integers(0, 3))
    def erase(self, place):
        names = sorted(self.site.body_of)
        self.site.erase(names[place % len(names)])

    def teardown(self):
        try:
            self.site.check_routes()
        finally:
            self.site.close()
            self._folder.cleanup()


def test_any_order_of_events_keeps_the_promises():
    few = settings(
        max_examples=8,
        stateful_step_count=20,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Interleaved, settings=few)
