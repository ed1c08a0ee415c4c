"""What the engine promises a plugin, and what it does with a faulty one."""

import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from tests.rig.simulated import T0, Run, full_plan, stream
from vitalgate.api import (
    Decision,
    Detector,
    Estimates,
    Finding,
    Kind,
    Policy,
    Reason,
    VitalgateError,
    detector,
    testing,
)
from vitalgate.engine.detect.plan import Plan
from vitalgate.runtime.supervision.watchdog import Watchdog

LEVEL, DOUBLE, OTHER = (Kind(name, label=name, valid_s=3) for name in ("level", "double", "other"))


def measuring(measure, kind=LEVEL):
    made = detector(needs={"ppg": 10}, window_s=1, every_s=1, gives=[kind])(measure)
    return replace(made, name=kind.name)


def mean(windows):
    return Estimates(level=windows["ppg"].mean(axis=1), other=np.ones(len(windows)))


def doubling(step):
    if (level := step.value("level")) is not None:
        yield Finding(DOUBLE, 2 * level)


DOUBLER = Detector(name="a", gives=[DOUBLE], every_s=1, reads=["level"], track=lambda: doubling)


def steady(level, device="band", end_s=5):
    return stream("ppg", lambda t: np.full(len(t), float(level)), 0, end_s, device=device)


def test_a_tracker_sees_the_same_steps_readings_and_then_their_expiry():
    run = Run(Plan([DOUBLER, measuring(mean)])).play(steady(4)).wait_until(T0 + 20)
    assert run.series("double") == dict.fromkeys(range(1, 8), 8.0)


@pytest.mark.parametrize("signed", [True, False])
def test_only_signed_samples_make_proven_readings_even_in_silence(signed):
    arrivals = stream("ppg", lambda t: np.ones(len(t)), 0, 5, signed=signed)
    run = Run(Plan([DOUBLER, measuring(mean)])).play(arrivals).wait_until(T0 + 20)
    assert {reading.proven for reading in run.readings} == {signed}


def test_windows_of_many_wearers_are_measured_in_one_stack():
    sizes = []
    run = Run(Plan([measuring(lambda windows: sizes.append(len(windows)) or mean(windows))]))
    for level in range(30):
        run.engine.feed(steady(level, f"d{level}")[0][1], T0 + 1)
    readings = run.engine.advance(T0 + 1).readings
    assert sizes == [30]
    assert {each.wearer: each.value for each in readings} == {f"d{n}": n for n in range(30)}


def test_a_wanted_signal_is_there_just_when_its_window_is_whole():
    def has_accel(windows):
        return Estimates(level=["accel" in windows] * len(windows))

    accel = testing.frame("accel", np.ones((100, 3)), 50, t=1)
    wanting = replace(measuring(has_accel), wants={"accel": 10})
    readings = testing.run([wanting], [testing.frame("ppg", np.ones(250), 50), accel])
    assert [reading.value for reading in readings] == [False, True, True, False, False]


def test_only_runs_just_the_detectors_needed():
    assert [each.name for each in full_plan().only(["glucose"]).detectors] == ["glucose"]
    assert "gait" not in [each.name for each in full_plan().only(["triage"]).detectors]


@pytest.mark.parametrize(
    ("detectors", "message"),
    [
        ([replace(measuring(mean), needs={"pgg": 10})], "did you mean 'ppg'"),
        ([replace(measuring(mean), needs={"hr": 10})], "belongs in spots"),
        ([replace(measuring(mean), window_s=0)], "window_s"),
        ([measuring(mean), replace(measuring(mean), name="b")], "two plugins declare the kind"),
        ([measuring(mean, Kind("a/b", label=""))], "lower-case letters"),
        ([replace(DOUBLER, reads=["double"])], "in a circle"),
    ],
)
def test_a_wrong_declaration_is_rejected_at_load(detectors, message):
    with pytest.raises(VitalgateError, match=message):
        Plan(detectors)


def test_a_detector_that_raises_on_one_wearer_goes_on_for_the_others_and_is_retried():
    def fussy(windows):
        assert (windows["ppg"] != 13).all(), "unlucky"
        return mean(windows)

    run = Run(Plan([measuring(fussy)]))
    for (at, good), (_, bad) in zip(steady(1, "a", 40), steady(13, "b", 40), strict=True):
        run.engine.feed(good, at)
        run.play([(at, bad)])
    assert [reading.wearer for reading in run.readings] == ["a"] * 40
    assert run.causes == ["quarantined"] * 3  # At 1 s, 10 s later, and 20 s after that.
    assert "AssertionError: unlucky" in run.notices[0].detail


@pytest.mark.parametrize(
    "measure",
    [
        lambda windows: None,
        lambda windows: Estimates(level=[1, 2, 3]),
        lambda windows: Estimates(typo=[1]),
        lambda windows: Estimates(level=[object()]),
        lambda windows: exit(1),
    ],
)
def test_a_detector_that_misbehaves_is_quarantined(measure):
    run = Run(Plan([measuring(measure), measuring(mean, OTHER)])).play(steady(1))
    assert run.causes == ["quarantined"]
    assert (len(run.series("level")), len(run.series("other"))) == (0, 5)


@pytest.mark.parametrize("busy", [True, False])
def test_a_detector_that_hangs_is_left_behind(busy):
    release = threading.Event()

    def hang(windows):
        while not (release.is_set() if busy else release.wait()):
            pass

    plan = Plan([measuring(hang), measuring(mean, OTHER)])
    try:
        run = Run(plan, runner=Watchdog(hung_s=0.5)).play(steady(1, end_s=30))
    finally:
        release.set()
    assert [(each.sender, each.detail) for each in run.notices] == [("level", "no answer in 0.5 s")]
    assert len(run.series("other")) == 30


def test_a_detector_that_hung_is_tried_again():
    release, calls = threading.Event(), []

    def hang_once(windows):
        calls.append(None)
        if len(calls) == 1:
            release.wait()
        return mean(windows)

    try:
        run = Run(Plan([measuring(hang_once)]), runner=Watchdog(0.2)).play(steady(1, end_s=40))
    finally:
        release.set()
    assert (run.causes, list(run.series("level"))) == (["quarantined"], list(range(31, 41)))


STARVED = """
import time
from vitalgate.runtime.supervision.watchdog import Watchdog

def work():
    until = time.thread_time() + 0.02
    while time.thread_time() < until:
        pass

watchdog, longest_s = Watchdog(hung_s=0.2, slow_s=0.1), 0
print(flush=True)
for _ in range(6):
    started = time.monotonic()
    watchdog("fall", work)
    longest_s = max(longest_s, time.monotonic() - started)
print(longest_s)
"""


def test_a_plugin_is_not_blamed_for_a_process_that_is_starved():
    with subprocess.Popen([sys.executable, "-c", STARVED], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        for _ in range(12):
            child.send_signal(signal.SIGSTOP)
            time.sleep(0.17)
            child.send_signal(signal.SIGCONT)
            time.sleep(0.008)
        longest_s = child.stdout.read()
    assert child.returncode == 0
    assert float(longest_s) > 0.2


def test_a_policy_that_hangs_has_its_unfinished_orders_taken_back():
    release, note = threading.Event(), Decision(action="a", summary="", reasons=[Reason("", True)])

    def hang(world, wearer):
        yield note
        release.wait()

    policies = [
        Policy(name="hung", reads=["level"], on_reading=hang),
        Policy(name="good", reads=["level"], on_reading=lambda *_: [note]),
    ]
    try:
        run = Run(Plan([measuring(mean)]), policies, runner=Watchdog(hung_s=0.5)).play(steady(1))
    finally:
        release.set()
    assert [decision.policy for decision in run.decisions] == ["good"] * 5


def test_a_detector_that_keeps_overrunning_sits_out():
    run = Run(Plan([measuring(mean)]), runner=Watchdog(slow_s=0)).play(steady(1, end_s=10))
    assert list(run.series("level")) == [1, 2, 3, 4]
    assert run.causes == ["quarantined"]


@pytest.mark.parametrize(
    "fields",
    [{"reasons": []}, {"target": "undeclared"}, {"params": {"x": object()}}],
)
def test_a_policy_that_decides_nonsense_is_quarantined_alone(fields):
    sound = Decision(action="note", summary="", reasons=[Reason("fine", True)])
    policies = [
        Policy(name="bad", reads=["level"], on_reading=lambda *_: [replace(sound, **fields)]),
        Policy(name="good", reads=["level"], on_reading=lambda *_: [sound]),
    ]
    run = Run(Plan([measuring(mean)]), policies).play(steady(1))
    assert [decision.policy for decision in run.decisions] == ["good"] * 5
    assert run.causes == ["quarantined"]


def test_buffers_stay_small_however_long_the_stream():
    run = Run(Plan([measuring(mean)])).play(steady(1, end_s=900))
    assert len(run.engine.wearers.timelines["band"].buffers["ppg"].times) < 15 * 50
