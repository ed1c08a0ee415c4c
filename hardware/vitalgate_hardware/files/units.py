"""A signal's unit: as the user or the file states it, or from what a body can produce."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from vitalgate.api import Array
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.track import LONGEST_BEAT_S, VALUES, Reservoir, Track

STANDARD_GRAVITY = 9.80665

# Gravity gives an accelerometer's unit away: the median magnitude is near 1 g in any activity.
_GRAVITY_RANGE = (0.5, 3.0)
_OTHER_UNITS = {"m/s²": STANDARD_GRAVITY, "milli-g": 1000.0}
_STEADY_ROWS = 100  # A stride or two, over which movement averages out and gravity does not.
_MIN_STEADY_SHARE = 0.3
NO_GRAVITY = (
    "gravity is removed, or it is not acceleration; detectors need gravity, so export the total "
    "acceleration (Sensor Logger: TotalAcceleration.csv, or AccelerometerUncalibrated.csv on iOS)"
)


class Unit(NamedTuple):
    """A file's unit: `one` of it make one of the gateway's, counted from `zero`."""

    one: float
    zero: float = 0.0


_SECONDS = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e3,
    "us|usecs?|micros|microseconds?": 1e6,
    "ns|nanos|nanoseconds?": 1e9,
    "mins?|minutes?": 1 / 60,
    "h|hours?": 1 / 3600,
    "days?": 1 / 86_400,
}
# By the gateway's unit, the spellings of each unit that converts to it.
_UNITS: dict[str, dict[str, Unit]] = {
    "s": {names: Unit(one) for names, one in _SECONDS.items()},
    "ms": {names: Unit(one / 1000) for names, one in _SECONDS.items()},
    "g": {
        "gs?|gforce": Unit(1),
        "mg|millig": Unit(1000),
        "m/s2|m/s/s|m/sec2|ms2|mps2|mss": Unit(STANDARD_GRAVITY),
    },
    "mV": {"mv": Unit(1), "uv": Unit(1000), "v": Unit(0.001)},
    "/min": {"1?/min|[a-z]+/min|permin|br?pm|rpm|spm": Unit(1)},
    "%": {"%|pct|percent": Unit(1)},
    "°C": {"(?:deg(?:rees?)?)?(?:c|celsius)": Unit(1), "(?:deg)?(?:f|fahrenheit)": Unit(1.8, 32)},
    "mmHg": {"mmhg": Unit(1), "kpa": Unit(0.133322)},
    "mg/dL": {"mg/dl": Unit(1), "mmol/l": Unit(1 / 18.016)},
    "µS": {"us|microsiemens": Unit(1)},
    "m/s": {"m/s": Unit(1), "km/h|kph": Unit(3.6), "mph": Unit(2.236936)},
}
DATE_ORDERS = ("dmy", "mdy")


def unit_named(text: str, own_unit: str) -> Unit | None:
    """The unit that a file's text stands for, if it measures the same as `own_unit`."""
    spelling = _plain(text)
    if counts := re.fullmatch(r"1/([1-9]\d{0,8}(?:\.\d+)?)(.*)", spelling):  # Such as 1/64 g.
        whole = unit_named(counts[2], own_unit) if "/" not in counts[2][:2] else None
        return whole and Unit(whole.one * float(counts[1]), whole.zero)
    for spellings, unit in _UNITS.get(own_unit, {}).items():
        if re.fullmatch(spellings, spelling):
            return unit
    return Unit(1) if spelling and spelling == _plain(own_unit) else None


def is_unit(text: str) -> bool:
    return any(unit_named(text, own_unit) for own_unit in _UNITS)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:40].replace("º", "")).lower()
    return re.sub(r"[\s()^*°_'\u2212-]", "", text.replace("\N{GREEK SMALL LETTER MU}", "u"))


def asked_unit(job: ReadJob, name: str) -> str:
    """What `--units` gives for a signal or for "time", or nothing."""
    own_units = {"time": "s"} | {each.name: each.unit for each in job.signals.values()}
    asked = ""
    for item in job.hints.units:
        target, _, unit = (part.strip() for part in item.rpartition("="))
        if target and target not in own_units:
            raise job.error(f"--units: {target!r} is none of {', '.join(own_units)}")
        fitting = [
            each
            for each in ([target] if target else own_units)
            if unit_named(unit, own_units[each]) or (each == "time" and unit in DATE_ORDERS)
        ]
        if not fitting:
            examples = "accel=m/s2, accel=mg, accel=1/64g, time=ms, time=dmy, rr_ms=s or ecg=uV"
            raise job.error(f"--units: {item!r} is not understood; write it like {examples}")
        if name in (["time"] if "time" in fitting else fitting):
            asked = unit
    return asked


def steady_part(accel: Array) -> Array:
    """The length of the mean vector in each short stretch: gravity, if it is there."""
    size = min(len(accel), _STEADY_ROWS)
    stretches = accel[: len(accel) // size * size].reshape(-1, size, 3)
    lengths: Array = np.linalg.norm(stretches.mean(axis=1), axis=1)
    return lengths


def unit_of(job: ReadJob, track: Track) -> tuple[Unit, str]:
    """The unit, and its name. The name is empty for a signal that has none."""
    signal = track.signal
    asked = asked_unit(job, signal.name)
    name = asked or track.unit
    stated = unit_named(name, signal.unit)
    if signal.name == "accel":
        return _of_acceleration(job, track, stated, name, asked=bool(asked))
    if stated:
        return stated, name
    if name and signal.unit and signal.waveform:
        fix = f"if that is wrong, give --units {signal.name}=UNIT"
        job.warn(f"{track.source} is in {name[:40]!r}, and was read as {signal.unit}; {fix}")
    elif name and signal.unit:
        fix = f"if it is {signal.unit}, give --units {signal.name}={signal.unit}"
        raise job.error(f"{track.source} is in {name[:40]!r}, not a unit of {signal.name}; {fix}")
    if signal.name == "rr_ms":
        typical = _median(rows[:, VALUES] for rows in track.chunks())
        if 0 < typical < LONGEST_BEAT_S:
            job.warn("rr_ms looks like seconds, and was converted")
            return Unit(0.001), "s"
    return Unit(1), name or signal.unit


def _of_acceleration(
    job: ReadJob, track: Track, stated: Unit | None, name: str, *, asked: bool
) -> tuple[Unit, str]:
    unit, name = (stated, name) if stated else (Unit(1), "g")
    magnitude = _median(np.linalg.norm(accel, axis=1) for accel in _awake(track))
    steady = _median(steady_part(accel) for accel in _awake(track))
    weightless = magnitude / unit.one < _GRAVITY_RANGE[0] or steady < _MIN_STEADY_SHARE * magnitude
    if track.guessed and weightless:
        raise job.error(f"{track.source}: {NO_GRAVITY}")
    if (around := magnitude / unit.one) > _GRAVITY_RANGE[1]:
        fitting = [each for each, one_g in _OTHER_UNITS.items() if 0.8 <= around / one_g <= 2]
        if asked:
            job.warn(f"accel is around {around:.3g} g, not 1 g; check --units")
        elif fitting:
            job.warn(f"accel looks like {fitting[0]}, and was converted to g")
            unit, name = Unit(unit.one * _OTHER_UNITS[fitting[0]]), fitting[0]
        else:
            fix = "convert it to g, or give its unit, like --units accel=1/64g"
            raise job.error(f"accel is around {around:.3g}, which is not 1 g; {fix}")
    if weightless:
        job.warn(
            f"accel seems to lack gravity, which detectors need (only {steady / unit.one:.2g} g)"
        )
    return unit, name


def _awake(track: Track) -> Iterator[Array]:
    """Some loggers write zeros while they sleep, which say nothing of the unit."""
    for rows in track.chunks():
        if len(accel := rows[rows[:, VALUES].any(axis=1), VALUES]):
            yield accel


def _median(chunks: Iterable[Array]) -> float:
    sample = Reservoir()
    for values in chunks:
        sample.add(values.ravel())
    return sample.median() if len(sample) else 0.0
