"""The main job: real walks and a real pulse, as signed MQTT messages, to a lock."""

import numpy as np

from benchmarks.gait import HELD_OUT_WISDM
from tests.rig.entrance import Entrance
from tests.rig.processes import cli

WALK_HZ, PULSE_HZ = 20, 125


def test_the_lock_opens_for_the_enrolled_walker_only(data, gateway, tmp_path):
    def walk_of(subject):
        return np.load(data / f"gait/wisdm_watch/{subject}_walking_wrist.npz")["accel"] / 1000

    owner, *strangers = HELD_OUT_WISDM[:3]  # The model never saw these people.
    pulse, site = np.load(data / "ppg/bidmc/bidmc16.npz")["ppg"], Entrance(gateway, "Owner")
    np.savez(tmp_path / "enrol.npz", accel=walk_of(owner)[: 30 * WALK_HZ], accel_rate_hz=WALK_HZ)
    cli("enroll", "Owner", tmp_path / "enrol.npz", "--data-dir", site.g.data_dir)

    def walk_up(subject, pulse_from_s):
        site.g.advance(2)
        walk, beats = walk_of(subject)[60 * WALK_HZ :], pulse[pulse_from_s * PULSE_HZ :]
        site.wear(25, accel=(walk, WALK_HZ), ppg=(beats, PULSE_HZ))

    def assert_refused_for_the_walk_alone():
        failed = site.refusal().split(" | ")
        assert [text.partition(":")[0] for text in failed] == ["the walk does not match"]

    walk_up(strangers[0], 0)
    assert_refused_for_the_walk_alone()
    walk_up(owner, 120)
    assert site.knock().outcome.state == "confirmed"
    walk_up(strangers[1], 240)
    assert_refused_for_the_walk_alone()
    assert site.commands == ["UNLOCK"]
