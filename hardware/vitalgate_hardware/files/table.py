"""A table with a row for each moment and a column for each signal or axis."""

import re
from collections.abc import Sequence

import numpy as np

from vitalgate.api import Array, Recording, VitalgateError
from vitalgate_hardware.files.assembly import assemble
from vitalgate_hardware.files.cells import MAX_VALUE, BadCellError, numbers
from vitalgate_hardware.files.columns import (
    COUNTS,
    SignalColumns,
    apply_column_hints,
    choose_columns,
    name_by_shape,
)
from vitalgate_hardware.files.empatica import empatica_layout
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.layout import FileColumn, Layout, Sheet, data_blocks, find_layout
from vitalgate_hardware.files.time_column import TimeColumn, time_columns

_NUMBER = r"(\d{1,6}(?:[.,]\d+)?)"
_STATED_RATES = (
    rf"(?:sampl\w+[ _]?(?:rate|freq\w*)|measurement frequency|\bfs\b)(?:\W+hz)?\W+{_NUMBER}",
    rf"(?:\bat|rate\W*|frequency\W*) {_NUMBER} ?hz",
)
_EPOCHS = re.compile(r"epoch period[^\n]*?\d\d?:\d\d:\d\d(?<!0:00:00)")


def read_table(job: ReadJob, sheet: Sheet) -> Recording:
    special = empatica_layout(job, sheet)
    layout, stated_hz = special or (find_layout(job, sheet), None)
    if _EPOCHS.search(layout.title.lower()):
        raise job.error(COUNTS)
    if job.hints.columns:
        apply_column_hints(job, layout.columns)
    elif not layout.header and not special:
        name_by_shape(job, layout)
    choices = _choices(job, layout)
    clock = _timing(job, sheet, layout, choices, stated_hz or _stated_rate(layout.title))
    blocker = next((each for each in layout.columns if each.name.meaning == "blocker"), None)

    earliest, blocked = np.inf, 0
    for lines, cells in data_blocks(job, sheet, layout):
        times = clock.seconds(cells, lines) if clock else None
        for choice in list(choices):
            track = choice.track
            try:
                values = np.column_stack(
                    [sum(_values(job, c, cells, lines) for c in each) for each in choice.channels]
                )
            except VitalgateError as error:
                if not choice.spare:
                    raise
                job.leave_out(track.signal.name, error)
                choices.remove(choice)
                continue
            if blocker and times is not None and track.signal.name == "rr_ms":
                flagged = _values(job, blocker, cells, lines) > 0
                values[flagged], blocked = np.nan, blocked + int(flagged.sum())
            if times is not None:
                track.add(times, values, lines)
                earliest = min(earliest, float(times.min()))
            elif track.rate_hz:
                track.add_next(values, lines)
            else:
                track.add_intervals(values[:, 0], lines)
    if blocked:
        job.warn(f"{blocked} beat intervals that the device flagged (blocker) were left out")
    if clock and clock.first is not None:
        for choice in choices:  # Empatica's beats count from the start of the recording.
            choice.track.origin = min(earliest, -clock.first) if special else earliest
    used = {column for choice in choices for each in choice.channels for column in each}
    used |= {each for each in (blocker, clock and clock.column) if each}
    if unused := [column.label for column in layout.columns if column not in used]:
        job.details["not used"] = ", ".join(unused)
    return assemble(job, [choice.track for choice in choices], round_times=True)


def _choices(job: ReadJob, layout: Layout) -> list[SignalColumns]:
    if choices := choose_columns(job, layout.columns):
        return choices
    found = ", ".join(column.label for column in layout.columns[:12])
    fix = "name them, like --columns time,accel_x,accel_y,accel_z or --columns ppg=2"
    line = (layout.header or layout.rows[0])[0]
    raise job.error(f"no column is a known signal ({found}); {fix}", line)


def _timing(
    job: ReadJob,
    sheet: Sheet,
    layout: Layout,
    choices: list[SignalColumns],
    stated_hz: float | None,
) -> TimeColumn | None:
    """The table's clock. If it has none, each track gets the rate of the rows."""
    timed = any(any(column.cells) for column in time_columns(layout))
    if timed and not job.hints.rate_hz:
        waveforms = [c.channels[0][0] for c in choices if c.track.signal.waveform and not c.spare]
        return TimeColumn(
            job, sheet, layout, max(waveforms, key=lambda c: len(c.known), default=None)
        )
    if job.hints.rate_hz and (timed or stated_hz not in (None, job.hints.rate_hz)):
        job.warn("--rate is used in place of the file's own timing")
    rate_hz = job.hints.rate_hz or stated_hz
    if rate_hz:
        job.details["time"] = f"{rate_hz:g} Hz, from {'--rate' if job.hints.rate_hz else 'the top'}"
        for choice in choices:
            choice.track.rate_hz = rate_hz
    elif [choice.track.signal.name for choice in choices] == ["rr_ms"]:
        job.details["time"] = "the intervals, added up"
    else:
        beats = ", or --columns rr_ms if these are beat intervals" * (len(layout.columns) == 1)
        raise job.error(f"there is no time column and no stated rate; give --rate in Hz{beats}")
    return None


def _stated_rate(title: str) -> float | None:
    for pattern in _STATED_RATES:
        if found := re.search(pattern, title.lower()):
            return float(found[1].replace(",", ".")) or None
    return None


def _values(job: ReadJob, column: FileColumn, cells: list[Sequence[str]], lines: Array) -> Array:
    try:
        return np.clip(numbers(cells[column.index], column.mark), -MAX_VALUE, MAX_VALUE)
    except BadCellError as bad:
        problem = f"{column.label} is {cells[column.index][bad.index][:40]!r}, not a number"
        raise job.error(problem, lines[bad.index]) from None
