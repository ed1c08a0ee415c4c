"""Decides which columns make up each signal: by their names, `--columns` or their values."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from vitalgate.api import Array, Signal, VitalgateError
from vitalgate_hardware.files.cells import is_bare_date, is_stamp
from vitalgate_hardware.files.job import ReadJob, channels_of
from vitalgate_hardware.files.layout import FileColumn, Layout, own_names
from vitalgate_hardware.files.names import ColumnName, parse_name
from vitalgate_hardware.files.track import LONGEST_BEAT_S, Track
from vitalgate_hardware.files.units import NO_GRAVITY, steady_part

COUNTS = "it holds activity counts per epoch, not acceleration; export the raw data instead"
_MAX_BPM = 350
_ENOUGH_ROWS = 50
_SHORTEST_BEAT_MS = 200
# Apps use these words for all sorts of things, and a file is seldom recorded for their sake.
_INCIDENTAL = {
    "battery",
    "cadence",
    "contact",
    "dbp",
    "eda",
    "glucose",
    "light",
    "position",
    "rssi",
    "speed",
    "uv",
}
_OTHER_SENSOR = re.compile("(?!.*acc).*(?:gyro|magn|gravity)")
_WITHOUT_GRAVITY = ("linear", "lin", "user")

_SKIPPED = ("", "-", "_", "skip", "ignore")

_MIN_LIGHT_COUNTS = 2000
_LEAD_AND_UNIT = re.compile(r"(?is)\b(?:lead|e[ck]g)\b.*\bunits?\W+([uµm]V)\b")


@dataclass(eq=False)
class SignalColumns:
    """The columns that make up one signal, and the track that they are read into."""

    track: Track
    channels: list[list[FileColumn]]
    """Each channel is the sum of its columns."""
    spare: bool = False
    """The file was made for another signal, so no fault in this one may refuse it."""


def choose_columns(job: ReadJob, columns: list[FileColumn]) -> list[SignalColumns]:
    _rename_by_values(job, columns)
    named: defaultdict[str, list[FileColumn]] = defaultdict(list)
    for column in sorted(columns, key=lambda column: not column.name.exact):
        named[column.name.meaning].append(column)
    by_own_name = {
        signal.name
        for signal in job.signals.values()
        if any(column.name.exact for name in channels_of(signal) for column in named[name])
    } - _INCIDENTAL
    choices = []
    for signal in job.signals.values():
        spare = bool(by_own_name) and signal.name not in by_own_name
        try:
            choice = _choice(job, signal, named)
        except VitalgateError as error:
            if not spare:
                raise
            job.leave_out(signal.name, error)
            continue
        if choice:
            choice.spare = spare
            choice.track.optional |= spare
            choices.append(choice)
    return choices


def _rename_by_values(job: ReadJob, columns: list[FileColumn]) -> None:
    """Some names are used for two things, which their values tell apart."""
    meanings = {column.name.meaning for column in columns}
    labels = {column.label.lower() for column in columns}
    for column in columns:
        name, label = column.name, column.label.lower()
        if name.group == "asked" or name.meaning not in ("hr", "rr_ms", "ppg_red", "ppg_green"):
            continue
        known = column.known
        if label in ("r", "g") and not {"r", "g"} <= labels and "ppg_ir" not in meanings:
            column.name = ColumnName("")
        elif name.meaning == "hr" and len(known) >= _ENOUGH_ROWS and meanings <= {"hr", "time", ""}:
            if np.median(known) > _MAX_BPM or np.percentile(known, 25) < -1:
                job.warn(f"{column.label} is no heart rate, so it was read as a pulse wave (ppg)")
                column.name = ColumnName("ppg")
        elif name.meaning == "rr_ms" and not name.exact and len(known):
            too_long_or_short = LONGEST_BEAT_S <= np.median(known) < _SHORTEST_BEAT_MS
            if too_long_or_short:
                column.name = ColumnName("respiration_rate" if label.startswith("rr") else "")


def _choice(
    job: ReadJob, signal: Signal, named: defaultdict[str, list[FileColumn]]
) -> SignalColumns | None:
    wanted = channels_of(signal)
    if signal.name == "ppg" and named["channel"] and named["ambient"] and not named["ppg"]:
        return _made(signal, [named["channel"]])  # One sensor's several diodes.
    if not any(named[name] for name in wanted):
        return None
    found = [[column for column in named[name] if column.name.exact] for name in wanted]
    if not any(found):
        if signal.name == "accel":
            return _acceleration(job, named)
        found = [named[name] for name in wanted]
    first = next(columns[0] for columns in found if columns)
    problem = None
    if not all(found):
        problem = f"the column {wanted[[bool(each) for each in found].index(False)]} is missing"
    elif twice := [each for each in found if len(each) > 1 and each[0].name.exact]:
        problem = f"the column {twice[0][0].label!r} appears twice; pick one with --columns"
    elif any(first.cells) and not len(first.known) and not first.name.exact:
        job.warn(f"{first.label} is not used, as it does not begin with numbers")
        return None
    if signal.name in _INCIDENTAL and (problem or (any(first.cells) and not len(first.known))):
        return None
    if problem:
        raise job.error(problem)
    if len(found[0]) > 1:
        job.warn(f"{signal.name} is read from {first.label}; pick another with --columns")
    choice = _made(signal, [columns[:1] for columns in found])
    choice.track.optional = signal.name in _INCIDENTAL or not (first.name.exact or signal.waveform)
    return choice


def _made(signal: Signal, channels: list[list[FileColumn]]) -> SignalColumns:
    source = ", ".join(" + ".join(column.label for column in each) for each in channels)
    return SignalColumns(Track(signal, source, channels[0][0].name.unit), channels)


def _acceleration(job: ReadJob, named: defaultdict[str, list[FileColumn]]) -> SignalColumns | None:
    """A file may have several sets of axes. The best has gravity in it."""
    triples, gravity = _triples(named, "accel"), _triples(named, "gravity")
    if not triples:
        return None
    ranked = sorted(triples, key=lambda each: (not _has_gravity(each), _rank(each[0].name.group)))
    best, group = ranked[0], ranked[0][0].name.group
    values = _first_values(best)
    if group == "axis" and (values >= 0).all() and not (values % 1).any():
        raise job.error(COUNTS)
    channels = [[column] for column in best]
    if gravity and not _has_gravity(best):
        channels = [list(pair) for pair in zip(best, gravity[0], strict=True)]
    elif group.startswith(_WITHOUT_GRAVITY) and not _has_gravity(best):
        raise job.error(f"{best[0].label}: {NO_GRAVITY}")
    elif not group and _OTHER_SENSOR.match(job.path.stem.lower()):
        fix = "if x, y and z are acceleration, say so with --columns"
        raise job.error(f"its name says that it is from another sensor; {fix}")
    choice = _made(job.signals["accel"], channels)
    choice.track.guessed = True
    return choice


def _triples(named: defaultdict[str, list[FileColumn]], kind: str) -> list[tuple[FileColumn, ...]]:
    triples: list[tuple[FileColumn, ...]] = []
    for group in dict.fromkeys(column.name.group for column in named[f"{kind}_x"]):
        axes = [[c for c in named[f"{kind}_{axis}"] if c.name.group == group] for axis in "xyz"]
        triples += zip(*axes, strict=False)
    return triples


def _first_values(triple: tuple[FileColumn, ...]) -> Array:
    values = np.column_stack([column.values for column in triple])
    whole: Array = values[np.isfinite(values).all(axis=1)]
    return whole


def _has_gravity(triple: tuple[FileColumn, ...]) -> bool:
    """Whether the axes hold a steady pull that is 1 g in some unit."""
    values = _first_values(triple)
    steady = float(np.median(steady_part(values))) if len(values) else 0.0
    whole = float(np.median(np.linalg.norm(values, axis=1))) if len(values) else 0.0
    return steady > 0.5 * whole and any(0.7 < steady / one < 1.3 for one in (1, 9.81, 1000))


def _rank(group: str) -> tuple[bool, bool, bool]:
    """Lowest first. A wide-range (WR) accelerometer does not clip in a fall."""
    return group.startswith(_WITHOUT_GRAVITY), group in ("", "a"), "wr" not in group.split()


def apply_column_hints(job: ReadJob, columns: list[FileColumn]) -> None:
    items = [item.strip() for item in job.hints.columns]
    if any("=" in item for item in items):
        _by_pairs(job, columns, items)
        return
    picked = [_column(columns, item) for item in items if not item.isdigit()]
    in_place = [column and column.index for column in picked] == list(range(len(items)))
    if len(picked) == len(items) and all(picked) and not in_place:
        for column in columns:  # They are the file's own names: use these, and the time.
            if column not in picked and column.name.meaning != "time":
                column.name = ColumnName("")
        return
    if len(items) > len(columns):
        raise job.error(f"--columns names {len(items)} columns, but there are {len(columns)}")
    for column, item in zip(columns, items + [""] * len(columns), strict=False):
        name = ColumnName("") if item.lower() in _SKIPPED else _meant(job, item, column)
        if item.lower() not in _SKIPPED and not name.meaning:
            job.warn(f"--columns: {item!r} is not a known signal, so {column.label} is not used")
        column.name = name


def _by_pairs(job: ReadJob, columns: list[FileColumn], items: list[str]) -> None:
    asked: dict[FileColumn, ColumnName] = {}
    for item in items:
        left, _, right = (part.strip() for part in item.partition("="))
        for target, label in ((left, right), (right, left)):
            column = _column(columns, label)
            if column and (name := _meant(job, target, column)).meaning:
                asked[column] = name
                break
        else:
            found = ", ".join(column.label for column in columns[:20])
            form = "write SIGNAL=COLUMN, like ppg=2 or accel_x=ax"
            raise job.error(f"--columns: {item!r} does not fit the columns {found}; {form}")
    taken = {name.meaning for name in asked.values()}
    for column in columns:
        column.name = asked.get(
            column, ColumnName("") if column.name.meaning in taken else column.name
        )


def _meant(job: ReadJob, target: str, column: FileColumn) -> ColumnName:
    name = parse_name(target, own_names(job))
    return ColumnName(name.meaning, name.unit or column.name.unit, exact=True, group="asked")


def _column(columns: list[FileColumn], label: str) -> FileColumn | None:
    """By its name in the file, with or without its unit, or by its number."""
    for column in columns:
        written = column.label.lower()
        bare = written.partition("(")[0].partition("[")[0].strip()
        if label and label.lower() in (written, bare, str(column.index + 1)):
            return column
    return None


def name_by_shape(job: ReadJob, layout: Layout) -> None:
    """A clock comes first, if there is one. Then come light levels, three axes or one wave."""
    columns, unit = layout.columns, ""
    rest = list(columns)
    if is_bare_date(rest[0].cells[0]) and len(rest) > 1 and is_stamp(rest[1].cells[0]):
        rest.pop(0).name = ColumnName("time")
    if len(rest) > 1 and (is_stamp(rest[0].cells[0]) or _only_rises(rest[0])):
        rest.pop(0).name = ColumnName("time")
    rest = [column for column in rest if len(column.known)]
    lit = [np.median(column.known) > _MIN_LIGHT_COUNTS for column in rest]
    if lit[:2] == [True, True] and lit[2:3] != [True]:
        meanings = ["ppg_red", "ppg_ir"]
    elif len(rest) >= 3:
        meanings = ["accel_x", "accel_y", "accel_z"]
    elif len(rest) == 1 and (lead := _LEAD_AND_UNIT.search(layout.title)):
        meanings, unit = ["ecg"], lead[1]
    elif len(rest) == 1:
        meanings = ["ppg"]
    else:
        return
    for column, meaning in zip(rest, meanings, strict=False):
        column.name = ColumnName(meaning, unit, exact=True)
    taken = ",".join(column.name.meaning or "-" for column in columns).rstrip(",-")
    job.warn(f"the columns have no names, and were read as --columns {taken}")


def _only_rises(column: FileColumn) -> bool:
    steps = np.diff(column.known)
    return bool(len(steps) > 1 and (steps > 0).sum() > 10 * (steps < 0).sum())
