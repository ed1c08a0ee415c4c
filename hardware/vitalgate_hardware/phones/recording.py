"""Turns the batches of one recording on one phone into frames.

Frames follow Android's signs: face up, z is +1 g.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array, Frame, Settings
from vitalgate_hardware.phones.batch import Batch, in_order
from vitalgate_hardware.third_party_json import frame_at

G = 9.80665
_BETWEEN_G_AND_SI = 3.5
_CLEARLY_TILTED = 0.5
_SAME_MOMENT_S = 0.1
# The sensors that an iPhone gives in g unless standardised, and their columns that hold gravity.
_IN_G_ON_IOS = {"wristmotion": slice(4, 7), "accelerometeruncalibrated": slice(1, 4)}

_NONE = np.empty((0, 4))
_KEPT_S = 3.0
_KEPT_ROWS = 2048
_NEAR_S = 0.15  # Gravity turns slowly, but further off than this it would be a guess.

_BREAK_S = 0.3  # More than the engine bridges, so no window mixes two sensors or conventions.
_STALE_S = 60.0  # A recording opens with the phone's last known position, however old.
_PATIENCE_S = 3.0
_MIN_RATE_HZ = 12.0
_INTERVALS = 5


class PhoneOptions(Settings):
    """What the user says of one phone, in the config or in its push URL."""

    platform: Literal["ios", "android"] | None = None
    standardised: bool = False
    """The app's "Standardise Units & Frames" is on."""
    role: Literal["wearer", "companion"] = "wearer"


class PhoneConventions:
    """The units and signs of one recording, as far as they are known.

    The envelope names neither the platform nor the option, so the samples have the last word.
    """

    def __init__(self, options: PhoneOptions) -> None:
        self._options = options
        self._android = options.platform == "android"
        self._negated: bool | None = None
        self._one_g: dict[str, float] = {}

    def learn(self, batch: Batch) -> None:
        self._android |= batch.from_android and self._options.platform is None
        for sensor, columns in _IN_G_ON_IOS.items():
            if sensor in batch.tables and sensor not in self._one_g:
                size = np.median(np.linalg.norm(batch.tables[sensor][:, columns], axis=1))
                if size > 0.5:  # A sensor that is starting up sends zeros.
                    self._one_g[sensor] = G if size > _BETWEEN_G_AND_SI else 1.0
        if self._negated is None and {"gravity", "orientation"} <= batch.tables.keys():
            self._negated = _is_negated(batch.tables["gravity"], batch.tables["orientation"])

    def scale(self, sensor: str) -> float:
        """What to multiply a motion sensor's values by."""
        one_g = self._one_g.get(sensor, G)
        if sensor == "wristmotion":  # An Apple Watch's values in g have not been standardised.
            return (-1 if one_g == 1 and not self._android else 1) / one_g
        return (-1 if self._phone_is_negated() else 1) / one_g

    def _phone_is_negated(self) -> bool:
        if self._negated is not None:
            return self._negated
        if "accelerometeruncalibrated" in self._one_g:
            return self._one_g["accelerometeruncalibrated"] == 1
        return not (self._android or self._options.standardised)


def _is_negated(gravity: Array, orientation: Array) -> bool | None:
    """Compares gravity's z with how far the screen faces up, which is alike on both platforms."""
    t, qx, qy = orientation[-1]
    nearest = gravity[np.argmin(abs(gravity[:, 0] - t))]
    facing_up, z = 1 - 2 * (qx**2 + qy**2), nearest[3] / G
    agree = abs(nearest[0] - t) < _SAME_MOMENT_S and abs(abs(z) - abs(facing_up)) < 0.1
    return bool(z * facing_up < 0) if agree and abs(facing_up) > _CLEARLY_TILTED else None


class GravityJoin:
    """A join that adds gravity back to the app's `accelerometer`, which comes without it.

    The two sensors have their own stamps, and a batch may end between a sample and its mate.
    """

    def __init__(self) -> None:
        self._gravity = self._waiting = _NONE

    def add(self, linear: Array | None, gravity: Array | None) -> Array:
        """The rows (time, x, y, z) that are now whole."""
        linear, self._waiting = _extended(self._waiting, linear)
        gravity, self._gravity = _extended(self._gravity, gravity)
        if not len(gravity):
            return _NONE
        known = gravity[:, 0]
        self._waiting = self._waiting[self._waiting[:, 0] > known[-1]]
        linear = linear[linear[:, 0] <= known[-1]]
        times = linear[:, 0]
        after = np.searchsorted(known, times)
        apart_s = np.minimum(known[after] - times, abs(times - known[np.maximum(after - 1, 0)]))
        pull = np.column_stack([np.interp(times, known, axis) for axis in gravity[:, 1:].T])
        near: NDArray[np.bool_] = apart_s <= _NEAR_S
        return np.column_stack([times, linear[:, 1:] + pull])[near]


def _extended(kept: Array, new: Array | None) -> tuple[Array, Array]:
    """All the rows, and those to keep. Any later than the new ones are from before a clock step."""
    if new is None:
        return kept, kept
    rows = in_order(kept[kept[:, 0] < new[-1, 0]], new)
    return rows, rows[rows[:, 0] > new[-1, 0] - _KEPT_S][-_KEPT_ROWS:].copy()


class PhoneRecording:
    """One recording on one phone, which turns its batches into frames.

    The app fixes its sensors when a recording starts, so what was seen once stays on.
    """

    def __init__(self, device: str, options: PhoneOptions, *, authentic: bool) -> None:
        self._device = device
        self._authentic = authentic
        self._companion = options.role == "companion"
        self._conventions = PhoneConventions(options)
        self._join = GravityJoin()
        self._spans: dict[str, tuple[float, float]] = {}
        """Each sensor's first and latest time."""
        self._recent: dict[str, deque[float]] = {}
        self._feeds: dict[str, tuple[str, float]] = {}
        """The sensor and scale behind each waveform."""
        self._sent_until: dict[str, float] = {}
        self._resume_at: dict[str, float] = {}

    def frames(self, batch: Batch) -> list[Frame]:
        self._conventions.learn(batch)
        for sensor, table in batch.tables.items():
            first = self._spans[sensor][0] if sensor in self._spans else table[0, 0]
            self._spans[sensor] = first, table[-1, 0]
            recent = self._recent.setdefault(sensor, deque(maxlen=_INTERVALS + 1))
            recent.extend(table[-_INTERVALS - 1 :, 0])
        return [
            frame_at(self._device, signal, times, samples, authentic=self._authentic)
            for signal, times, samples in (*self._motion(batch), *self._spots(batch))
            if len(times)
        ]

    def advice(self) -> str | None:
        """What to change on the phone."""
        for sensor in self._sensors().values():
            intervals_s = np.diff(self._recent[sensor])
            if len(intervals_s) == _INTERVALS and intervals_s.min() > 1 / _MIN_RATE_HZ:
                rate = f"{1 / np.median(intervals_s):.2g} Hz"
                return f"Motion comes at {rate}, too slowly. Set the sampling frequency to 50 Hz."
        if self._phone_sensor() is None:
            if self._has_lasted("accelerometer"):
                return "Switch on Gravity too: the Accelerometer sensor leaves gravity out."
            if self._has_lasted("gravity"):
                return "Switch on Accelerometer too: Gravity alone shows no steps."
        return None

    def _has_lasted(self, sensor: str) -> bool:
        first, latest = self._spans.get(sensor, (0.0, 0.0))
        return latest - first > _PATIENCE_S

    def _phone_sensor(self) -> str | None:
        seen = self._spans
        if "totalacceleration" in seen:
            return "totalacceleration"
        if "accelerometer" in seen and "gravity" in seen:
            return "accelerometer"
        return "accelerometeruncalibrated" if "accelerometeruncalibrated" in seen else None

    def _sensors(self) -> dict[str, str]:
        """The sensor for each waveform. Beside a band or a watch, the phone is the companion."""
        watch = "wristmotion" in self._spans and not self._companion
        sensors = {"accel": "wristmotion"} if watch else {}
        if phone := self._phone_sensor():
            sensors["phone_accel" if watch or self._companion else "accel"] = phone
        return sensors

    def _motion(self, batch: Batch) -> Iterator[tuple[str, Array, Array]]:
        tables = dict(batch.tables)
        if "totalacceleration" not in self._spans:
            parts = tables.get("accelerometer"), tables.get("gravity")
            tables["accelerometer"] = self._join.add(*parts)
        if (wrist := tables.get("wristmotion")) is not None:
            tables["wristmotion"] = np.column_stack([wrist[:, 0], wrist[:, 1:4] + wrist[:, 4:]])
        for signal, sensor in self._sensors().items():
            feed = sensor, self._conventions.scale(sensor)
            if self._feeds.get(signal) != feed:
                self._resume_at[signal] = self._sent_until.get(signal, -math.inf) + _BREAK_S
            self._feeds[signal] = feed
            if (table := tables.get(sensor)) is not None:
                early_s = self._resume_at[signal] - table[:, 0]
                if len(table := table[(early_s < 0) | (early_s > _STALE_S)]):
                    self._sent_until[signal] = table[-1, 0]
                    yield signal, table[:, 0], table[:, 1:] * feed[1]

    def _spots(self, batch: Batch) -> Iterator[tuple[str, Array, Array]]:
        newest = max((table[-1, 0] for table in batch.tables.values()), default=0.0)
        if (pulse := batch.tables.get("heartrate")) is not None:
            pulse = pulse[pulse[:, 1] > 0]  # A watch that is off the wrist sends 0.
            yield "hr", pulse[:, 0], pulse[:, 1]
        locator = "location" if "location" in self._spans else "watchlocation"
        # The app marks what it does not know with a negative number.
        if (fixes := batch.tables.get(locator)) is not None:
            fixes = fixes[(fixes[:, 3] >= 0) & (fixes[:, 0] > newest - _STALE_S)]
            yield "position", fixes[:, 0], fixes[:, 1:4]
            fixes = fixes[fixes[:, 4] >= 0]
            yield "speed", fixes[:, 0], fixes[:, 4]
        if (charge := batch.tables.get("battery")) is not None:
            charge = charge[(charge[:, 1] >= 0) & (charge[:, 1] <= 1)]
            yield "battery", charge[:, 0], 100 * charge[:, 1]
