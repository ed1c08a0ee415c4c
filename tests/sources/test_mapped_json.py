"""Other devices' JSON, mapped onto signals in the config."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from tests.rig.simulated import T0, Run, full_plan
from tests.sources.parts import Clock, causes, documents, hear, message
from vitalgate.api import Estimates, Kind, detector
from vitalgate.api.testing import FakeInlet
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.intake.checks import DEVICE_ID, check_frame
from vitalgate_hardware.mqtt.mapped import MAX_BYTES, MappedSettings, MappingRule, mapped
from vitalgate_hardware.third_party_json import safe_id

XYZ = ["x", "y", "z"]
MEAN = Kind("mean", label="Mean")


def source(clock=None, **rule):
    return mapped(MappedSettings(rules=[{"topic": "s/{device}"} | rule]), clock or Clock())


def mapped_from(*payloads, **rule):
    return hear(source(**rule), [message("s/band", payload) for payload in payloads])


@pytest.mark.parametrize(
    ("signal", "rule", "payload", "expected"),
    [
        ("hr", {}, 72, [72]),
        ("hr", {}, b"\xef\xbb\xbf72\r\n", [72]),
        ("hr", {"field": "a.b"}, {"a": {"b": "72.5"}}, [72.5]),
        ("hr", {"field": "a.b"}, {"a.b": 72}, [72]),
        ("hr", {"field": "a.1"}, {"a": [0, 72]}, [72]),
        ("contact", {"field": "on"}, {"on": True}, [1]),
        ("body_temp", {"unit": "°F"}, 98.6, [37]),
        ("body_temp", {"unit": "K", "scale": 0.01}, 31015, [37]),
        ("skin_temp", {"scale": 0.5, "offset": -40}, 146, [33]),
        ("glucose", {"unit": "mmol/L"}, 5.5, [99.088]),
        ("speed", {"unit": "km/h"}, 36, [10]),
        ("rr_ms", {"unit": "s"}, [0.8, 0.9], [800, 900]),
        ("accel", {"unit": "mg"}, [0, 0, 1000], [[0, 0, 1]]),
        ("accel", {"field": XYZ, "unit": "m/s²"}, {"x": 0, "y": 9.80665, "z": 0}, [[0, 1, 0]]),
        ("accel", {"rate_hz": 50}, [[1, 2, 3], [4, 5, 6]], [[1, 2, 3], [4, 5, 6]]),
        (
            "accel",
            {"field": XYZ, "rate_hz": 50},
            {"x": [1, 4], "y": [2, 5], "z": [3, 6]},
            [[1, 2, 3], [4, 5, 6]],
        ),
        (
            "accel",
            {"field": XYZ, "rate_hz": 50},
            [{"x": 1, "y": 2, "z": 3}, {"x": 4, "y": 5, "z": 6}],
            [[1, 2, 3], [4, 5, 6]],
        ),
        ("position", {"field": ["lat", "lon"]}, {"lat": 52, "lon": 13}, [[52, 13, 0]]),
    ],
)
def test_a_value_is_found_and_put_in_the_signals_unit(signal, rule, payload, expected):
    inlet = mapped_from(payload, signal=signal, **rule)
    (frame,) = inlet.frames
    assert frame.samples == pytest.approx(np.array(expected))
    assert (frame.device, frame.authentic, inlet.problems) == ("band", False, [])
    assert frame.times()[-1] == pytest.approx(T0, abs=1e-3)
    check_frame(frame, full_plan().signals, live=True)


@pytest.mark.parametrize(
    "stamp", [T0, T0 * 1e3, int(T0) * 10**6, int(T0) * 10**9, str(T0), "2027-01-15T09:00:00+01:00"]
)
def test_a_time_is_read_in_any_unit(stamp):
    inlet = mapped_from({"v": 70, "t": stamp}, clock=Clock(0), signal="hr", field="v", time="t")
    assert inlet.frames[0].t == pytest.approx(T0, abs=1e-3)


def test_samples_with_their_own_times_are_put_in_order():
    rows = [{"t": 2000, "v": 72}, {"t": 1000, "v": 71}, {"t": 2000, "v": 72}]
    (frame,) = mapped_from(rows, signal="hr", field="v", time="t", time_unit="ms").frames
    assert (frame.times().tolist(), frame.samples.tolist()) == ([1, 2], [71, 72])


@pytest.mark.parametrize("per_message", [1, 5, 25])
def test_a_stream_without_times_survives_the_networks_jitter(per_message):
    @detector(needs={"ppg": 25}, window_s=4, every_s=1, gives=[MEAN])
    def mean(windows):
        return Estimates(mean=windows["ppg"].mean(axis=1))

    count, clock = 25 * 20 // per_message, Clock()
    delays_s = np.random.default_rng(1).uniform(0, 0.08, count)
    arrivals = np.maximum.accumulate(T0 + np.arange(count) * per_message / 25 + delays_s).tolist()

    def messages():
        for clock.now in arrivals:
            yield message("s/band", [7] * per_message)

    inlet = hear(source(clock, signal="ppg", rate_hz=25), messages())
    run = Run(Plan([mean])).play(zip(arrivals, inlet.frames, strict=True))
    assert run.causes == []
    assert len(run.series("mean")) >= 15


def test_several_rules_share_a_message_and_a_bad_field_costs_only_itself():
    rules = [
        {"topic": "ward/1", "device": "bed", "signal": signal, "field": signal}
        for signal in ("hr", "spo2", "sbp")
    ]
    sent = message("ward/1", {"hr": 70, "spo2": "low", "sbp": 120})
    inlet = hear(mapped(MappedSettings(rules=rules)), [sent])
    assert [(each.device, each.signal) for each in inlet.frames] == [("bed", "hr"), ("bed", "sbp")]
    assert causes(inlet) == ["shape"]


def test_a_field_that_never_came_is_reported_but_one_left_out_later_is_not():
    inlet = mapped_from({}, {"v": 70}, {}, {"v": None}, {"v": []}, signal="hr", field="v")
    assert len(inlet.frames) == 1
    assert inlet.problems == [("band", "field", "the message has no field 'v'")]


@pytest.mark.parametrize(
    ("rule", "payload", "cause"),
    [
        ({}, b"ON", "json"),
        ({}, "NaN", "shape"),
        ({}, [[1], [2, 3]], "shape"),
        ({}, [70, 71], "rate"),
        ({}, [0] * MAX_BYTES, "oversized"),
        ({"field": "v", "time": "t"}, {"v": 70}, "time"),
        ({"field": "v", "time": "t"}, {"v": 70, "t": "noon"}, "shape"),
        ({"field": "v", "time": "t"}, {"v": [70, 71, 72], "t": [1, 2]}, "time"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(rule, payload, cause):
    inlet = mapped_from(payload, signal="hr", **rule)
    assert (inlet.frames, causes(inlet)) == ([], [cause])


def test_the_past_and_ids_that_must_sign_are_refused():
    inlet = FakeInlet()
    inlet.keys["band"] = b"key"
    hear(source(signal="hr"), [message("s/band", 70), message("s/other", 70, True)], inlet)
    assert (inlet.frames, causes(inlet)) == ([], ["signature", "retained"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"topic": "a/#/{device}"}, "not an MQTT topic"),
        ({"topic": "a{device}"}, "not an MQTT topic"),
        ({"topic": "a"}, "name the device once"),
        ({"device": "b"}, "name the device once"),
        ({"unit": "km/h"}, "use /min, bpm, Hz"),
        ({"signal": "ppg", "unit": "V"}, "use scale and offset"),
        ({"time_unit": "ms"}, "time_unit needs time"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(changes, cause):
    with pytest.raises(ValidationError, match=cause):
        MappingRule.model_validate({"topic": "a/{device}", "signal": "hr"} | changes)


@given(st.lists(st.text(min_size=1).filter(str.strip), min_size=2, max_size=2, unique=True))
@example(["Jürgen", "Jörgen"])
@example(["客厅", "卧室"])
@example(["a" * 64 + "1", "a" * 64 + "2"])
def test_any_name_makes_an_id_and_two_devices_stay_two(names):
    ids = {safe_id(name) for name in names}
    assert all(map(DEVICE_ID.fullmatch, ids))
    assert len(ids) == len({name.replace(" ", "-") for name in names})


@settings(max_examples=100)
@given(documents("a", "b"), documents("a"))
@example([[]], 0)
@example([[1, 2], [3, 4]], None)
@example(1, "0001-01-01")
def test_no_message_stops_the_source(first, second):
    rules = [
        {"topic": "s/{device}", "signal": signal, "field": field, "time": time, "rate_hz": rate_hz}
        for signal in ("hr", "rr_ms", "position")
        for field in ("a", "a.0.b", ["a", "a"], ["a.a", "b"])
        for time, rate_hz in ((None, None), (None, 50), ("b", None))
    ]
    sent = message("s/band", {"a": first, "b": second})
    for frame in hear(mapped(MappedSettings(rules=rules)), [sent]).frames:
        assert frame.samples.size
        assert np.isfinite(frame.samples).all()
