"""Simulated samples go through a live engine into the recorder, and come back through `analyze`."""

import asyncio
import time
from dataclasses import replace

import numpy as np
import pytest

from tests.rig.client import second_of
from vitalgate.api import Decision, Frame, Reason
from vitalgate.config.settings import Recorder
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.offline import analyze
from vitalgate.runtime.recorder import FlightRecorder
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import open_store, privacy
from vitalgate.store.journal import Entry
from vitalgate_hardware.files.npz import read_npz
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.walk import Walker
from vitalgate_plugins.detectors.pulse import vitalgate_detectors

START = 1_800_000_017.3
PLAN = Plan(vitalgate_detectors())
ALARM = Decision(action="alarm", summary="", reasons=[Reason("", True)], wearer="band")


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as store:
        yield store


def wear(recorder, seconds, alarm_at, others=0):
    engine, heart, readings = Engine(PLAN), Heart(1), []
    engine.wearers.tap = recorder.hear
    for number in range(others):
        engine.feed(Frame(f"other-{number}", "hr", START, np.array([60.0])), START)
    for second in range(seconds):
        for frame in second_of("band", second, ppg=heart.ppg, accel=Walker(1).accel):
            engine.feed(replace(frame, t=START + second), START + second + 1)
        readings += engine.advance(START + second + 1).readings
        if second == alarm_at:
            recorder.follow_decision(Entry(1, ALARM, None))
    return readings


async def stop(recorder):
    running = asyncio.create_task(recorder.run())
    await asyncio.sleep(0)
    running.cancel()
    await asyncio.wait([running])


def read(store):
    (kept,) = store.recordings.all()
    return kept, read_npz(store.recordings.path(kept.wearer, kept.name), PLAN.signals)


@pytest.mark.parametrize("others", [0, 20])
async def test_a_recording_replays_to_the_same_readings(store, others):
    recorder = FlightRecorder(Recorder(), store.recordings, Health(), lambda: 0)
    live = wear(recorder, 40, alarm_at=30, others=others)
    await stop(recorder)
    kept, recording = read(store)

    def public(readings, zero):
        shown = (
            r for r in readings if r.kind in ("live", "heart_rate") and "other" not in r.wearer
        )
        return [(r.t + zero, r.kind, r.value) for r in shown]

    replayed = public(analyze(PLAN, recording.frames), kept.t)
    assert kept.cause == "alarm"
    assert replayed == public(live, 0)
    assert sum(kind == "heart_rate" and bool(value) for _, kind, value in replayed) > 10


async def test_only_the_time_before_the_event_is_kept(store):
    recorder = FlightRecorder(Recorder(before_s=10), store.recordings, Health(), lambda: 0)
    wear(recorder, 30, alarm_at=25)
    await stop(recorder)
    kept, recording = read(store)
    assert kept.t + next(iter(recording.frames)).t == pytest.approx(START + 15, abs=0.1)


async def test_a_freed_sensors_next_wearer_is_not_in_the_recording(store):
    recorder = FlightRecorder(Recorder(), store.recordings, Health(), lambda: 0)
    wear(recorder, 5, alarm_at=2)
    await recorder.finish(["band"])
    wear(recorder, 20, alarm_at=None)
    await stop(recorder)
    kept, recording = read(store)
    assert kept.t + recording.duration_s == pytest.approx(START + 5, abs=0.1)


def test_recordings_go_by_age_and_size_and_with_their_person(store):
    store.people.enroll("Ann", {})
    ann, frames = store.people.get("Ann").id, second_of("", 0, ppg=Heart(1).ppg)
    for wearer, zero in [(ann, 600), ("a", 60), ("b", 120), ("c", 180)]:
        store.recordings.save(wearer, "fall", zero, [replace(f, t=zero) for f in frames])
    privacy.erase(store, "Ann")
    store.recordings.prune(100, 1e9)
    assert [each.wearer for each in store.recordings.all()] == ["c", "b"]
    store.recordings.prune(0, store.recordings.all()[0].size)
    assert [each.wearer for each in store.recordings.all()] == ["c"]
    assert store.recordings.path("..", "vitalgate.key") is None


async def test_an_erased_wearers_samples_are_never_saved(store):
    recorder = FlightRecorder(Recorder(), store.recordings, Health(), time.time)
    wear(recorder, 3, alarm_at=2)
    await recorder.erase(["band"])
    await stop(recorder)
    assert store.recordings.all() == []
