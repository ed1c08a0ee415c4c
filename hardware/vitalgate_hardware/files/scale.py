"""Finds a track's unit: from the user, from the file, or from what a body can produce."""

from collections.abc import Iterable, Iterator

import numpy as np

from vitalgate.api import Array
from vitalgate_hardware.files.job import Job
from vitalgate_hardware.files.sample import Sample
from vitalgate_hardware.files.track import LONGEST_BEAT_S, VALUES, Track
from vitalgate_hardware.files.units import STANDARD_GRAVITY, Unit, asked_unit, unit_named

# Gravity gives an accelerometer's unit away: the median magnitude is near 1 g in any activity.
_GRAVITY_RANGE = (0.5, 3.0)
_OTHER_UNITS = {"m/s²": STANDARD_GRAVITY, "milli-g": 1000.0}
_STEADY_ROWS = 100  # A stride or two, over which movement averages out and gravity does not.
_MIN_STEADY_SHARE = 0.3
NO_GRAVITY = (
    "gravity is removed, or it is not acceleration; detectors need gravity, so export the total "
    "acceleration (Sensor Logger: TotalAcceleration.csv, or AccelerometerUncalibrated.csv on iOS)"
)


def steady_part(accel: Array) -> Array:
    """The length of the mean vector in each short stretch: gravity, if it is there."""
    size = min(len(accel), _STEADY_ROWS)
    stretches = accel[: len(accel) // size * size].reshape(-1, size, 3)
    lengths: Array = np.linalg.norm(stretches.mean(axis=1), axis=1)
    return lengths


def unit_of(job: Job, track: Track) -> tuple[Unit, str]:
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
    job: Job, track: Track, stated: Unit | None, name: str, *, asked: bool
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
    sample = Sample()
    for values in chunks:
        sample.add(values.ravel())
    return sample.median() if len(sample) else 0.0
