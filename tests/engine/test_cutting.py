"""How a signal is cut into frames changes no reading and no decision. Signals are simulated."""

from dataclasses import replace
from functools import cache
from itertools import cycle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.rig.simulated import T0, Run, full_plan, resident_roster
from vitalgate.api import Frame
from vitalgate.engine.core import Engine
from vitalgate.engine.offline import play
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, Walker
from vitalgate_plugins.triage.ranking import RankingSettings, ranking

LENGTH_S = 44
SIGNALS = {
    "ppg": (125.0, Heart(1, bpm=lambda t: 75 + 1.6 * t).ppg),
    "accel": (20.0, Walker(RESIDENT_SEED).accel),
    "spo2": (1.0, lambda t: 99 - t // 3),
}
GAPS_S = {"ppg": (31, 32)}


@cache
def stretches(signal):
    rate_hz, wave = SIGNALS[signal]
    edges = (0, *GAPS_S.get(signal, ()), LENGTH_S)
    spans = zip(edges[::2], edges[1::2], strict=True)
    return [(a, wave(np.arange(a * rate_hz, b * rate_hz) / rate_hz)) for a, b in spans]


def cut(lengths_s):
    """Each signal in frames whose lengths go round its list."""
    for signal, lengths in zip(SIGNALS, lengths_s, strict=True):
        rate_hz, next_length = SIGNALS[signal][0], cycle(lengths)
        for start_s, samples in stretches(signal):
            first = 0
            while first < len(samples):
                count = max(1, int(next(next_length) * rate_hz))
                t = start_s + first / rate_hz
                yield Frame("band", signal, t, samples[first : first + count], rate_hz)
                first += count


def comparable(readings, decisions):
    public = [each for each in readings if not full_plan().kinds[each.kind].internal]
    values = {(each.t, each.kind): (each.value, each.confidence) for each in public}
    assert len(values) == len(public)
    return values, [(each.t, each.summary, each.params) for each in decisions]


def recorded(lengths_s):
    engine = Engine(full_plan(), [ranking(RankingSettings())], roster=resident_roster())
    results = list(play(engine, sorted(cut(lengths_s), key=lambda frame: frame.t), "Ann"))
    return comparable(
        [reading for each in results for reading in each.readings],
        [decision for each in results for decision in each.decisions],
    )


def live(lengths_s):
    frames = [replace(frame, t=T0 + frame.t) for frame in cut(lengths_s)]
    run = Run(full_plan(), roster=resident_roster())
    run.play([(frame.times()[-1] + 0.01, frame) for frame in frames]).wait_until(T0 + LENGTH_S + 9)
    readings = [replace(each, t=each.t - T0) for each in run.readings]
    return comparable([each for each in readings if each.t <= LENGTH_S], [])[0]


@cache
def whole():
    return recorded([[LENGTH_S]] * 3)


def assert_same(values, expected):
    assert values.keys() == expected.keys()
    for key, pair in values.items():
        assert pair == pytest.approx(expected[key], abs=0.011), key  # A last digit may round apart.


def lengths(longest_s):
    return st.lists(
        st.lists(st.floats(0.05, longest_s), min_size=1, max_size=5), min_size=3, max_size=3
    )


def test_the_signals_exercise_every_stage():
    values, decisions = whole()
    known = {kind for (_, kind), (value, _) in values.items() if value}
    assert known >= {"live", "heart_rate", "gait_match", "trust", "identity", "triage", "risk"}
    assert len(decisions) >= 2


@settings(max_examples=15)
@given(lengths(longest_s=50))
def test_in_a_file(lengths_s):
    values, decisions = recorded(lengths_s)
    assert_same(values, whole()[0])
    assert decisions == whole()[1]


@settings(max_examples=10)
@given(lengths(longest_s=1))
def test_live_and_the_same_as_in_a_file(lengths_s):
    assert_same(live(lengths_s), whole()[0])
