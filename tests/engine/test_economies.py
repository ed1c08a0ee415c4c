"""The short cuts that are taken for speed change no result."""

import json
from dataclasses import FrozenInstanceError, astuple, replace

import numpy as np
import pytest

from tests.rig.simulated import Run, stream
from vitalgate.api import Detector, Estimates, Finding, Kind, Reading, Template, VitalgateError
from vitalgate.cli.analyze import _json_line
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.detect.resample import Cut, resample
from vitalgate.engine.frozen import maker
from vitalgate.engine.roster import Pairing, Roster
from vitalgate_plugins.dsp.filters import banded, low_pass, moving_mean

MEASURED = Kind("measured", label="Measured")
LEARNER = Detector(
    name="learner",
    gives=[MEASURED],
    needs={"ppg": 25},
    window_s=2,
    every_s=1,
    measure=lambda windows: Estimates(usable=[True] * len(windows)),
    track=lambda: lambda step: [Finding(MEASURED, step.measured is not None)],
    enroll=lambda stacks: Template("any", b""),
    stages=[("Keep still", 3)],
)
PAIRED = Roster(devices={"band": Pairing("ann", ("Ann",))})
ENROLLED = Roster(templates={"learner": {"Ann": [Template("any", b"")]}})


@pytest.mark.parametrize(
    ("condition", "roster", "measured"),
    [
        (None, Roster(), True),
        ("enrolled", PAIRED, False),
        ("enrolled", ENROLLED, True),
        ("paired", ENROLLED, False),
        ("paired", PAIRED, True),
    ],
)
def test_a_detector_is_measured_only_when_it_asks_but_always_steps(condition, roster, measured):
    run = Run(Plan([replace(LEARNER, measure_if=condition)]), roster=roster)
    assert run.play(stream("ppg", np.sin, 0, 6)).readings[-1].value is measured


def test_the_first_person_can_be_enrolled_though_no_one_is_yet():
    run = Run(Plan([replace(LEARNER, measure_if="enrolled")])).play(stream("ppg", np.sin, 0, 2))
    run.engine.learner.begin("band", "Ann", None, run.now)
    assert [each.person for each in run.play(stream("ppg", np.sin, 2, 12)).learned] == ["Ann"]


def test_an_unknown_condition_is_refused():
    with pytest.raises(VitalgateError, match="measure_if"):
        Plan([replace(LEARNER, measure_if="walking")])


@pytest.mark.parametrize("count", [2, 100, 200, 400])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_wearers_window_owes_nothing_to_those_resampled_with_it(count, shape):
    rng = np.random.default_rng(count)
    together, scales = [], 10.0 ** rng.integers(-3, 12, 80)
    for scale in scales:
        end = 1.8e9 + rng.integers(100)
        times = end - 5 + (np.arange(300) + rng.uniform(0, 0.8, 300)) / 50
        first, beyond = times.searchsorted([end - 4, end]).tolist()
        values = scale * rng.normal(size=(300, *shape))
        together.append(Cut(times, values, [(end, first, beyond - 1)]))
    alone = [replace(cut) for cut in together]
    resample(together, 4, count)
    for cut, single, scale in zip(together, alone, scales, strict=True):
        resample([single], 4, count)
        assert cut.stack.shape == (1, count, *shape)
        np.testing.assert_allclose(cut.stack, single.stack, rtol=0, atol=1e-8 * scale)


def test_a_quickly_made_reading_is_like_any_other():
    usual = Reading(wearer="ann", kind="live", value=True, t=2.0, expires=9.0, notes=("why",))
    quick = maker(Reading)(*astuple(usual))
    assert (type(quick), quick, hash(quick)) == (Reading, usual, hash(usual))
    with pytest.raises(FrozenInstanceError):
        quick.value = False


@pytest.mark.parametrize("make", [low_pass, moving_mean])
def test_a_banded_filter_is_its_matrix(make):
    stack = np.random.default_rng(0).normal(size=(4, 3, 250))
    np.testing.assert_allclose(
        banded(make, 250, 25, 3)(stack), stack @ make(250, 25, 3), atol=1e-11
    )


@pytest.mark.parametrize("source", ["walk.csv", 'a "b",c:\n', "Zoë.csv", "not UTF-8 \udcff"])
def test_a_line_of_json_is_the_standard_librarys_whatever_the_file_is_called(source):
    fields = {"source": source, "t": 2.0, "value": None, "notes": ("one", "two")}
    assert _json_line(fields) == json.dumps(fields) + "\n"
