"""Bad frames are refused by cause, and harm no other stream."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig.simulated import T0, Run, full_plan, resident_roster, stream
from vitalgate.api import (
    Frame,
    Message,
    RefusedError,
    Terminal,
    decode_frame,
    decode_request,
    encode_frame,
    sign,
)
from vitalgate.engine.roster import Pairing, Roster
from vitalgate_hardware.simulator.pulse import Heart

GOOD = Frame("band", "ppg", T0, np.arange(50.0), 50.0)
TERMINAL = Terminal(id="door", policy="access", target="front", key=b"key")
numbers = st.floats() | st.integers(-(10**30), 10**30)
anything = st.recursive(
    st.none() | st.booleans() | numbers | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=8,
)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"samples": np.array([1.0, np.nan])}, "not_finite"),
        ({"samples": np.empty(0)}, "shape"),
        ({"samples": np.ones((50, 3))}, "shape"),
        ({"signal": "accel"}, "shape"),
        ({"signal": "accel", "samples": np.full((50, 3), 1000.0)}, "range"),
        ({"samples": np.full(50, 1e300)}, "range"),
        ({"signal": "rr_ms", "samples": np.array([800.0, -5])}, "range"),
        ({"signal": "pgg"}, "signal"),
        ({"rate_hz": 0}, "rate"),
        ({"rate_hz": -50}, "rate"),
        ({"rate_hz": 1e6}, "rate"),
        ({"rate_hz": float("nan")}, "rate"),
        ({"rate_hz": None}, "rate"),
        ({"t": -1}, "time"),
        ({"t": T0 * 1000}, "time"),
        ({"t": float("nan")}, "time"),
        ({"offsets_s": np.zeros(50)}, "time"),
        ({"offsets_s": np.arange(50) * 1e-7}, "rate"),
        ({"samples": np.ones(50 * 601)}, "oversized"),
        ({"device": "a/b"}, "device_id"),
        ({"device": "x" * 65}, "device_id"),
        ({"device": "ann"}, "device_id"),
    ],
)
def test_a_bad_frame_is_refused_with_its_cause(change, cause):
    run = Run(full_plan(), roster=resident_roster()).play([(T0 + 1, replace(GOOD, **change))])
    assert [(notice.cause, notice.refused) for notice in run.notices] == [(cause, True)]
    assert not run.engine.wearers.views


@given(st.binary(max_size=60) | anything.map(lambda value: json.dumps(value).encode()))
def test_any_payload_is_decoded_or_refused(payload):
    with pytest.raises(RefusedError):
        decode_frame(Message("vitalgate/in/band/ppg", payload))
    with pytest.raises(RefusedError):
        decode_request(sign(Message("vitalgate/request/door", payload), b"key"), TERMINAL)


def test_deep_nesting_is_refused():
    with pytest.raises(RefusedError):
        decode_frame(Message("vitalgate/in/band/ppg", b'{"x":' + b"[" * 200_000))


@given(
    st.lists(
        st.tuples(
            st.sampled_from(sorted(full_plan().signals)),
            st.floats(-100, 100).map(lambda s: T0 + s) | st.floats(),
            st.none() | st.sampled_from([1.0, 12.5, 50.0]) | st.floats(),
            st.lists(st.floats(-300, 300) | st.floats(), min_size=1, max_size=30),
        ),
        max_size=12,
    )
)
def test_no_frames_from_one_device_change_anothers_readings(noise):
    good = stream("ppg", Heart(1).ppg, 0, 12)
    wild = [
        (T0 + index, Frame("wild", signal, t, np.array(samples), rate_hz))
        for index, (signal, t, rate_hz, samples) in enumerate(noise)
    ]
    run = Run(full_plan()).play(good, wild)
    expected = Run(full_plan()).play(good)
    assert "quarantined" not in run.causes
    assert [(r.t, r.kind, r.confidence) for r in run.readings if r.wearer == "band"] == [
        (r.t, r.kind, r.confidence) for r in expected.readings
    ]


def test_a_flood_of_new_ids_is_refused_and_its_places_are_freed():
    run = Run(full_plan(), roster=resident_roster(), max_anonymous=20)
    early = stream("ppg", Heart(1).ppg, 0, 40, device="early")
    flood = [(T0 + 2, Frame(f"flood-{n}", "hr", T0 + 2, np.array([70.0]))) for n in range(100)]
    paired = stream("ppg", Heart(2).ppg, 3, 40)
    late = stream("ppg", Heart(3).ppg, 5, 40, device="late")
    run.play(early, flood, paired, late)
    assert run.causes == ["too_many_devices"] * 81
    assert set(run.engine.wearers.views) == {"early", "ann", "late"}


def test_a_signature_covers_the_topic_and_every_sample():
    message = encode_frame(GOOD, b"key")
    assert decode_frame(message, b"key").authentic
    assert not decode_frame(message).authentic
    for forged in (
        encode_frame(GOOD),
        encode_frame(GOOD, b"other"),
        replace(message, topic="vitalgate/in/band/ecg"),
        replace(message, payload=message.payload.replace(b"49.0", b"48.0")),
    ):
        with pytest.raises(RefusedError, match="not signed"):
            decode_frame(forged, b"key")


def test_a_second_device_takes_over_a_spot_signal_once_the_first_is_silent():
    pair = Pairing("ann", ("Ann",))
    run = Run(full_plan(), roster=Roster({"a": pair, "b": pair}))

    def pulse(device, start_s):
        return stream("hr", lambda t: 70 + t % 3, start_s, start_s + 30, rate_hz=1, device=device)

    rates = run.play(pulse("a", 0), pulse("b", 60)).series("heart_rate")
    assert (run.causes, rates[20] >= 70, rates[80] >= 70) == ([], True, True)
