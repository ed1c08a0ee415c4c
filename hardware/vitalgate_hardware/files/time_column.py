"""Finds a table's time column, and how its cells become seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from vitalgate.api import Array
from vitalgate_hardware.files.assembly import WAVEFORM_HZ
from vitalgate_hardware.files.cells import (
    MAX_VALUE,
    UNIX_S,
    BadCellError,
    TimestampParser,
    can_be_day_first,
    could_swap,
    date_in,
    is_bare_date,
    is_number,
    numbers,
    read_each,
    span_days,
)
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.layout import FileColumn, Layout, Sheet
from vitalgate_hardware.files.units import DATE_ORDERS, asked_unit, unit_named

_LATEST_UNIX_S = 1e10  # Beyond it, a Unix time is in milliseconds or finer.
_SPREADSHEET_DAYS = (36_526, 73_051)  # The years 2000 to 2100.
_FINEST_STEP_S = 0.001  # Read as days, that is a row every minute and a half.
_FINEST_SPOT_STEP_S = 0.25
_FASTEST_GUESS_HZ = 600  # A column that counts 1, 2, 3 is not taken for milliseconds.
_SLOWEST_HEART_STEP_S = 500
_UNIT_NAMES = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_MAX_DATES = 4000
_PLAIN_NAMES = (
    *("time", "timestamp", "t", "time_s", "seconds", "datetime", "date_time"),
    *("time_ms", "timestamp_ms"),
)


class TimeColumn:
    """The column that times a table's rows, and the way from its cells to seconds."""

    def __init__(
        self, job: ReadJob, sheet: Sheet, layout: Layout, waveform: FileColumn | None
    ) -> None:
        """`waveform` is a column whose rate, being in a known range, gives the unit away."""
        self._job = job
        self.column = _best(time_columns(layout))
        self._date = None
        self._stamps: TimestampParser | None = None
        self.first: float | None = None
        """The first cell's value. Times count from it, which keeps their precision."""
        if _first_cell(self.column) and not _is_numeric(self.column):
            if not date_in(_first_cell(self.column)):
                bare = (c for c in time_columns(layout) if is_bare_date(_first_cell(c)))
                self._date = next(bare, None)
            self._stamps = TimestampParser(day_first=self._is_day_first(sheet, layout))
            self.per_second, form = 1.0, f"like {_first_cell(self.column)[:40]}"
        else:
            self.per_second = self._per_second(layout, waveform)
            form = "in " + _UNIT_NAMES.get(self.per_second, f"units of {1 / self.per_second:g} s")
        job.details["time"] = f"{self.column.label}, {form}"

    def seconds(self, columns: Sequence[Sequence[str]], lines: Array) -> Array:
        cells = columns[self.column.index]
        if self._date:
            cells = list(map(" ".join, zip(columns[self._date.index], cells, strict=True)))
        try:
            raw = self._parse(cells)
        except BadCellError as bad:
            fix = "write seconds, or a date like 2025-05-08 06:13:20.5, the same way in every row"
            problem = f"{cells[bad.index][:40]!r} is not a time; {fix}"
            raise self._job.error(problem, lines[bad.index]) from None
        if self.first is None:
            self.first = float(raw[0])
        return (raw - self.first) / self.per_second

    def _parse(self, cells: Sequence[str]) -> Array:
        if self._stamps:
            return read_each(cells, self._stamps.seconds)
        raw = numbers(cells, self.column.mark)
        if (unusable := ~(np.abs(raw) < MAX_VALUE)).any():
            raise BadCellError(int(np.argmax(unusable)))
        return raw

    def _is_day_first(self, sheet: Sheet, layout: Layout) -> bool:
        column = self._date or self.column
        first = date_in(_first_cell(column))
        if (asked := asked_unit(self._job, "time")) in DATE_ORDERS:
            return asked == "dmy"
        if not could_swap(first):
            return can_be_day_first(first)
        if stated := re.search(r"date format\W+([dm])", layout.title.lower()):
            return stated[1] == "d"
        seen: set[str] = set()
        for _, cells in sheet.rows(layout.rows[0][0]):
            if len(seen) < _MAX_DATES and column.index < len(cells):
                seen.add(date_in(cells[column.index]) or first)
        as_dmy, as_mdy = (span_days(seen, day_first=each) for each in (True, False))
        if as_dmy != as_mdy and max(as_dmy, as_mdy) < np.inf:
            taken, other = ("day", "mdy") if as_dmy < as_mdy else ("month", "dmy")
            fix = f"if that is wrong, give --units time={other}"
            self._job.warn(f"{first} was read {taken} first, which keeps the dates closer; {fix}")
        return as_dmy <= as_mdy

    def _per_second(self, layout: Layout, waveform: FileColumn | None) -> float:
        job, known = self._job, self.column.known
        if asked := unit_named(asked_unit(job, "time"), "s"):
            return asked.one
        stated = unit_named(self.column.name.unit, "s")
        per_second = stated.one if stated else 1.0
        if len(known) > 1 and not stated:
            _rule_out_days(job, known, spots_only=waveform is None)
        while len(known) and known[0] / per_second > _LATEST_UNIX_S and per_second < 1e9:
            per_second *= 1000
        if stated or not len(known):
            return per_second
        if waveform is None:
            hearts = any(column.name.meaning in ("hr", "rr_ms") for column in layout.columns)
            if hearts and known[0] < UNIX_S[0] and _step(known) > _SLOWEST_HEART_STEP_S:
                job.warn("times were read as seconds; for milliseconds, give --units time=ms")
            return per_second
        step = _step(self.column.values[np.isfinite(self.column.values + waveform.values)])
        in_unix_s = UNIX_S[0] < known[0] < UNIX_S[1] and step < 100
        if not step or in_unix_s or WAVEFORM_HZ[0] <= per_second / step <= WAVEFORM_HZ[1]:
            return per_second
        for each, name in _UNIT_NAMES.items():
            if WAVEFORM_HZ[0] <= round(each / step, 6) <= _FASTEST_GUESS_HZ:
                job.warn(f"{self.column.label} has no unit, and was read as {name}")
                return each
        return per_second


def _rule_out_days(job: ReadJob, times: Array, *, spots_only: bool) -> None:
    """A spreadsheet's dates are day numbers underneath, and could pass for seconds."""
    if not (_SPREADSHEET_DAYS[0] < times.min() < times.max() < _SPREADSHEET_DAYS[1]):
        return
    step, fix = np.ptp(times) / len(times), "format the column as dates, or give --units time=days"
    finer_than_ms = bool((times.round(3) != times).any())
    if step < _FINEST_STEP_S or (spots_only and finer_than_ms and step < _FINEST_SPOT_STEP_S):
        raise job.error(f"the times look like a spreadsheet's day numbers; {fix}")
    if spots_only:
        job.warn(f"times were read as seconds; if they are a spreadsheet's day numbers, {fix}")


def time_columns(layout: Layout) -> list[FileColumn]:
    return [column for column in layout.columns if column.name.meaning == "time"]


def _best(candidates: list[FileColumn]) -> FileColumn:
    """The one that ticks finely and one way. A sensor's count beats a phone's time of arrival."""
    ticks = {column: _ticks(column) for column in candidates}
    fine = [column for column in candidates if ticks[column] >= max(ticks.values()) / 2]
    return min(fine, key=lambda c: (not c.name.exact, _plainness(c), not _is_numeric(c)))


def _plainness(column: FileColumn) -> int:
    """Lowest first. A timestamp is more surely the clock than a lap time is."""
    name = re.sub(r"\W+", "_", column.label.lower()).strip("_")
    return (*_PLAIN_NAMES, name).index(name)


def _ticks(column: FileColumn) -> int:
    times = list(column.known)
    if not _is_numeric(column):
        stamps = TimestampParser(day_first=can_be_day_first(date_in(_first_cell(column))))
        for cell in column.cells:
            with suppress(ValueError):
                times.append(stamps.seconds(cell))
    return int(abs(np.sign(np.diff(times)).sum()))


def _step(times: Array) -> float:
    """The usual time from row to row, also where several rows share a stamp."""
    stamps, counts = np.unique(times, return_counts=True)
    return float(np.median(np.diff(stamps)) / np.median(counts)) if len(stamps) > 1 else 0.0


def _first_cell(column: FileColumn) -> str:
    return next(filter(None, column.cells), "")


def _is_numeric(column: FileColumn) -> bool:
    return is_number(_first_cell(column))
