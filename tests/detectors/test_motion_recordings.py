"""A sample of real people who had no part in the tuning. The benchmark runs them all."""

from benchmarks.motion import is_caught, is_on_foot, is_unseen, verdicts
from benchmarks.recordings import frames
from tests.simulators import machines
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors import motion


def unseen(data, pattern):
    paths = [path for path in sorted(data.glob(f"gait/{pattern}.npz")) if is_unseen(path)]
    assert paths
    return paths


def test_real_walkers_are_not_fake(data):
    paths = [path for path in unseen(data, "*/*") if is_on_foot(path)][::15]
    values = [r.value for path in paths for r in verdicts(*frames(path, "accel", end_s=40))]
    assert len(values) > 300
    assert not any(values)


def test_a_real_walk_is_fake_when_replayed(data):
    for path in unseen(data, "wisdm_watch/*walking*")[:4]:
        [walk] = frames(path, "accel", end_s=50)
        again = frame("accel", machines.replayed(walk.samples), walk.rate_hz, t=100.33)
        assert is_caught(verdicts(walk, again), 120)


def test_a_thigh_agrees_with_its_own_wrist(data):
    for path in unseen(data, "selfback/*1normal_thigh")[:4]:
        [wrist] = frames(path.with_name(path.name.replace("thigh", "wrist")), "accel", end_s=50)
        [thigh] = frames(path, "accel", end_s=50)
        phone = frame("phone_accel", thigh.samples, thigh.rate_hz)
        assert {r.value for r in verdicts(wrist, phone)} == {False}


def test_clapping_and_typing_are_no_gesture(data):
    for path in unseen(data, "*/*clapping*")[:5] + unseen(data, "*/*typing*")[:5]:
        assert run([motion.tap], frames(path, "accel")) == []
