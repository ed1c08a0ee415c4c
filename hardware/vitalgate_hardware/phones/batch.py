"""The Sensor Logger app's messages: a table for each sensor in one, and the order of several."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from vitalgate.api import Array
from vitalgate_hardware.third_party_json import number, parse_json

MAX_BYTES = 1 << 20
_YEAR_2100_NS = 4_102_444_800e9
_MAX_VALUE = 1e6
_MAX_SPREAD_S = 300.0

_XYZ = ("x", "y", "z")
_PLACE = ("latitude", "longitude", "horizontalAccuracy", "speed")
# By push name, less its spaces: the app writes "totalacceleration" but "wrist motion".
_COLUMNS = {
    "accelerometer": _XYZ,
    "gravity": _XYZ,
    "totalacceleration": _XYZ,
    "accelerometeruncalibrated": _XYZ,
    "wristmotion": tuple(part + axis for part in ("acceleration", "gravity") for axis in "XYZ"),
    "orientation": ("qx", "qy"),
    "heartrate": ("bpm",),
    "location": _PLACE,
    "watchlocation": _PLACE,
    "battery": ("batteryLevel",),
}
_WHEN_ABSENT = {"horizontalAccuracy": 0.0, "speed": -1.0}

WAIT_S = 1.5  # Under the 2 s of lag at which the engine would suspect the phone's clock.
_MAX_HELD = 16


class _Envelope(msgspec.Struct, rename="camel"):
    payload: list[dict[str, Any]]
    message_id: int | None = None
    session_id: str = ""
    device_id: str = ""


@dataclass(frozen=True, eq=False)
class Batch:
    """One message of the Sensor Logger app, as a table for each sensor that is of use."""

    device: str
    session: str
    index: int | None
    tables: dict[str, Array]
    """Rows in order of time: Unix seconds, then the sensor's columns as the phone sent them."""
    from_android: bool
    """It holds something that no iPhone sends."""
    unreadable: int
    """How many readings of useful sensors lacked a time or a value."""
    is_test: bool
    """It comes from the button in the app's settings."""


def in_order(*tables: Array) -> Array:
    """The tables' rows by time, each time once."""
    rows = np.concatenate(tables)
    return rows[np.unique(rows[:, 0], return_index=True)[1]]


def read_batch(text: bytes) -> Batch:
    """Raises `RefusedError` if it is not Sensor Logger's. A bad reading costs only itself."""
    envelope = parse_json(text, _Envelope, MAX_BYTES)
    rows: defaultdict[str, list[list[float | None]]] = defaultdict(list)
    from_android = False
    for entry in envelope.payload:
        name = entry.get("name")
        sensor = re.sub(r"[ _-]", "", name[:64].lower()) if isinstance(name, str) else ""
        if sensor in _COLUMNS:
            rows[sensor].append(_row(entry, _COLUMNS[sensor]))
            from_android |= sensor == "totalacceleration"
            from_android |= sensor in ("accelerometer", "gravity") and "accuracy" in entry

    tables, unreadable = {}, 0
    for sensor, listed in rows.items():
        table = np.array(listed, dtype=float)
        table = table[np.isfinite(table).all(axis=1) & (table[:, 0] > 0)]
        if len(table):  # One wild stamp must not get its whole frame refused.
            table = table[abs(table[:, 0] - np.sort(table[:, 0])[len(table) // 2]) <= _MAX_SPREAD_S]
            tables[sensor] = in_order(table)
        unreadable += len(listed) - len(table)
    return Batch(
        device=envelope.device_id,
        session=envelope.session_id[:64],
        index=envelope.message_id,
        tables=tables,
        from_android=from_android,
        unreadable=unreadable,
        is_test=any(entry.get("name") == "test" for entry in envelope.payload[:1]),
    )


def _row(entry: dict[str, Any], columns: tuple[str, ...]) -> list[float | None]:
    values = entry["values"] if isinstance(entry.get("values"), dict) else entry
    time_ns = number(entry.get("time"), _YEAR_2100_NS)
    row = [None if time_ns is None else time_ns / 1e9]
    for column in columns:
        value = number(values.get(column), _MAX_VALUE)
        row.append(_WHEN_ABSENT.get(column) if value is None else value)
    return row


class BatchOrder:
    """A buffer that puts batches back in order. Each is its own request, so one can overtake."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._held: dict[int, tuple[float, Batch]] = {}

    def add(self, batch: Batch, now: float) -> Iterator[Batch]:
        """Whatever is ready. A late or repeated batch passes, for the engine to count."""
        if batch.index is None or (self._next is not None and batch.index < self._next):
            yield batch
        else:
            self._held.setdefault(batch.index, (now, batch))
        yield from self.ready(now)

    def ready(self, now: float) -> Iterator[Batch]:
        while self._held:
            index = min(self._held)
            waited_s = now - min(since for since, _ in self._held.values())
            if (
                self._next not in (None, index)
                and waited_s < WAIT_S
                and len(self._held) < _MAX_HELD
            ):
                return
            self._next = index + 1
            yield self._held.pop(index)[1]
