"""Any device's JSON over MQTT, mapped onto signals in the config. See docs/mqtt.md."""

import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import Field, model_validator

from vitalgate.api import (
    Array,
    Bus,
    Config,
    Frame,
    Inlet,
    Message,
    RefusedError,
    Settings,
    Source,
    hookimpl,
)
from vitalgate_hardware.third_party_json import (
    ArrivalTimes,
    DeviceId,
    check_topic_filter,
    check_unsigned_allowed,
    frame_at,
    listen_to_all,
    number,
    parse_json,
    safe_id,
)

DEVICE_LEVEL = "{device}"
_MAX_VALUE = 1e20  # Room for Unix nanoseconds.
_THREE_CHANNELS = ("accel", "phone_accel", "position")
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LATEST_UNIX_S = 1e10

# For each signal, the factor from each unit to its own, which comes first.
_ACCELERATION = {"g": 1.0, "mg": 1e-3, "m/s2": 1 / 9.80665}
_TEMPERATURE = {"C": 1.0, "F": 5 / 9, "K": 1.0}
_PER_MINUTE = {"/min": 1.0, "bpm": 1.0, "Hz": 60.0}
_SHARE = {"%": 1.0, "fraction": 100.0}
_PRESSURE = {"mmHg": 1.0, "kPa": 7.50062}
_UNITS: dict[str, dict[str, float]] = {
    **dict.fromkeys(("accel", "phone_accel"), _ACCELERATION),
    **dict.fromkeys(("body_temp", "skin_temp"), _TEMPERATURE),
    **dict.fromkeys(("hr", "respiration_rate", "cadence"), _PER_MINUTE),
    **dict.fromkeys(("spo2", "battery"), _SHARE),
    **dict.fromkeys(("sbp", "dbp"), _PRESSURE),
    "rr_ms": {"ms": 1.0, "s": 1000.0},
    "ecg": {"mV": 1.0, "uV": 1e-3, "V": 1000.0},
    "eda": {"uS": 1.0, "nS": 1e-3},
    "glucose": {"mg/dL": 1.0, "mmol/L": 18.016},
    "speed": {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600},
    "rssi": {"dBm": 1.0},
}
_AT_FREEZING = {"F": 32.0, "K": 273.15}
_PLAIN = str.maketrans({"°": None, "^": None, "²": "2", "\u00b5": "u", "\u03bc": "u"})

FieldPath = Annotated[str, Field(max_length=200)]
Factor = Annotated[float, Field(ge=-1e12, le=1e12)]

MAX_BYTES = 256 * 1024


class MappingRule(Settings):
    """One rule of `[plugins.mapped]`: where a signal lies in a device's JSON, and in what unit."""

    topic: str
    device: DeviceId | None = None
    signal: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")]
    field: FieldPath | Annotated[list[FieldPath], Field(min_length=2, max_length=16)] = ""
    """Keys and list indices joined by dots, or such a path per channel. Empty is the message."""
    scale: Factor = 1.0
    offset: Factor = 0.0
    unit: str | None = None
    """Of `value * scale + offset`."""
    time: FieldPath | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    rate_hz: Annotated[float, Field(ge=0.001, le=2000)] | None = None

    @property
    def filter(self) -> str:
        return self.topic.replace(DEVICE_LEVEL, "+")

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_topic_filter(self.filter)
        if self.topic.count(DEVICE_LEVEL) + (self.device is not None) != 1:
            raise ValueError("name the device once: with device, or {device} as a level of topic")
        units = _UNITS.get(self.signal, {})
        if self.unit is not None and self.unit.translate(_PLAIN) not in units:
            fix = f"use {', '.join(units)}" if units else "use scale and offset"
            raise ValueError(f"unit: not a unit of {self.signal}; {fix}")
        if self.time_unit and self.time is None:
            raise ValueError("time_unit needs time, the path of the field that holds it")
        return self

    def samples(self, document: Any) -> Array | None:
        """In the signal's own unit, or None for null. Raises `KeyError` if the field is absent."""
        paths = [self.field] if isinstance(self.field, str) else self.field
        found = [_follow(document, path) for path in paths]
        if None in found or [] in found:
            return None
        values = _array(found, _number, self.signal)
        if not values.size:
            return None
        if len(paths) > 1:
            values = values.reshape(len(paths), -1).T
        else:
            one_sample = values.ndim <= 1 + (self.signal in _THREE_CHANNELS)
            values = values if one_sample else values[0]
        if self.signal == "rr_ms" and values.ndim > 1:
            raise RefusedError("shape", "each sample of rr_ms must be one number")
        values = values * self.scale + self.offset
        if self.signal == "position" and values.shape[1:] == (2,):
            values = np.pad(values, ((0, 0), (0, 1)))  # An accuracy of 0 is unknown.
        if self.unit is None:
            return values
        unit = self.unit.translate(_PLAIN)
        return (values - _AT_FREEZING.get(unit, 0.0)) * _UNITS[self.signal][unit]

    def times(self, document: Any) -> Array | None:
        """Seconds on the device's clock: of the first sample, or of each."""
        if self.time is None:
            return None
        try:
            return _array([_follow(document, self.time)], self._seconds, "time").ravel()
        except KeyError:
            raise RefusedError("time", f"the message has no field {self.time!r}") from None

    def _seconds(self, value: Any) -> float:
        try:
            count = _number(value)
        except ValueError:
            return datetime.fromisoformat(value).timestamp()
        if self.time_unit:
            return count * _SECONDS[self.time_unit]
        return next((count * s for s in _SECONDS.values() if count * s < _LATEST_UNIX_S), count)


def _follow(node: Any, path: str) -> Any:
    """A key that meets a list is looked up in each of its items."""
    if not path:
        return node
    step, _, rest = path.partition(".")
    if isinstance(node, dict):
        return node[path] if path in node else _follow(node[step], rest)
    if isinstance(node, list):
        if not (step.isascii() and step.isdigit()):
            return [_follow(item if isinstance(item, dict) else None, path) for item in node]
        if int(step) < len(node):
            return _follow(node[int(step)], rest)
    raise KeyError(step)


def _number(value: Any) -> float:
    """Devices also send numbers as text, and states as true or false."""
    found = number(float(value) if isinstance(value, str | bool) else value, _MAX_VALUE)
    if found is None:
        raise ValueError("not a number")
    return found


def _array(found: list[Any], convert: Callable[[Any], float], name: str) -> Array:
    def converted(node: Any, depth: int) -> Any:
        if isinstance(node, list) and depth:
            return [converted(item, depth - 1) for item in node]
        return convert(node)

    try:
        return np.array(converted(found, 3), dtype=float)
    except (ValueError, TypeError, OverflowError):
        wanted = "Unix time or an ISO 8601 date" if name == "time" else "a number"
        raise RefusedError("shape", f"{name} must be {wanted}, or even lists of them") from None


class MappedSettings(Settings):
    """The table `[plugins.mapped]`."""

    rules: Annotated[list[MappingRule], Field(max_length=500)] = []


class _Mapper:
    def __init__(self, rules: list[MappingRule], clock: Callable[[], float]) -> None:
        self._rules = rules
        self._clock = clock
        self._stamps = ArrivalTimes()
        self._matched: set[int] = set()

    async def run(self, inlet: Inlet, bus: Bus) -> None:
        by_filter: dict[str, list[int]] = {}
        for index, rule in enumerate(self._rules):
            by_filter.setdefault(rule.filter, []).append(index)
        takers = {topic: partial(self._take, inlet, each) for topic, each in by_filter.items()}
        await listen_to_all(bus, takers)

    def _take(self, inlet: Inlet, indices: list[int], message: Message) -> None:
        try:
            document = parse_json(message.payload, cast(type[Any], Any), MAX_BYTES)
        except RefusedError as error:
            inlet.refuse(message.topic, error)
            return
        for index in indices:
            rule, device = self._rules[index], message.topic
            try:
                device = rule.device or safe_id(
                    message.topic.split("/")[rule.topic.split("/").index(DEVICE_LEVEL)]
                )
                check_unsigned_allowed(inlet, device, retained=message.retained)
                if (samples := self._samples(index, document)) is not None:
                    inlet.frame(self._frame(rule, device, samples, rule.times(document)))
            except RefusedError as error:
                inlet.refuse(device, error)

    def _samples(self, index: int, document: Any) -> Array | None:
        rule = self._rules[index]
        try:
            samples = rule.samples(document)
        except KeyError:
            # Devices leave out what has not changed. A field that never came is likely misspelt.
            if index in self._matched:
                return None
            raise RefusedError("field", f"the message has no field {rule.field!r}") from None
        self._matched.add(index)
        return samples

    def _frame(self, rule: MappingRule, device: str, samples: Array, times: Array | None) -> Frame:
        count, signal = len(samples), rule.signal
        if times is not None and len(times) == count and (count > 1 or not rule.rate_hz):
            return frame_at(device, signal, times, samples)
        if times is not None and len(times) != 1:
            raise RefusedError("time", f"there are {len(times)} times for {count} samples")
        if count > 1 and not rule.rate_hz and signal != "rr_ms":
            raise RefusedError("rate", f"a list of {signal} needs rate_hz, or a time for each")
        if times is not None:
            return Frame(device, signal, float(times[0]), samples, rule.rate_hz)
        # The last sample is taken to be as new as its message.
        length_s = Frame(device, signal, 0.0, samples, rule.rate_hz).times()[-1]
        span_s = count / rule.rate_hz if rule.rate_hz else 0.0
        t = self._stamps.stamp(device, signal, self._clock() - float(length_s), span_s)
        lone = count == 1 and not rule.rate_hz and signal != "rr_ms"
        return Frame(device, signal, t, samples, rule.rate_hz, np.zeros(1) if lone else None)


def mapped(settings: MappedSettings, clock: Callable[[], float] = time.time) -> Source:
    return Source(name="mapped", run=_Mapper(settings.rules, clock).run)


@hookimpl
def vitalgate_sources(config: Config) -> list[Source]:
    settings = config.settings("mapped", MappedSettings)
    return [mapped(settings)] if settings.rules else []
