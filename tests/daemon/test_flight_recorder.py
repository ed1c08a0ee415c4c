"""Simulated samples go through a gateway into the recorder, and come back through `analyze`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.rig.simulated import plugin, wear
from vitalgate.api import Alarm, Frame, Policy, Reason
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.offline import analyze
from vitalgate.store import backups, open_store, privacy
from vitalgate.store.recordings import files_in
from vitalgate_hardware.files.npz import read_npz
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import Walker
from vitalgate_plugins.detectors.pulse import vitalgate_detectors

START = 1_800_000_017.3
PLAN = Plan(vitalgate_detectors())


def sound(world, command):
    alarm = Alarm(key="help", text="needs help", audience=command.name)
    world.alarms.raise_(alarm, world.wearers[command.wearer], Reason("pressed", True), anew=True)


@pytest.fixture
def recording(gateway):
    def make(config=""):
        button = plugin(Policy(name="button", on_command=sound))
        return gateway(config, plugins={"button": button}, only=["button"], start_at=START)

    return make


def alarm_after(g, seconds, device="band", wearer=None, audience="everyone"):
    wear(g, device, seconds, ppg=Heart(1).ppg)
    g.command("button", audience, wearer or device)
    g.advance(2)


def hand_over(g, wearer):
    wearing = g.on_engine(lambda engine: engine.wearings.open[wearer].id)
    g.on_engine(lambda engine: engine.wearings.hand_over(wearing))
    return f"{wearer}@{wearing}"


def listed(g):
    return sorted(each["wearer"] for each in g.http("GET", "/api/recordings").json())


def read(g, wearer):
    with g.store() as store:
        (file,) = (each for each in store.recordings.all("responders") if each.wearer == wearer)
        return file, read_npz(store.recordings.path("responders", wearer, file.name), PLAN.signals)


def test_a_recording_holds_a_signal_from_the_device_that_saw_the_event(recording):
    g = recording()
    g.enroll("Ann", "phone", "band")
    for _ in range(5):
        g.advance(1)
        g.send("phone", accel=np.full((50, 3), 0.25), spo2=97)
        g.send("band", accel=np.full((50, 3), 0.5))
    g.read("band", fall=True)
    g.advance(2)
    frames = {each.signal: each.samples for each in read(g, "ann")[1].frames}
    assert (frames["accel"].tolist(), len(frames["spo2"])) == ([[0.5] * 3] * 250, 5)


@pytest.mark.parametrize("others", [0, 20])
def test_a_recording_replays_to_the_same_readings(recording, others):
    g, signals = recording(), {"ppg": Heart(1).ppg, "accel": Walker(1).accel}
    for number in range(others):
        g.send(f"other-{number}", hr=60)
    wear(g, "band", 30, **signals)
    g.command("button", "everyone", "band")
    wear(g, "band", 10, **signals)
    g.stop()
    file, recorded = read(g, "band")

    def public(readings, zero):
        shown = (
            r for r in readings if r.kind in ("live", "heart_rate") and "other" not in r.wearer
        )
        return [(r.t + zero, r.kind, r.value) for r in shown]

    replayed = public(analyze(PLAN, recorded.frames), file.t)
    assert file.cause == "alarm"
    assert replayed == public(g.readings, 0)
    assert sum(kind == "heart_rate" and bool(value) for _, kind, value in replayed) > 10


def test_only_the_time_before_the_event_is_kept(recording):
    g = recording("recorder.before_s = 10")
    alarm_after(g, 26)
    file, recorded = read(g, "band")
    assert file.t + next(iter(recorded.frames)).t == pytest.approx(START + 15, abs=1.1)


def test_a_casualtys_recording_neither_holds_nor_is_listed_under_the_next_wearer(recording):
    g = recording()
    alarm_after(g, 5)
    first = hand_over(g, "band")
    g.advance(5)
    alarm_after(g, 8)
    g.restart()
    assert listed(g) == ["band", first]
    file, recorded = read(g, first)
    assert file.t + recorded.duration_s == pytest.approx(START + 5, abs=0.2)
    assert g.http("GET", f"/api/recordings/{first}/{file.name}").status == 200
    assert g.http("GET", f"/api/recordings/band/{file.name}").status == 404
    assert g.http("GET", "/api/recordings/../vitalgate.key").status == 404


@pytest.mark.parametrize("running", [True, False])
def test_an_erasure_deletes_the_files_of_their_wearings_and_no_others(recording, running):
    g = recording()
    alarm_after(g, 3, "strap")
    earlier = hand_over(g, "strap")
    g.advance(5)
    alarm_after(g, 3, "strap")  # On Ann, who is then paired with it.
    g.enroll("Ann", "strap")
    alarm_after(g, 3, "strap", "ann")
    g.pair("strap")
    g.advance(5)
    alarm_after(g, 3, "strap")
    assert listed(g) == ["ann", "ann", "strap", earlier]

    if not running:
        g.stop()
    g.erase("Ann")
    if not running:
        g.start()
    wear(g, "strap", 3, ppg=Heart(1).ppg)
    g.restart()
    assert listed(g) == ["strap", earlier]
    assert [each.parent.name for each in g.data_dir.glob("recordings/*/*")] == ["strap"] * 2
    if running:  # The later casualty's recording went on.
        file, recorded = read(g, "strap")
        assert file.t + recorded.duration_s == pytest.approx(g.now, abs=1.1)


def test_only_a_silent_alarms_recording_is_hidden_from_its_wearer(recording):
    g = recording()
    for name, audience in (("Ann", "responders"), ("Bob", "everyone")):
        g.enroll(name, f"{name}-band")
        alarm_after(g, 3, f"{name}-band", name.lower(), audience)

    def causes(id, **login):
        exported = g.http("GET", f"/api/people/{id}/export", **login).json()
        return [each["cause"] for each in exported["recordings"]]

    assert (causes("ann", person="ann"), causes("bob", person="bob")) == ([], ["alarm"])
    assert (causes("ann"), listed(g)) == (["alarm"], ["ann", "bob"])


def test_a_backup_keeps_whose_each_recording_is(recording, tmp_path):
    g = recording()
    alarm_after(g, 3)
    first = hand_over(g, "band")
    backups.back_up(g.data_dir, tmp_path / "backup.zip", None)
    g.advance(5)
    alarm_after(g, 3)
    second = hand_over(g, "band")
    g.stop()
    backups.stage(tmp_path / "backup.zip", g.data_dir, g.data_dir / "vitalgate.key")
    backups.swap_in(g.data_dir)
    g.start()
    assert listed(g) == [first, second]


def save_as_format_2(folder, wearer, name, first_sample_s):
    (folder / "recordings" / wearer).mkdir(parents=True, exist_ok=True)
    times = first_sample_s + np.arange(3.0)
    np.savez(folder / "recordings" / wearer / name, hr=np.full(3, 70.0), hr_t=times)


def test_files_of_format_2_are_listed_and_erased_by_whose_they_were_then(recording):
    g = recording("recorder.enabled = false")
    alarm_after(g, 5, "strap")
    first = hand_over(g, "strap")  # At 08:00:24.
    g.advance(5)
    alarm_after(g, 3, "strap")
    g.enroll("Ann", "strap")
    save_as_format_2(g.data_dir, "strap", "20270115T080000Z-fall.npz", 17.3)
    save_as_format_2(g.data_dir, "strap", "20270115T080000Z-alarm.npz", 29.3)
    files = g.http("GET", "/api/recordings").json()
    assert {each["cause"]: each["wearer"] for each in files} == {"fall": first, "alarm": "ann"}
    for each in files:
        assert g.http("GET", f"/api/recordings/{each['wearer']}/{each['name']}").status == 200
    # It may have been a silent alarm.
    assert g.http("GET", "/api/people/ann/export", person="ann").json()["recordings"] == []
    g.erase("Ann")
    assert listed(g) == [first]


def test_a_folder_of_format_2_keeps_its_recordings(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/2", tmp_path / "data")
    with open_store(folder) as store:
        person = store.people.all()[0]
        for wearer in (person.id, "long-gone"):
            save_as_format_2(folder, wearer, "20270115T080000Z-fall.npz", 0)
        assert len(store.recordings.all("responders")) == len(files_in(folder / "recordings"))
        assert privacy.export(store, person.name, "everyone")["recordings"]
        privacy.erase(store, person.name, force=True)
        left = {each.wearer for each in store.recordings.all("responders")}
    assert ("long-gone" in left, person.id in left) == (True, False)


def test_recordings_go_by_age_and_size(tmp_path):
    def left():
        return [each.t for each in store.recordings.all("responders")]

    with open_store(tmp_path) as store:
        for zero in (60, 120, 180):
            store.recordings.save("a", 1, "fall", zero, [Frame("", "hr", zero, np.array([70.0]))])
        store.recordings.prune(100, 1e9)
        assert left() == [180, 120]
        store.recordings.prune(0, store.recordings.all("responders")[0].size)
        assert left() == [180]
