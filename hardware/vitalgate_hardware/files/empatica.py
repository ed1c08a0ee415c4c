"""The Empatica E4's exports, which have a start time and a rate in place of a header."""

import re

from vitalgate_hardware.files.cells import UNIX_S, evident_mark, is_number, is_stamp, number
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.layout import Layout, Sheet, describe_columns
from vitalgate_hardware.files.names import ColumnName

_NAMES = {"bvp": "ppg", "eda": "eda", "temp": "skin_temp", "hr": "hr"}
_RATES = {64.0: "ppg", 1.0: "hr"}


def empatica_layout(job: ReadJob, sheet: Sheet) -> tuple[Layout, float | None] | None:
    """A table that opens with its start time, and then its rate unless it lists beats."""
    rows = [row for row in sheet.top if not row[1][0].startswith("```")]
    at = next((at for at, (_, cells) in enumerate(rows[:20]) if _is_start(cells[0])), len(rows))
    if len(rows) < at + 2 or any(is_number(cells[0]) for _, cells in rows[:at]):
        return None
    first, second = rows[at][1], rows[at + 1][1]
    rate_hz = None
    if [cell.lower() for cell in first[1:]] == ["ibi"]:
        rows, names = rows[at + 1 :], [ColumnName("time", "s"), ColumnName("rr_ms", "s")]
    elif len(first) == len(second) in (1, 3) and all(map(_is_start, first)):
        rate_hz = _value(second[0]) if len(set(map(_value, second))) == 1 else 0
        if not 0 < rate_hz <= 2000 or len(rows) < at + 3:
            return None
        words = re.findall("[a-z]+", job.path.stem.lower())
        meaning = next((_NAMES[word] for word in words if word in _NAMES), "")
        rows, names = rows[at + 2 :], [ColumnName(meaning or _RATES.get(rate_hz, ""))]
        if len(first) == 3:
            names = [ColumnName(f"accel_{axis}", "1/64 g", exact=True) for axis in "xyz"]
    else:
        return None
    columns = describe_columns(job, sheet, rows, [""] * len(names), [])
    for column, name in zip(columns, names, strict=True):
        column.name = name
    job.details["format"] = "Empatica E4"
    return Layout("", None, rows, columns), rate_hz


def _is_start(cell: str) -> bool:
    return UNIX_S[0] < _value(cell) < UNIX_S[1] or is_stamp(cell)


def _value(cell: str) -> float:
    mark = evident_mark([cell]) or ("," if "," in cell else ".")
    return number(cell, mark) if is_number(cell) else 0
