"""Pulse identity. Hearts here are simulated, except in the tests that take `data`."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.recordings import frames
from training.pulse_identity.corpus import records
from vitalgate.api import EnrolmentError, Step, Template, Windows
from vitalgate.api.testing import frame, run, windows
from vitalgate_plugins.detectors.pulse_identity import vitalgate_detectors
from vitalgate_plugins.detectors.pulse_identity.model import PulseModel
from vitalgate_plugins.detectors.pulse_identity.templates import MAX_BEATS, pack, unpack

(DETECTOR,) = vitalgate_detectors()
MODEL = PulseModel.read()
# The waves of one beat, each as (height, seconds from the beat, width in seconds).
WAVES = {
    ("ann", "ppg"): [(1, 0, 0.06), (0.6, 0.13, 0.09), (0.55, 0.36, 0.09), (0.25, 0.55, 0.15)],
    ("bob", "ppg"): [(0.6, 0, 0.07), (1, 0.17, 0.11), (0.5, 0.4, 0.16)],
    ("ann", "ecg"): [(0.15, -0.16, 0.02), (1, 0, 0.012), (-0.2, 0.03, 0.012), (0.3, 0.25, 0.04)],
    ("bob", "ecg"): [(0.05, -0.2, 0.03), (0.6, 0, 0.016), (-0.8, 0.04, 0.02), (-0.2, 0.3, 0.05)],
}
EITHER = pytest.mark.parametrize("signal", ["ppg", "ecg"])


def heart(person, signal, seconds=30, *, rate_hz=125, seed=0, bpm=68):
    rng = np.random.default_rng(seed)
    beats = np.cumsum(rng.normal(1, 0.03, 3 * seconds + 9)) * 60 / bpm - 2
    times = np.arange(round(seconds * rate_hz)) / rate_hz
    nearest = np.searchsorted(beats, times)[:, None] + np.arange(-2, 1)
    age = times[:, None] - beats[nearest]
    waves = WAVES[person, signal[:3]]
    wave = sum(height * np.exp(-(((age - at) / width) ** 2) / 2) for height, at, width in waves)
    return wave.sum(axis=1) + 0.05 * np.sin(1.5 * times) + rng.normal(0, 0.004, len(times))


def recording(person, *signals, **options):
    return [frame(signal, heart(person, signal, **options), 125) for signal in signals]


def enrol(recorded):
    return DETECTOR.enroll(windows(DETECTOR, recorded))


def values(recorded, template):
    return [each.value for each in run([DETECTOR], recorded, templates={"ann": template})]


@pytest.fixture(scope="module")
def ann():
    return enrol(recording("ann", "ppg", "ecg", seed=1))


@pytest.fixture(scope="module")
def bob():
    return enrol(recording("bob", "ppg", "ecg", seed=2))


@pytest.mark.parametrize("signal", ["ppg", "ppg_green", "ppg_ir", "ppg_red", "ecg"])
def test_one_signal_alone_tells_owner_from_stranger(signal, ann, bob):
    found = run([DETECTOR], recording("ann", signal), templates={"ann": ann, "bob": bob})
    assert [(each.kind, each.t, each.person) for each in found] == [
        ("pulse_match", t, person) for t in (10, 15, 20, 25, 30) for person in ("ann", "bob")
    ]
    assert all(each.value > 0.5 for each in found if each.person == "ann")
    assert all(each.value < 0 for each in found if each.person == "bob")


@EITHER
@pytest.mark.parametrize(("gain", "offset"), [(-1500, 110_000), (1e-6, 0), (1e9, -1e10)])
def test_polarity_gain_and_offset_change_nothing(signal, gain, offset):
    stack = heart("ann", signal, rate_hz=DETECTOR.needs_any[signal]).reshape(3, -1)
    plain, scaled = (
        DETECTOR.measure(Windows({signal: each}, 10)).columns["points"]
        for each in (stack, gain * stack + offset)
    )
    metric = MODEL.metrics[signal]
    for one, other in zip(plain, scaled, strict=True):
        scores = metric.scores(np.array([one[signal], other[signal]]), one[signal][None])
        assert scores[1] == pytest.approx(scores[0], abs=1e-3)


@pytest.mark.parametrize(
    ("signal", "rate_hz"), [("ppg", 25), ("ppg", 31.125), ("ppg", 500), ("ecg", 100), ("ecg", 500)]
)
def test_the_owner_matches_at_another_sampling_rate(signal, rate_hz, ann):
    found = values([frame(signal, heart("ann", signal, rate_hz=rate_hz), rate_hz)], ann)
    assert len(found) == 5
    assert min(found) > 0.5


def test_mains_hum_does_not_hide_an_ecg(ann):
    hum = 0.2 * np.sin(2 * np.pi * 50 * np.arange(15_000) / 500)
    assert min(values([frame("ecg", heart("ann", "ecg", rate_hz=500) + hum, 500)], ann)) > 0.5


def test_both_signals_together_stay_within_the_limits(ann, bob):
    both = recording("ann", "ppg", "ecg")
    assert set(values(both, ann)) == {MODEL.ceiling}
    assert set(values(both, bob)) == {MODEL.floor}
    assert -1 <= MODEL.floor < 0 < MODEL.ceiling < 1.3


def test_a_modality_that_was_not_enrolled_is_no_evidence():
    template = enrol(recording("ann", "ppg", seed=1))
    assert values(recording("ann", "ecg"), template) == []
    alone = values(recording("bob", "ppg"), template)
    assert values(recording("bob", "ppg", "ecg"), template) == alone


def test_a_wavelength_is_compared_with_itself_and_a_dead_one_is_skipped():
    template = enrol(recording("bob", "ppg_green") + recording("ann", "ppg_red"))
    dead_green = frame("ppg_green", np.zeros(3750), 125)
    assert min(values([dead_green, *recording("ann", "ppg_red", seed=3)], template)) > 0.5
    assert max(values(recording("ann", "ppg_green", seed=3), template)) < 0


def test_a_score_ignores_who_else_is_enrolled(ann, bob):
    probe = recording("bob", "ppg", bpm=80)
    found = run([DETECTOR], probe, templates={"bob": bob, "ann": ann, "twin": ann})
    assert [each.value for each in found if each.person == "ann"] == values(probe, ann)


@EITHER
def test_a_window_ignores_the_rest_of_the_stack(signal):
    stack = heart("ann", signal, 50, rate_hz=DETECTOR.needs_any[signal]).reshape(5, -1)
    stack[1], stack[3] = 0, np.random.default_rng(0).normal(0, 1e300, stack.shape[1])
    together = DETECTOR.measure(Windows({signal: stack}, 10)).columns["points"]
    assert [bool(points) for points in together] == [True, False, True, False, True]
    for row, points in zip(stack, together, strict=True):
        (alone,) = DETECTOR.measure(Windows({signal: row[None]}, 10)).columns["points"]
        assert alone.get(signal) == pytest.approx(points.get(signal))


def test_the_best_of_several_templates_counts(ann, bob):
    (points,) = DETECTOR.measure(Windows({"ecg": heart("ann", "ecg", 10)[None]}, 10)).columns[
        "points"
    ]
    templates = {"ann": [bob, ann, Template(ann.model, b"")], "bob": [bob], "nobody": []}
    step = Step(t=10, measured={"points": points, "quality": 1.0}, templates=templates)
    found = {each.person: each.value for each in DETECTOR.track()(step)}
    limits = MODEL.calibrations["ecg"]
    assert found == {"ann": limits.ceiling, "bob": limits.floor}


def no_pulse(kind, signal):
    noise, times = np.random.default_rng(0).normal(size=3750), np.arange(3750) / 125
    pulse = heart("ann", signal)
    return {
        "zeros": np.zeros(3750),
        "flat": np.full(3750, 196_351.0),
        "white": noise,
        "drift": noise.cumsum(),
        "clicks": noise**5,
        "sine": np.sin(7 * times),
        "huge": 1e11 * noise,
        "clipped": np.minimum(pulse, np.quantile(pulse, 0.65 if signal == "ppg" else 0.9)),
        "drowned": pulse + 3 * noise,
        "short": pulse[:1000],
    }[kind]


@EITHER
@pytest.mark.parametrize(
    "kind",
    ["zeros", "flat", "white", "drift", "clicks", "sine", "huge", "clipped", "drowned", "short"],
)
def test_bad_input_neither_matches_nor_enrols(kind, signal, ann):
    recorded = [frame(signal, no_pulse(kind, signal), 125)]
    assert values(recorded, ann) == []
    with pytest.raises(EnrolmentError, match="record at least 30 s"):
        enrol(recorded)


def test_clipping_is_seen_after_resampling(ann):
    pulse = heart("ann", "ppg", rate_hz=31.125)
    assert values([frame("ppg", np.minimum(pulse, np.quantile(pulse, 0.6)), 31.125)], ann) == []


def test_enrolment_says_what_was_wrong():
    with pytest.raises(EnrolmentError, match="less than 20 s"):
        enrol(recording("ann", "ppg", seconds=15))
    with pytest.raises(EnrolmentError, match="too fast"):
        enrol(recording("ann", "ecg", bpm=140))


def test_a_racing_heart_is_not_matched(ann):
    assert values(recording("ann", "ecg", bpm=140), ann) == []


def test_a_template_is_bounded_and_outlives_its_model():
    template = enrol(recording("ann", "ppg", seconds=200))
    assert template.model == MODEL.name
    assert len(unpack(template.data)["ppg"]) == MAX_BEATS
    probe = recording("ann", "ppg", seed=3)
    assert values(probe, Template("an-earlier-model", template.data)) == values(probe, template)


def resealed(data, body):
    return data[:6] + zlib.crc32(body).to_bytes(4, "little") + body


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:7],
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: data[:4] + b"\x02" + data[5:],
        lambda data: resealed(data, data[10:-8]),
        lambda data: pack({"ppg": np.full((1, 41), np.nan)}),
        lambda data: pack({"ppg": np.zeros((1, 41))}),
        lambda data: pack({"ppg": np.ones((0, 41))}),
        lambda data: pack({"accel": np.ones((1, 41))}),
    ],
)
def test_a_corrupt_template_is_unknown_and_spoils_no_other(damage, ann):
    probe, broken = recording("ann", "ppg", seconds=10), Template(ann.model, damage(ann.data))
    good, bad = run([DETECTOR], probe, templates={"eve": broken, "ann": ann})
    assert [good.value] == values(probe, ann)
    assert (bad.person, bad.value) == ("eve", None)
    assert "enrol this person again" in bad.notes[0]


@given(noise=st.binary(min_size=164, max_size=164))
def test_any_numbers_in_a_template_stay_within_the_limits(noise):
    data = pack({"ppg": np.ones((1, 41))})
    template = Template(MODEL.name, resealed(data, data[10:-164] + noise))
    (value,) = values(recording("ann", "ppg", seconds=10), template)
    assert value is None or MODEL.floor <= value <= MODEL.ceiling


def test_real_unworn_sensors_never_enrol(data):
    unworn = sorted((data / "ppg" / "emotibit_wear").glob("off_*.npz"))
    assert unworn
    for path in unworn:
        with pytest.raises(EnrolmentError):
            enrol(frames(path, "ppg_green", "ppg_ir", "ppg_red"))


def test_real_owners_outscore_strangers_on_another_day(data):
    """Catches a model that no longer fits the code. These people were in fitting: no accuracy."""
    first, second = (
        {each.person: each.path for each in records("aist_month") if each.path.stem.endswith(end)}
        for end in ("w1_s1", "w2_s1")
    )
    templates = {person: enrol(frames(path, "ppg", end_s=30)) for person, path in first.items()}
    owners, strangers = [], []
    for person, path in second.items():
        for each in run([DETECTOR], frames(path, "ppg", end_s=60), templates=templates):
            (owners if each.person == person else strangers).append(each.value)
    assert len(owners) >= 0.85 * 11 * len(second)
    assert np.mean(owners) > 0 > np.mean(strangers)
    assert np.mean(np.array(strangers) > 0.9) < 0.1
