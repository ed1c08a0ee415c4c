"""Falls, impacts, stillness and posture, from acceleration. See docs/activity.md."""

from functools import partial

from vitalgate.api import Config, Detector, hookimpl
from vitalgate_plugins.detectors.falls import impacts, stillness
from vitalgate_plugins.detectors.falls.impacts import DROPPED, FALL, FallSettings
from vitalgate_plugins.detectors.falls.restarts import ResumingTracker
from vitalgate_plugins.dsp.network import MODELS, Network

MODEL_FILE = MODELS / "falls.json"


def detectors(network: Network, settings: FallSettings) -> list[Detector]:
    fall = Detector(
        name="fall",
        catches_up=True,
        bridges_s=2.5,
        gives=[FALL, impacts.IMPACT, DROPPED],
        window_s=1,
        every_s=1,
        needs={"accel": impacts.RATE_HZ},
        measure=impacts.measure_seconds,
        track=partial(ResumingTracker, partial(impacts.FallTracker, network, settings)),
    )
    # Apart from `fall`, which must never wait for a pulse sensor.
    still = Detector(
        name="stillness",
        catches_up=True,
        gives=[stillness.STILL, stillness.LYING],
        window_s=stillness.EVERY_S,
        every_s=stillness.EVERY_S,
        staggered=True,
        needs={"accel": stillness.RATE_HZ},
        reads=["live", FALL.name, DROPPED.name],
        measure=stillness.measure,
        track=partial(stillness.StillnessTracker, settings),
    )
    head = Detector(
        name="head_impact",
        catches_up=True,
        bridges_s=2.5,
        gives=[impacts.HEAD_IMPACT],
        window_s=1,
        every_s=1,
        needs={"accel": impacts.HEAD_RATE_HZ},
        measure=impacts.measure_head,
        track=partial(impacts.HeadTracker, settings),
    )
    return [fall, still, head] if "head" in settings.worn_on.values() else [fall, still]


@hookimpl
def vitalgate_detectors(config: Config) -> list[Detector]:
    return detectors(Network.load(MODEL_FILE), config.settings("falls", FallSettings))
