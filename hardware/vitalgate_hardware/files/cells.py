"""Numbers, dates and times of day as apps and spreadsheets write them in a cell."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from vitalgate.api import Array, Table

MAX_VALUE = 1e100  # Far beyond any signal or time, and safe to square.
_WHOLE = ""  # In place of a decimal mark: the column has shown only whole numbers.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' \u00a0\u202f\u2019]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' \u00a0\u202f\u2019]\d{3})+(?:,\d*)?"),
    _WHOLE: re.compile(r"[+-]?[1-9][.,' \u00a0\u202f\u2019]\d{3}"),
}
_HUNDREDS = re.compile(r"-?[1-9]\d\d")

UNIX_S = (1e9, 4e9)
"""A number in this range may well be a Unix time: the years 2001 to 2096."""
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = (
    r"\d{4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d\d?|\d\d?(?:-\d\d?-|/\d\d?/|\.\d\d?\.)(?:\d{4}|\d\d)"
    r"|\d\d?[ /.-]+[a-z]{3,9}[ /.,-]+(?:\d{4}|\d\d)|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?"
    r"(?:(?(date)(?:,?\s+|[t_]))"
    r"(?P<first>\d{1,4}):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?"
    r"(?:[.,:](?P<fraction>\d{1,12}))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?",
    re.IGNORECASE,
)
_TIME_FIRST = re.compile(rf"(\d\d?:[\d:.]+ ?(?:[ap]m)?),? ({_DATE})", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-?(?:\d\d-?\d\d[^\d.,]\d\d|W\d\d)")
_DAY_S = 86_400
_EPOCH = date(1970, 1, 1).toordinal()


class BadCellError(ValueError):
    """The cell at `index` of a column cannot be read."""

    def __init__(self, index: int) -> None:
        self.index = index


def number(cell: str, mark: str = ".") -> float:
    """NaN if the cell is empty or marked missing. Raises `ValueError` if it is anything else."""
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d{mark}-]", "", cell)
    value = Table.number(cell)
    return math.nan if value is None else value


def is_number(cell: str) -> bool:
    for mark in ".,":
        with suppress(ValueError):
            return not math.isnan(number(cell, mark))
    return False


def numbers(cells: Sequence[str], mark: str) -> Array:
    """A whole column, as `number` reads each cell. Raises `BadCellError`."""
    joined = "".join(cells)
    if "_" not in joined and (mark == "." or "." not in joined):
        with suppress(ValueError):  # The usual case, several times faster.
            plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            values = np.array([float(cell or "nan") for cell in plain])
            if not np.isinf(values).any():
                return values
    return read_each(cells, lambda cell: number(cell, mark))


def read_each(cells: Sequence[str], read: Callable[[str], float]) -> Array:
    """Raises `BadCellError` for the first cell at which `read` raises `ValueError`."""
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = read(cell)
        except ValueError:
            raise BadCellError(index) from None
    return values


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cell can be read only one way: 0,5 can, and 1,500 cannot."""
    for cell in cells:
        for mark, other in (".,", ",."):
            if mark in cell and not _GROUPED[other].fullmatch(cell) and is_number(cell):
                return mark
            if cell.count(other) > 1 and _GROUPED[mark].fullmatch(cell):
                return mark
    return None


def decimal_mark(column: Sequence[str], elsewhere: str | None, separator: str) -> str:
    """A column's decimal mark, given the one that is evident `elsewhere` in its table."""
    if mark := evident_mark(column):
        return mark
    in_hundreds = any(_HUNDREDS.fullmatch(cell) for cell in column)
    for mark, other in (".,", ",."):
        if any(mark in cell for cell in column):
            if known := elsewhere or ("." if separator == "," else None):
                return known
            # 1,002 is a thousand and two where 998 stands beside it. 99,125 beside 100 is not.
            return other if in_hundreds and any(map(_GROUPED[_WHOLE].fullmatch, column)) else mark
    return elsewhere or (_WHOLE if in_hundreds and separator != "," else ".")


def _parsed(cell: str) -> re.Match[str] | None:
    """The rarer forms are first rewritten in the usual one."""
    if found := _STAMP.fullmatch(cell):
        return found if cell else None
    if turned := _TIME_FIRST.fullmatch(cell):
        return _STAMP.fullmatch(f"{turned[2]} {turned[1]}")
    if _ISO.match(cell):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(cell.removesuffix(" UTC"))
            return _STAMP.fullmatch(str(moment.astimezone(UTC) if moment.tzinfo else moment))
    return None


def is_stamp(cell: str) -> bool:
    return bool(_parsed(cell))


def date_in(cell: str) -> str:
    found = _parsed(cell)
    return (found and found["date"]) or ""


def is_bare_date(cell: str) -> bool:
    return bool(cell) and date_in(cell) == cell


def could_swap(written: str) -> bool:
    """Whether a date is like 01/02/2025, whose day may be either number."""
    numbers = re.fullmatch(r"(\d\d?)[/-](\d\d?)[/-]\d+", written)
    return bool(numbers and max(int(numbers[1]), int(numbers[2])) <= 12)


def can_be_day_first(written: str) -> bool:
    return bool(written) and span_days([written], day_first=True) == 0


def span_days(dates: Iterable[str], *, day_first: bool) -> float:
    """From the earliest to the latest. Infinite if any cannot be read that way round."""
    try:
        days = [_day(each, day_first) for each in dates]
    except ValueError:
        return float("inf")
    return max(days) - min(days)


@lru_cache(maxsize=64)
def _day(written: str, day_first: bool) -> int:
    """Days since 1970."""
    parts = re.findall(r"\d+|[a-z]+", written.lower())
    if names := [part for part in parts if part.isalpha()]:
        month = _MONTHS.index(names[0][:3]) + 1
        day, year = (int(part) for part in parts if part.isdigit())
    elif len(parts[0]) == 4:
        year, month, day = map(int, parts)
    elif day_first:
        day, month, year = map(int, parts)
    else:
        month, day, year = map(int, parts)
    return date(year + 2000 if year < 100 else year, month, day).toordinal() - _EPOCH


class TimestampParser:
    """A reader of a column of stamps, in order, as seconds since the first one's day began."""

    def __init__(self, *, day_first: bool = False) -> None:
        self._day_first = day_first
        self._first_day: int | None = None
        self._previous_s = self._laps_s = 0.0

    def seconds(self, cell: str) -> float:
        """Raises `ValueError` if the cell is no date or time."""
        found = _parsed(cell)
        if found is None:
            raise ValueError(cell)
        seconds, lap_s = _time_of_day(found) if found["first"] else (0.0, _DAY_S)
        if not found["date"]:
            return self._unwrapped(seconds, lap_s)
        day = _day(found["date"], self._day_first)
        if self._first_day is None:
            self._first_day = day
        return (day - self._first_day) * _DAY_S + seconds

    def _unwrapped(self, seconds: float, lap_s: int) -> float:
        """A clock with no date starts again at midnight, and one with no hours on the hour."""
        if self._previous_s - seconds > lap_s / 2:
            self._laps_s += lap_s
        elif self._laps_s and seconds - self._previous_s > lap_s - 10:  # A row out of order.
            self._laps_s -= lap_s
        self._previous_s = seconds
        return seconds + self._laps_s


def _time_of_day(found: re.Match[str]) -> tuple[float, int]:
    """Seconds since midnight in UTC, and how long such a clock runs before it starts again."""
    first, second, third, fraction = found.group("first", "second", "third", "fraction")
    part_s = int(fraction) / 10 ** len(fraction) if fraction else 0.0
    if third is None and fraction:  # Minutes and seconds, which is how Excel shows a fine time.
        return int(first) * 60 + int(second) + part_s, 3600
    hour = int(first)
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] in "pP" else 0)
    seconds = hour * 3600 + int(second) * 60 + int(third or 0) + part_s
    if found["sign"]:
        ahead_s = int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60
        seconds -= ahead_s if found["sign"] == "+" else -ahead_s
    return seconds, _DAY_S
