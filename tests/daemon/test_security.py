"""Stolen, replayed and forged bands, PINs, revocation and crashes, on the real daemon.

The wearers are simulated, so these tests show that the defences are wired up, not their accuracy.
"""

import threading
import time
from dataclasses import replace
from itertools import count

import pytest

from tests.rig.client import second_of
from tests.rig.processes import wait_until
from tests.rig.simulated import resident_template
from vitalgate.runtime.pin_checker import wait_after
from vitalgate.store import open_store
from vitalgate_hardware.simulator.card_processor import CardProcessor
from vitalgate_hardware.simulator.pulse import Heart, unworn
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, STRANGER_SEED, Walker, resting

PIN, DURESS_PIN = "406193", "731905"
CONFIG = """
[mqtt]
host = "127.0.0.1"
port = {port}
[plugins.access.doors.front]
lock = "front"
allow = ["Ann Quill"]
relock_s = {relock_s}
[plugins.zigbee2mqtt.locks.front]
topic = "zigbee2mqtt/door"
[plugins.payment.tills.cafe]
currency = "eur"
max_amount = 5000
daily_limit = 5000
[plugins.stripe]
api_key = {{env = "KEY"}}
api_base = "{stripe}"
customers."Ann Quill" = {{customer = "cus_1", payment_method = "pm_1"}}
"""


class HangingCapture(CardProcessor):
    def __init__(self):
        super().__init__()
        self.hang, self.reached, self.release = False, threading.Event(), threading.Event()

    def respond(self, method, path, form, key):
        if self.hang and path.endswith("/capture") and not self.reached.is_set():
            self.reached.set()
            self.release.wait(60)
            return None
        return super().respond(method, path, form, key)


class Site:
    """A gateway on mosquitto, with one person, their band, a door and a till."""

    def __init__(self, folder, daemon, broker, connect, stripe, relock_s):
        with open_store(folder / "data") as store:
            store.people.enroll("Ann Quill", [("gait", resident_template())])
            store.pins.set("Ann Quill", PIN)
            store.pins.set("Ann Quill", DURESS_PIN, duress=True)
            self.key = store.devices.pair("band", ["Ann Quill"], signed=True).decode()
            self.reader = store.devices.add_terminal("reader", "access", "front").decode()
            self.till = store.devices.add_terminal("till", "payment", "cafe").decode()
        config = CONFIG.format(port=broker.port, stripe=stripe, relock_s=relock_s)
        self.broker, self._ids = broker, count()
        self.gateway = daemon(config, mqtt_port=broker.port, env={"KEY": "sk_test_1"}).start()
        self.client = connect(broker.port, "vitalgate/#", "zigbee2mqtt/#", appliances=True)

    def next(self, kind, matches):
        self.client.heard[:] = [m for m in self.client.heard if not m.topic.endswith(kind)]
        topic = f"vitalgate/state/ann-quill/{kind}"
        return self.client.wait_for(topic, lambda reading: matches(reading["value"]), 60)

    def wait_for_a_pulse(self):
        self.next("worn_min", lambda minutes: minutes is not None)

    def knock(self, **fields):
        status, answer = self.gateway.ask(
            "reader", self.reader, str(next(self._ids)), wearer="band", **fields
        )
        assert status == 200, answer
        return answer

    def refusal(self, **fields):
        answer = self.knock(**fields)
        assert not answer["granted"]
        return " | ".join(each["text"] for each in answer["reasons"] if each["passed"] is False)

    @property
    def commands(self):
        return [command["state"] for command in self.client.json("zigbee2mqtt/door/set")]


@pytest.fixture
def processor(cleanup):
    made = HangingCapture()
    made.url = cleanup.enter_context(made.serving())
    cleanup.callback(made.release.set)
    return made


@pytest.fixture
def build(tmp_path, daemon, mosquitto, connect, processor):
    return lambda relock_s=0: Site(tmp_path, daemon, mosquitto(), connect, processor.url, relock_s)


@pytest.mark.parametrize("thief", ["walks", "replays the owner's walk"])
@pytest.mark.waits
def test_a_band_moved_to_another_person_opens_nothing(build, wear, thief):
    site, walk = build(), Walker(RESIDENT_SEED).accel
    band = wear(site.client, "band", site.key, ppg=Heart(1).ppg, accel=walk)
    site.next("trust", lambda trust: trust >= 0.97)
    site.wait_for_a_pulse()
    assert site.knock()["outcome"]["state"] == "confirmed"
    wait_until(lambda: len(band.sent) >= 2 * 28, "28 s of the owner's walk")

    band.signals = {"ppg": unworn, "accel": resting}
    site.next("trust", lambda trust: trust == 0)
    assert "not on a living body" in site.refusal(pin=PIN)

    taken_at = len(band.sent) // 2
    motion = Walker(STRANGER_SEED).accel if thief == "walks" else lambda t: walk(t - taken_at + 1)
    band.signals = {"ppg": Heart(2, bpm=95).ppg, "accel": motion}
    mark = len(site.client.json("vitalgate/state/ann-quill/trust"))
    site.wait_for_a_pulse()
    wait_until(lambda: len(band.sent) // 2 >= taken_at + 25, "25 s of the thief's walk")
    assert "could be anyone" in site.refusal()
    trusts = site.client.json("vitalgate/state/ann-quill/trust")[mark:]
    assert max(reading["value"] for reading in trusts) < 0.97
    assert site.commands == ["UNLOCK"]


def test_forged_retained_and_stale_data_open_nothing_even_with_the_pin(build, wear):
    site = build()
    forger = wear(site.client, "band", "not the key", ppg=Heart(1).ppg)
    site.client.ask("reader", "not the key", "forged", wearer="band", pin=PIN)
    site.client.ask("reader", site.reader, "old", wearer="band", pin=PIN, t=time.time() - 60)
    wait_until(lambda: site.gateway.refused("signature") >= 3, "the forgeries")
    assert site.gateway.refused("stale") == 1
    assert site.gateway.ask("reader", site.till, "x", wearer="band", pin=PIN)[0] == 401
    assert "no such band" in site.refusal(pin=PIN)
    forger.close()

    # A batch that was good yesterday, with its true signature.
    yesterday = time.time() - 90_000
    for second in range(20):
        (frame,) = second_of("band", second, ppg=Heart(1).ppg)
        site.client.send(replace(frame, t=yesterday + second), site.key)
    site.wait_for_a_pulse()
    assert "wrongly stamped" in site.refusal(pin=PIN)

    # Everything that the broker keeps, and then a restart of both.
    site.gateway.stop()
    (frame,) = second_of("band", 0, rate_hz=50, ppg=Heart(1).ppg)
    site.client.send(replace(frame, t=time.time()), site.key, retain=True)
    site.client.ask("reader", site.reader, "kept", retain=True, wearer="band", pin=PIN)
    site.broker.stop()
    site.broker.start()
    site.gateway.start()
    wait_until(lambda: site.gateway.refused("retained") == 2, "both retained messages")
    assert not any(decision["granted"] for decision in site.gateway.decisions("access"))
    assert site.commands == []


def test_a_bands_counter_outlives_a_crash_and_nothing_below_it_proves_anything(
    build, wear, tmp_path
):
    site = build()
    band = wear(site.client, "band", site.key, ppg=Heart(1).ppg)
    site.wait_for_a_pulse()
    assert site.knock(pin=PIN)["granted"]
    last_stamp = band.sent[-1].t
    site.gateway.kill()
    with open_store(tmp_path / "data") as store:
        assert store.devices.counters()["band"] > last_stamp
        # As if the gateway had booted with yesterday's time, and been sent yesterday's frames.
        store.devices.save_counters({"band": last_stamp + 86_400})
    site.gateway.start()
    site.wait_for_a_pulse()
    assert "repeated" in site.refusal(pin=PIN)
    assert site.commands == ["UNLOCK"]


def test_pin_guessing_is_locked_out_across_a_restart(build, wear):
    site = build()
    wear(site.client, "band", site.key, ppg=Heart(1).ppg)
    site.wait_for_a_pulse()
    assert site.knock()["params"]["ask_pin"]
    assert [site.refusal(pin=f"90000{n}") for n in range(5)] == ["the PIN is wrong"] * 5
    assert "locked" in site.refusal(pin=PIN)
    assert site.refusal(pin=DURESS_PIN) == site.refusal(pin=PIN)
    site.client.wait_for("vitalgate/decision/alarm")

    site.gateway.kill()
    site.gateway.start()
    site.next("trust", lambda _: True)
    assert "locked" in site.refusal(pin=PIN)
    site.gateway.cli("people", "pin", "Ann Quill", input="508214\n")
    assert "PIN" not in site.refusal(pin="508214")
    assert site.commands == []
    seen = str(site.gateway.decisions("access")) + site.gateway.log
    assert not any(f'{pin}"' in seen or f"{pin}'" in seen for pin in (PIN, "900001", "508214"))


def test_the_wait_doubles_up_to_an_hour_and_then_the_pin_is_disabled():
    waits = [wait_after(failures) for failures in (4, 5, 6, 12, 49, 50)]
    assert waits == [0, 30, 60, 3600, 3600, float("inf")]


def test_a_pin_once_then_duress_revocation_and_erasure(build, wear, tmp_path, connect):
    site = build(relock_s=2)
    wear(site.client, "band", site.key, ppg=Heart(1).ppg)
    site.wait_for_a_pulse()
    usual = site.knock(pin=PIN)
    site.next("trust", lambda trust: trust > 0.9999)
    wait_until(lambda: site.commands == ["UNLOCK", "LOCK"], "the door to lock again")
    assert site.knock()["granted"]

    forced = site.knock(pin=DURESS_PIN)
    assert [each["text"] for each in forced["reasons"]] == [
        each["text"] for each in usual["reasons"]
    ]
    assert (forced["summary"], forced["params"]) == (usual["summary"], usual["params"])
    assert site.client.wait_for("vitalgate/decision/alarm")["params"]["person"] == "Ann Quill"
    assert site.gateway.decisions("alarm") == []  # Not without a login.
    assert "Silent alarm" in str(
        site.gateway.http("GET", "/api/decisions", None, site.gateway.log_in())
    )

    site.gateway.cli("people", "revoke", "Ann Quill")
    assert site.refusal(pin=PIN) == "Ann Quill is revoked"
    assert not site.gateway.ask("till", site.till, "p", wearer="band", amount=100)[1]["granted"]
    site.gateway.cli("people", "restore", "Ann Quill")
    assert site.knock()["granted"]
    assert not any(message.retain for message in connect(site.broker.port, "zigbee2mqtt/#").heard)

    site.gateway.cli("people", "erase", "Ann Quill")
    assert not site.knock(pin=PIN)["granted"]
    site.gateway.stop()
    files = (path for path in (tmp_path / "data").rglob("*") if path.is_file())
    assert b"quill" not in b"".join(path.read_bytes() for path in files).lower()
    assert "quill" not in site.gateway.log.lower()


def test_a_crash_between_the_hold_and_the_capture_charges_once(build, wear, processor):
    site, processor.hang = build(), True
    wear(site.client, "band", site.key, ppg=Heart(1).ppg)
    site.wait_for_a_pulse()
    purchase = {"wearer": "band", "amount": 4000}
    site.client.ask("till", site.till, "coffee", pin=PIN, **purchase)
    assert processor.reached.wait(60)
    site.gateway.kill()
    processor.release.set()
    assert [intent["status"] for intent in processor.intents.values()] == ["requires_capture"]

    site.gateway.start()
    _, again = site.gateway.ask("till", site.till, "coffee", **purchase)
    assert again["granted"]
    wait_until(lambda: site.gateway.decisions("payment")[0]["outcome"]["state"] == "paid", "paid")
    assert [intent["amount_received"] for intent in processor.intents.values()] == [4000]

    site.next("trust", lambda _: True)
    _, over = site.gateway.ask("till", site.till, "cake", **purchase)
    assert "80.00 EUR in 24 hours, limit 50.00 EUR" in str(over["reasons"])
    _, refund = site.gateway.ask("till", site.till, "back", action="refund", purchase="coffee")
    assert (refund["outcome"]["state"], processor.intents["pi_simulated_1"]["refunded"]) == (
        "refunded",
        4000,
    )
