"""The demo's script: what each simulated sensor feels, and when a terminal asks.

Everything after that, from liveness to the lock, is the gateway's own doing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vitalgate.api import Array, Frame
from vitalgate_hardware.simulator.pulse import Heart, unworn
from vitalgate_hardware.simulator.walk import RESIDENT_SEED, STRANGER_SEED, Walker, resting

RESIDENT = "Simulated resident"
BAND = "sim-band"
DRIVER = "sim-driver"
RATE_HZ = 50.0
_OFF_AT_S, _STRANGER_AT_S, _RETURNED_AT_S, _BACK_ON_AT_S = 44, 54, 90, 98


@dataclass(frozen=True)
class Scene:
    """One moment of the demo: what is said, and what a terminal asks."""

    at_s: int
    narration: str
    terminal: str | None = None
    request: dict[str, Any] | None = None


SCENES = (
    Scene(
        0, "The resident walks home with cold hands. A driver and three casualties are monitored."
    ),
    Scene(30, "The resident holds the band to the door's reader.", "sim-reader", {}),
    Scene(37, "The resident buys a coffee.", "sim-till", {"amount": 350}),
    Scene(_OFF_AT_S, "The resident takes the band off."),
    Scene(45, "The driver's pulse begins to sink."),
    Scene(52, "Someone holds the unworn band to the reader.", "sim-reader", {}),
    Scene(_STRANGER_AT_S, "A stranger puts the band on and walks to the door."),
    Scene(60, "Casualty 2 begins to go into shock."),
    Scene(86, "The stranger holds the band to the reader.", "sim-reader", {}),
    Scene(_BACK_ON_AT_S, "The resident has the band back, and is recognised again by their walk."),
    Scene(120, "That is the whole story. The sensors run on until you press Ctrl-C."),
)


def _ramp(start_s: float, end_s: float, before: float, after: float) -> Callable[[float], float]:
    return lambda t: float(np.interp(t, [start_s, end_s], [before, after]))


def enrolment_walk() -> Array:
    """Forty seconds of the resident walking, at another time than the story's."""
    return Walker(RESIDENT_SEED).accel(1000 + np.arange(40 * RATE_HZ) / RATE_HZ)


class DemoSensors:
    """The simulated sensors of everyone in the demo."""

    def __init__(self) -> None:
        self._resident = Heart(1, bpm=84), Walker(RESIDENT_SEED)
        self._stranger = Heart(2, bpm=97), Walker(STRANGER_SEED)
        self._driver = Heart(3, bpm=_ramp(45, 70, 76, 58), variability=_ramp(45, 70, 1, 2))
        # Each casualty's heart, and breathing, SpO2 and systolic pressure over time.
        self._casualties: dict[str, tuple[Heart, Callable[[float], Sequence[float]]]] = {
            "sim-casualty-1": (Heart(4, bpm=106), lambda t: (23, 94, 116)),
            "sim-casualty-2": (
                Heart(5, bpm=_ramp(60, 105, 82, 138)),
                lambda t: [_ramp(60, 105, *ends)(t) for ends in ((16, 33), (98, 88), (124, 82))],
            ),
            "sim-casualty-3": (Heart(6, bpm=93), lambda t: (19, 97, 128)),
        }

    def frames(self, second: int) -> Iterator[Frame]:
        """What every device sends for one second, stamped from the story's start."""
        times = second + np.arange(RATE_HZ) / RATE_HZ

        def wave(device: str, signal: str, samples: Array) -> Frame:
            return Frame(device, signal, second, samples.round(4), RATE_HZ)

        def spot(device: str, signal: str, value: float) -> Frame:
            return Frame(device, signal, second, np.array([value], dtype=float), 1.0)

        off = _OFF_AT_S <= second < _STRANGER_AT_S or _RETURNED_AT_S <= second < _BACK_ON_AT_S
        stolen = _STRANGER_AT_S <= second < _RETURNED_AT_S
        heart, walker = self._stranger if stolen else self._resident
        yield wave(BAND, "ppg", unworn(times) if off else heart.ppg(times))
        yield wave(BAND, "accel", resting(times) if off else walker.accel(times))
        yield spot(BAND, "skin_temp", 24.0 if off else 28.6)
        yield wave(DRIVER, "ppg", self._driver.ppg(times))
        yield wave(DRIVER, "accel", resting(times, seed=3))
        for device, (heart, vitals) in self._casualties.items():
            yield wave(device, "ppg", heart.ppg(times))
            for signal, value in zip(
                ("respiration_rate", "spo2", "sbp"), vitals(second), strict=True
            ):
                yield spot(device, signal, round(value))
