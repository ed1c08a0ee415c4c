"""Turns the batches of one recording on one phone into frames."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from vitalgate.api import Array, Frame
from vitalgate_hardware.phones.batch import Batch
from vitalgate_hardware.phones.conventions import Conventions, PhoneOptions
from vitalgate_hardware.phones.gravity import GravityJoin
from vitalgate_hardware.third_party_json.stamps import frame_at

_BREAK_S = 0.3  # More than the engine bridges, so no window mixes two sensors or conventions.
_STALE_S = 60.0  # A recording opens with the phone's last known position, however old.
_PATIENCE_S = 3.0
_MIN_RATE_HZ = 12.0
_INTERVALS = 5


class PhoneRecording:
    """The app fixes its sensors when a recording starts, so what was seen once stays on."""

    def __init__(self, device: str, options: PhoneOptions, *, authentic: bool) -> None:
        self._device = device
        self._authentic = authentic
        self._companion = options.role == "companion"
        self._conventions = Conventions(options)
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
