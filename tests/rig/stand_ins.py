"""A plugin that lets faults be tested in seconds, on the real daemon and its real policies.

Recognising someone takes half a minute after every start, so here any paired band passes unless
a PIN is given. Import this only in a daemon: it changes `Assurance`, and lets SIGUSR1
move the clock, and SIGUSR2 let four hours pass for whatever waits to be delivered.
"""

import signal
import time
from types import SimpleNamespace

import numpy as np

from vitalgate.api import Decision, Detector, Estimates, Kind, Policy, Reason, Template, hookimpl
from vitalgate.runtime.delivery import deadline, deliveries
from vitalgate_plugins.policies.assurance import Assurance, Verdict

LEAK = []


def judge(self, world, wearer, false_accept, request=None, *, counts=True):
    pin = request and request.pin
    person = (request and request.person) or "Ann"
    return Verdict(person, [Reason(f"PIN {pin}", pin in (None, "right"))])


def set_the_clock_on_a_day(*_):
    time.time = lambda before=time.time: before() + 86_400


def let_four_hours_pass(*_):
    """The event loop's own clock is left alone, so the back-off is shortened instead."""
    step_s, steady = 4 * 3600, deadline.time.monotonic
    time.time = lambda before=time.time: before() + step_s
    deadline.time = SimpleNamespace(time=time.time, monotonic=lambda: steady() + step_s)
    deliveries._FIRST_RETRY_S = deliveries._LONGEST_RETRY_S = 0.1


Assurance.judge = judge
signal.signal(signal.SIGUSR2, let_four_hours_pass)
signal.signal(signal.SIGUSR1, set_the_clock_on_a_day)


@hookimpl
def vitalgate_detectors():
    def leak(step):
        if len(step.samples("skin_temp")[0]) and len(LEAK) < 6:
            LEAK.append(np.ones(8_000_000))
        yield from ()

    quick = Detector(
        name="quick",
        gives=[Kind("usable", label="Usable", internal=True)],
        every_s=0.5,
        window_s=0.5,
        needs={"ecg": 50},
        measure=lambda windows: Estimates(usable=np.ones(len(windows["ecg"]), bool)),
        enroll=lambda stacks: Template("quick", b"learned"),
        stages=[("Hold still", 0.5)],
    )
    spots = {"every_s": 1, "spots": ["skin_temp"], "eager": True}
    return [
        quick,
        Detector(name="leaky", gives=[Kind("lost", label="Lost")], track=lambda: leak, **spots),
    ]


@hookimpl
def vitalgate_policies():
    def on_request(world, request):
        reasons = [Reason("the button was pressed", True)]
        yield Decision(
            action="alarm", summary="Help", reasons=reasons, durable=True, valid_s=86_400
        )

    return [Policy(name="button", on_request=on_request)]
