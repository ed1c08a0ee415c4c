"""A plugin that lets faults be tested in seconds, on the real daemon and its real policies.

Recognising someone takes half a minute after every start, so here any paired band passes unless
a PIN is given. Import this only in a daemon: it changes how doors and tills judge a wearer.
"""

import numpy as np

from vitalgate.api import Decision, Detector, Estimates, Kind, Policy, Reason, Template, hookimpl
from vitalgate_plugins.policies.access import doors
from vitalgate_plugins.policies.assurance import Verdict
from vitalgate_plugins.policies.payment import cashier

LEAK = []


def judge(world, wearer, false_accept, request=None, *, counts=True):
    pin = request and request.pin
    person = (request and request.person) or "Ann"
    return Verdict(person, [Reason(f"PIN {pin}", pin in (None, "right"))])


doors.judge = cashier.judge = judge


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
            action="alarm",
            category="alarm",
            summary="Help",
            reasons=reasons,
            durable=True,
            valid_s=86_400,
        )

    return [Policy(name="button", on_request=on_request)]
