"""A gateway under broken, oversized and flooding input."""

import json
import time

import numpy as np
from structlog.testing import capture_logs

from tests.rig.simulated import T0, refused, wear
from vitalgate.api import Frame, Message
from vitalgate.runtime.queues import FrameQueue
from vitalgate_hardware.simulator.pulse import Heart


def body(**changes):
    return json.dumps({"t": T0 + 10, "rate_hz": 50, "samples": [1, 2, 3]} | changes)


def test_each_is_refused_counted_and_logged_once_and_others_lose_nothing(gateway):
    g, heart = gateway("max_unpaired_devices = 50", only=[], real=["mqtt_frames"]), Heart(1)
    wear(g, "good", 10, ppg=heart.ppg)
    bad = {
        "json": '{"t": 1, ',
        "not_finite": body(samples=[float("nan")]),
        "shape": body(samples=[[1, 2], [3]]),
        "rate": body(rate_hz=-5),
        "time": body(t=1e15),
        "oversized": body(samples=[1.2345] * 200_000),
    }
    with capture_logs() as logs:
        for payload in [*bad.values()] * 3:
            g.bus.deliver(Message("vitalgate/in/bad/ppg", payload.encode()))
        for number in range(8000):
            g.bus.deliver(Message(f"vitalgate/in/flood-{number}/ppg", body().encode()))
        wear(g, "good", 10, ppg=heart.ppg)

    assert refused(g, "too_many_devices") >= 500
    assert {cause: refused(g, cause) for cause in bad} == dict.fromkeys(bad, 3)
    for cause in (*bad, "too_many_devices"):
        assert [each.get("cause") for each in logs].count(cause) == 1
    live = [each for each in g.readings if (each.wearer, each.kind) == ("good", "live")]
    assert (live[-1].t > T0 + 17, live[-1].value) == (True, True)
    assert set(np.diff([each.t for each in live])) == {2}


def test_a_flood_is_shed_and_counted_and_its_newest_frame_is_used(daemon, connect):
    gateway = daemon().start()
    client = connect(gateway.mqtt_port, "vitalgate/state/hose/heart_rate")
    old, new = (Heart(1, bpm).ppg(np.arange(15_000) / 250).round() for bpm in (60, 110))
    start = time.time()
    for minute in range(150):  # Hours of signal at once: far more than can be analysed as it comes.
        client.send(Frame("hose", "ppg", start + 60 * minute, new if minute == 149 else old, 250))
    client.wait_for("vitalgate/state/hose/heart_rate", lambda each: (each["value"] or 0) > 100)
    assert gateway.refused("overload") > 0


def test_the_queue_keeps_a_floods_newest_frames_and_all_of_everyone_elses():
    shed, queue = [], FrameQueue(lambda frame: shed.append(frame.device))
    taken, waiting = [], []
    for n in range(50_000):
        queue.put(Frame("hose", "ppg", n, np.zeros(50), 50), n, known=True)
        if n % 500 == 0:
            queue.put(Frame("band", "ppg", n, np.zeros(50), 50), n, known=True)
            taken += queue.take()
    while queue:
        waiting += queue.take()
    assert set(shed) == {"hose"}
    assert sum(frame.device == "band" for frame, _ in taken) == 100
    assert [frame.t for frame, _ in waiting] == list(range(50_000 - len(waiting), 50_000))
    assert len(waiting) * 400 < 2 << 20
