"""What a phone is told, what it proves, and what is refused, over HTTP and MQTT."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig.simulated import T0, full_plan
from tests.sources.parts import (
    UP,
    G,
    batch,
    causes,
    documents,
    entries,
    entry,
    hear,
    message,
    motion,
    scalars,
    second,
)
from tests.sources.phone import TIMES, WRIST, Phone, assert_motion, total
from vitalgate.api.testing import FakeInlet
from vitalgate.engine.intake.checks import check_frame
from vitalgate_hardware.phones import SensorLoggerSettings, sensor_logger
from vitalgate_hardware.phones.batch import MAX_BYTES


@pytest.mark.parametrize(
    ("payload", "advice"),
    [
        (lambda i: entries("accelerometer", second(i), 0), "Switch on Gravity"),
        (lambda i: entries("gravity", second(i), UP * G), "Switch on Accelerometer too"),
        (lambda i: motion(second(i, rate_hz=5)), "5 Hz, too slowly"),
        (lambda i: [entry("barometer", i, pressure=1000)], "Nothing here is of use"),
    ],
)
def test_a_phone_that_is_set_up_wrongly_is_told_what_to_change(payload, advice):
    phone = Phone()
    status, text = phone.record(*map(payload, range(10)))[-1]
    assert status == 499
    assert advice in text
    assert set(causes(phone.inlet)) == {"phone_setup"}


def test_the_apps_test_button_is_answered():
    phone = Phone()
    assert phone.record([{"name": "test", "time": 1, "values": []}]) == [(200, "ok")]
    assert phone.inlet.frames == phone.inlet.problems == []


@pytest.mark.parametrize(
    ("secure", "key", "authentic"), [(True, b"k", True), (False, b"k", False), (True, None, False)]
)
def test_a_push_proves_itself_only_if_paired_and_its_token_was_private(secure, key, authentic):
    phone = Phone(secure)
    phone.inlet.keys = {"phone": key} if key else {}
    phone.record(motion(TIMES))
    assert [frame.authentic for frame in phone.inlet.frames] == [authentic]


BAD = {
    "empty": (b"", 400, "json"),
    "cut short": (batch(motion(TIMES))[:-9], 400, "json"),
    "another app's": (b'{"data": []}', 400, "shape"),
    "nested": (b'{"payload": [{"values": ' + b"[" * 100_000, 400, "json"),
    "too large": (b" " * (MAX_BYTES + 1), 413, "oversized"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_body_is_refused_with_its_cause(name):
    (body, status, cause), phone = BAD[name], Phone()
    assert phone.post(body)[0] == status
    assert causes(phone.inlet) == [cause]


def test_a_mistyped_address_is_shown_on_the_phone():
    ((status, text),) = Phone(platform="iphone").record(motion(TIMES))
    assert status == 499
    assert "platform=ios or android" in text


def test_a_bad_reading_costs_only_itself():
    payload = total("totalacceleration", G)
    payload[3]["values"]["x"], payload[5]["time"], payload[7]["time"] = None, "noon", 5
    phone = Phone()
    phone.record(payload)
    assert_motion(phone.inlet, 47)
    assert [detail[:10] for *_, detail in phone.inlet.problems] == ["3 readings"]


FIELDS = [*"xyz", *WRIST, "qx", "qy", "bpm", "latitude", "longitude", "batteryLevel"]
SENSORS = ["accelerometer", "gravity", "totalacceleration", "accelerometeruncalibrated"]
SENSORS += ["wrist motion", "orientation", "heart rate", "location", "battery"]
READINGS = st.fixed_dictionaries(
    {
        "name": st.sampled_from(SENSORS),
        "time": st.integers(0, 20).map(lambda n: int(T0) * 10**9 + n * 10**8) | scalars,
        "values": st.floats(-20, 20).map(lambda value: dict.fromkeys(FIELDS, value))
        | documents(*FIELDS),
    }
)


@given(st.lists(st.lists(READINGS, max_size=12), min_size=1, max_size=3))
def test_any_readings_make_only_frames_that_the_engine_takes(payloads):
    phone = Phone()
    assert {status for status, _ in phone.record(*payloads)} <= {200, 499}
    for frame in phone.inlet.frames:
        check_frame(frame, full_plan().signals, live=True)


@given(st.binary() | documents("payload", "messageId", "name").map(json.dumps).map(str.encode))
def test_any_body_is_taken_or_counted(body):
    phone = Phone()
    status, _ = phone.post(body)
    assert status == 200 or (status == 400 and len(phone.inlet.problems) == 1)


def test_on_mqtt_the_topic_or_else_the_app_names_the_device():
    settings = SensorLoggerSettings(phones={"pixel": {"platform": "android"}})
    named = message("sensor-logger/pixel", batch(motion(TIMES)))
    inlet = hear(
        sensor_logger(settings), [named, message("sensor-logger", batch(motion(TIMES, -1)))]
    )
    assert [(each.device, each.authentic) for each in inlet.frames] == [
        ("pixel", False),
        ("d1", False),
    ]
    assert_motion(inlet, 100)


@pytest.mark.parametrize(
    ("topic", "device", "retained", "cause"),
    [
        ("sensor-logger/phone", "d1", True, "retained"),
        ("sensor-logger/band", "d1", False, "signature"),
        ("sensor-logger", "band", False, "signature"),
        ("sensor-logger", "", False, "device_id"),
        ("sensor-logger/a/b", "d1", False, "topic"),
    ],
)
def test_mqtt_refuses_the_past_and_ids_that_must_sign(topic, device, retained, cause):
    inlet = FakeInlet()
    inlet.keys["band"] = b"key"
    sent = message(topic, batch(motion(TIMES), device=device), retained)
    hear(sensor_logger(SensorLoggerSettings()), [sent], inlet)
    assert (inlet.frames, causes(inlet)) == ([], [cause])


def test_mqtt_can_be_switched_off():
    sent = message("sensor-logger", batch(motion(TIMES)))
    assert hear(sensor_logger(SensorLoggerSettings(mqtt=False)), [sent]).frames == []
