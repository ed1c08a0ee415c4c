"""Policies' timers, through restarts and wrong clocks."""

from types import SimpleNamespace

import pytest

from vitalgate.api import Policy, hookimpl


@pytest.mark.parametrize(("clock_step_s", "pass_s"), [(0, 80), (-3600, 0)])
def test_a_start_with_the_clock_set_back_ends_only_a_timer_that_permits(
    gateway, clock_step_s, pass_s
):
    def on_command(world, command):
        world.timers.start("wait", 100)
        world.timers.start("pass", 100, permits=True)

    def view(world):
        return [{name: world.timers.left(name) or 0 for name in ("wait", "pass")}]

    policy = Policy(name="timed", on_command=on_command, view=view)
    plugin = SimpleNamespace(vitalgate_policies=hookimpl(lambda: [policy]))
    g = gateway(plugins={"timed": plugin}, only=["timed"], step_s=1)
    g.command("timed", "start")
    g.advance(20)
    g.restart(clock_step_s=clock_step_s)
    g.restart()
    assert g.view("timed") == [{"wait": 80, "pass": pass_s}]
