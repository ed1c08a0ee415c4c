"""The real daemon under kills, a hung broker, a full disk, a leak and a flood."""

import signal
import subprocess
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

from tests.daemon.test_dispatch import decision
from tests.rig.crashes import crash, is_given_up_by_design
from tests.rig.premises import TILL, Premises, unlocks
from tests.rig.processes import is_listening, wait_until
from vitalgate.api import Frame, Outcome
from vitalgate.store import chain, open_store
from vitalgate.store.journal import Entry
from vitalgate_hardware.simulator.card_processor import CardProcessor
from vitalgate_hardware.simulator.pulse import Heart

ALARMS = "vitalgate/decision/button"


@pytest.fixture
def premises(tmp_path, cleanup):
    def start(**options):
        site = Premises(tmp_path, **options)
        cleanup.callback(site.stop)
        return site.start()

    return start


@pytest.fixture
def small_disk(tmp_path, cleanup):
    """Mounts 64 MiB as the data folder. Gives a function that fills what is left of it."""
    (folder := tmp_path / "data").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=64m,mode=700", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    cleanup.callback(subprocess.run, ["umount", "--lazy", folder])

    def fill():
        with suppress(OSError), (folder / "filler").open("ab", buffering=0) as file:
            while True:
                file.write(bytes(1 << 20))

    return fill


def test_kills_lose_nothing_and_repeat_nothing(tmp_path, mosquitto):
    done, faults = crash(tmp_path, mosquitto(), kills=2)
    assert min(done.values()) > 0
    assert faults == dict.fromkeys(faults, 0)


@pytest.mark.parametrize(
    ("state", "begun_after_s", "killed_after_s", "by_design"),
    [
        ("failed", {6: -1, 8: 70}, 0.1, True),
        ("failed", {8: 30}, 0.1, False),  # It was passed over.
        ("failed", {7: 70}, 0.1, False),  # The processor does have it.
        ("failed", {}, 90, False),  # No kill was in its way.
        ("unknown", {}, 0.1, False),
    ],
)
def test_the_audit_excuses_only_a_sale_that_kills_kept_from_the_processor(
    state, begun_after_s, killed_after_s, by_design
):
    sale = Entry(1, decision(params={"amount": 7}), Outcome(state))
    begun = {amount: sale.decision.t + s for amount, s in begun_after_s.items()}
    assert is_given_up_by_design(sale, begun, [sale.decision.t + killed_after_s]) == by_design


class HangingCapture(CardProcessor):
    def __init__(self):
        super().__init__()
        self.reached, self.release = threading.Event(), threading.Event()

    def respond(self, method, path, form, key):
        if path.endswith("/capture") and not self.reached.is_set():
            self.reached.set()
            self.release.wait(60)
            return None
        return super().respond(method, path, form, key)


def test_a_kill_between_the_hold_and_the_capture_charges_once(premises, connect, cleanup):
    processor = HangingCapture()
    till = TILL.format(url=cleanup.enter_context(processor.serving()))
    cleanup.callback(processor.release.set)
    site = premises(more=till.replace("99_999_999", "10_000"))
    purchase = {"wearer": "band", "amount": 6000}
    connect(site.mqtt_port).ask("till", site.keys["till"], "coffee", **purchase)
    assert processor.reached.wait(60)
    site.kill()
    processor.release.set()
    assert [intent["status"] for intent in processor.intents.values()] == ["requires_capture"]

    wait_until(lambda: not is_listening(site.mqtt_port), "the broker to die")
    assert site.start().use("till", "coffee", **purchase)[1]["granted"]
    wait_until(lambda: site.journal("payment")[0].outcome.state == "paid", "paid")
    assert [intent["amount_received"] for intent in processor.intents.values()] == [6000]

    over = site.use("till", "cake", **purchase)[1]
    assert "120.00 EUR in 24 hours, limit 100.00 EUR" in str(over["reasons"])
    refund = site.use("till", "back", None, action="refund", purchase="coffee")[1]
    refunded = processor.intents["pi_simulated_1"]["refunded"]
    assert (refund["outcome"]["state"], refunded) == ("refunded", 6000)


def test_an_alarm_outlasts_a_hung_broker_and_an_unlock_does_not(premises, mosquitto, connect):
    broker = mosquitto()
    site = premises(broker=broker)
    client = connect(broker.port, ALARMS, "zigbee2mqtt/#", appliances=True)
    assert site.use("door")[1]["outcome"]["ok"]
    broker.process.send_signal(signal.SIGSTOP)
    try:
        pressing = threading.Thread(target=site.use, args=["button", "help"])
        pressing.start()
        assert not site.use("door")[1]["outcome"]["ok"]
        wait_until(lambda: site.journal("access")[-1].outcome.state != "pending", "giving up")
    finally:
        broker.process.send_signal(signal.SIGCONT)
    pressing.join()
    assert client.wait_for(ALARMS)["request"] == "help"
    wait_until(lambda: site.journal("button")[0].outcome.ok, "the alarm to be settled")
    assert unlocks(client) == 1


def test_on_a_full_disk_doors_last_a_while_alarms_go_on_and_all_recovers(
    small_disk, premises, connect, wear
):
    login = '[broker.clients.lock]\npassword = {env = "KEY"}\ntopics = ["zigbee2mqtt/#"]'
    site = premises(more=login)
    lock = connect(site.mqtt_port, "zigbee2mqtt/#", login=("lock", "sk_test_1"), appliances=True)
    client = connect(site.mqtt_port, ALARMS, "vitalgate/state/band2/live")
    wear(client, "band2", ppg=Heart(1).ppg)
    wait_until((site.data / "ballast").exists, "the ballast")
    small_disk()
    assert site.use("door")[1]["outcome"]["ok"]  # In the ballast's room.
    assert site.http("GET", "/api/history/band2") == (200, [])
    assert site.refused("disk_full") > 0

    small_disk()
    wait_until(lambda: site.use("door")[0] != 200, "the journal to fail")
    opened = unlocks(lock)
    assert site.use("door")[0] >= 400
    assert site.use("button", "while-full")[1]["outcome"]["ok"]
    client.wait_for(ALARMS, lambda alarm: alarm["request"] == "while-full", 10)
    assert (unlocks(lock), site.journal("button"), site.health()) == (opened, [], 200)

    (site.data / "filler").unlink()
    assert site.use("door")[1]["outcome"]["ok"]
    wait_until(lambda: [it.outcome.ok for it in site.journal("button")] == [True], "the record")
    wait_until(lambda: site.http("GET", "/api/history/band2")[1], "history to be kept again")
    assert connect(site.mqtt_port, ALARMS)
    with open_store(site.data, read_only=True) as store:
        assert chain.verify(store.db).faults == []


def test_a_leak_is_named_and_the_daemon_restarts_in_order(premises, connect):
    site = premises(top="max_memory_mb = 300")
    client = connect(site.mqtt_port)

    def leaking():
        client.send(Frame("w", "skin_temp", time.time(), np.array([33.0])))
        return "event=stopping" in site.log

    wait_until(leaking, "the daemon to stop")
    wait_until(lambda: "it restarted itself" in site.log, "the restart")
    site.wait_until_ready()
    assert "while leaky ran" in site.log.partition("it restarted itself")[2]
    assert site.use("button")[1]["granted"]
    assert site.stop() == 0


def test_a_flood_costs_no_one_else_a_message(premises, mosquitto, connect):
    broker = mosquitto()
    site = premises(broker=broker)
    client = connect(broker.port, ALARMS, "zigbee2mqtt/#", appliances=True)
    for number in range(20):
        for _ in range(50):  # 64 MB in all, and none of it JSON.
            client.publish("vitalgate/in/hose/ppg", bytes(64_000))
        client.send(Frame("w", "ppg", time.time(), np.zeros(5), 50))
        client.ask("button", site.keys["button"], f"help-{number}")
        client.wait_for(ALARMS, lambda alarm, id=f"help-{number}": alarm["request"] == id)
    assert site.use("door")[1]["outcome"]["ok"]
    parsed, unread = site.refused("json"), site.refused("overload")
    assert (parsed + unread, unread > 0, site.metric("frames_total")) == (1000, True, 20)
    assert (unlocks(client), len(site.journal("button"))) == (1, 20)


def test_the_embedded_broker_comes_through_a_full_disk(small_disk, premises, connect):
    site = premises()
    pager = connect(site.mqtt_port, ALARMS, qos=1)  # For its sake the broker must store alarms.
    wait_until((site.data / "ballast").exists, "the ballast")
    small_disk()
    site.use("door", wearer="nobody", pin="1")
    small_disk()
    for number in range(6):
        pager.ask("button", site.keys["button"], f"help-{number}")
    wait_until(lambda: len({each["request"] for each in pager.json(ALARMS)}) == 6, "every alarm")
    (site.data / "filler").unlink()
    wait_until(lambda: [it.outcome.ok for it in site.journal("button")] == [True] * 6, "recovery")
