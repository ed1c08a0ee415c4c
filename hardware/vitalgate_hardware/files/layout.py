"""The layout of delimited text: its separator, title rows, header, columns and rows of data."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from statistics import mode

import numpy as np

from vitalgate.api import Array, TextFile, VitalgateError
from vitalgate_hardware.files.cells import (
    MAX_VALUE,
    decimal_mark,
    evident_mark,
    is_number,
    is_stamp,
    number,
)
from vitalgate_hardware.files.job import ReadJob, channels_of
from vitalgate_hardware.files.names import ColumnName, parse_name
from vitalgate_hardware.files.units import is_unit

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

_TOP_ROWS = 1200
_MAX_COLUMNS = 1000
_MAX_TOP_CHARACTERS = 1 << 22
# A comma comes late, as it may be a decimal mark between the others.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_ONE_COLUMN = "\x1f"
_SPLIT_DECIMAL = re.compile(r"-?\d+,\d+")
_SURELY_DECIMAL = re.compile(r"-0,\d+|-?\d+,0\d+")

_MAX_TITLE_ROWS = 200
_MAX_UNIT_ROWS = 3
_WITH_UNIT = re.compile(r"[-+]?[\d.,]+ ?([^\d\s.,].{0,8})")

_BLOCK_CELLS = 16_384
_SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|average|mean|min|max", re.IGNORECASE)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


@dataclass(frozen=True, eq=False)
class Sheet:
    """A delimited text file whose separator is known."""

    text: TextFile
    separator: str
    top: list[Row]
    """The first rows that are not blank, without the empty cells at their ends."""

    def rows(self, from_line: int) -> Iterator[Row]:
        for row in self.text.records(self.separator):
            if row[0] >= from_line and any(row[1]):
                yield row


def open_sheet(job: ReadJob, text: TextFile) -> Sheet:
    lines, size = [], 0
    for line in islice(filter(str.strip, text.lines()), _TOP_ROWS):
        lines.append(line.strip("\r\n "))
        if (size := size + len(line)) > _MAX_TOP_CHARACTERS:
            break
    if not lines:
        raise job.error("the file is empty")
    separator = _separator([line for line in lines if re.search(r"\w", line)])
    top: list[Row] = []
    try:
        for at, cells in islice(Sheet(text, separator, []).rows(1), len(lines)):
            top.append((at, trimmed(cells)))
    except VitalgateError:
        if len(top) < 2:  # Otherwise it is met again, with the rows, if the header is sound.
            raise
    if not top:
        raise job.error("the file is empty")
    for at, cells in top:
        if len(cells) > _MAX_COLUMNS:
            raise job.error(f"more than the limit of {_MAX_COLUMNS} columns", at)
    job.details["separator"] = _SEPARATORS.get(separator, "none")
    return Sheet(text, separator, top)


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _separator(lines: list[str]) -> str:
    body = lines[len(lines) // 2 :][-100:]
    for separator in _SEPARATORS:
        with suppress(csv.Error):
            rows = [next(csv.reader([line], delimiter=separator)) for line in body]
            split = sum(len(row) > 1 and any(is_value(c.strip()) for c in row) for row in rows)
            if split > len(rows) / 2 or (split and len(rows) < 5):
                return _ONE_COLUMN if separator == "," and _is_one_column(lines) else separator
    if any(is_value(line.strip('"')) for line in body):
        return "," if any("," in line for line in lines) else _ONE_COLUMN
    return max("\t;|,", key="".join(lines).count)


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines like 0,25 are numbers with a decimal comma, and not pairs."""
    header = [line for line in lines if re.search("[A-Za-z]", line)][-1:]
    body = [line for line in lines[len(lines) // 2 :] if "," in line]
    if not all(_SPLIT_DECIMAL.fullmatch(line) for line in body) or "," in "".join(header):
        return False
    return any(map(_SURELY_DECIMAL.fullmatch, lines)) or header == lines[:1]


@dataclass(eq=False)
class FileColumn:
    """One column of a table or channel of a recording, with its first cells."""

    index: int
    label: str
    name: ColumnName
    cells: list[str]
    """The first of them."""
    mark: str = "."
    suffix: str = ""
    """A unit that is written in the cells themselves, as in 72 bpm."""

    @cached_property
    def values(self) -> Array:
        """The first cells as numbers, and NaN for any that is not one."""
        values = np.full(len(self.cells), math.nan)
        for index, cell in enumerate(self.cells):
            with suppress(ValueError):
                values[index] = number(cell, self.mark)
        return np.where(np.abs(values) < MAX_VALUE, values, math.nan)

    @property
    def known(self) -> Array:
        return self.values[np.isfinite(self.values)]


@dataclass(eq=False)
class Layout:
    """Where a table's title, header and data are, and what its columns hold."""

    title: str
    """Whatever stands above the table."""
    header: Row | None
    rows: list[Row]
    """The first rows of data."""
    columns: list[FileColumn]


def own_names(job: ReadJob) -> set[str]:
    return {name for signal in job.signals.values() for name in channels_of(signal)}


def find_layout(job: ReadJob, sheet: Sheet) -> Layout:
    top = [row for row in sheet.top if not row[1][0].startswith("```")] or sheet.top
    at = _known_header(job, top)
    if at is None:
        start = _first_data_row(top)
        headed = 0 < start < len(top) and _heads(top[start - 1][1], top[start][1])
        at = start - 1 if headed else None
    else:
        start = _below_units(top, at)
    if start >= len(top):
        list(sheet.rows(top[-1][0]))  # Raises whatever cut the top rows short.
        raise job.error(
            "no rows of numbers were found" if at is None else "there are no rows below the header"
        )
    title = top[: start if at is None else at]
    if title:
        job.details["title"] = f"down to line {title[-1][0]}"
    if at is not None:
        job.details["header"] = f"line {top[at][0]}"
    between = [] if at is None else [cells for _, cells in top[at + 1 : start]]
    header = None if at is None else top[at]
    return Layout(
        "\n".join(" ".join(cells) for _, cells in title),
        header,
        top[start:],
        describe_columns(job, sheet, top[start:], header[1] if header else [], between),
    )


def describe_columns(
    job: ReadJob, sheet: Sheet, rows: list[Row], header: list[str], unit_rows: list[list[str]]
) -> list[FileColumn]:
    usual_width = mode(len(cells) for _, cells in rows)
    names, columns = own_names(job), []
    marks = (evident_mark(_cell(row, at) for _, row in rows[:50]) for at in range(usual_width))
    elsewhere = mode([mark for mark in marks if mark] or [None])
    device = _device(header)
    for index in range(len(header) or usual_width):
        written = _cell(header, index)
        name = parse_name(written, names)
        if device and not name.meaning:
            name = parse_name(written.removeprefix(device), names)
        units = [_cell(row, index).strip("[]") for row in unit_rows]
        units = [each[1:-1] if each[:1] + each[-1:] == "()" else each for each in units]
        cells = [_cell(row, index) for _, row in rows]
        endings = (found[1] for cell in cells[:50] if (found := _WITH_UNIT.fullmatch(cell)))
        suffix = next(filter(is_unit, endings), "") if name.meaning else ""
        cells = [cell.removesuffix(suffix).strip() for cell in cells]
        name = name._replace(unit=suffix or name.unit or next(filter(is_unit, units), ""))
        mark = decimal_mark(cells, elsewhere, sheet.separator)
        label = written[:60] or f"column {index + 1}"
        columns.append(FileColumn(index, label, name, cells, mark, suffix))
    if elsewhere == ",":
        job.details["decimals"] = "with a comma"
    return columns


def _device(header: list[str]) -> str:
    """A device's name that stands before most columns' names, the time's among them."""
    for found in filter(None, (re.match(r"(?i)(.+?[_ ])time", name) for name in header)):
        if sum(name.startswith(found[1]) for name in header) > len(header) / 2:
            return found[1]
    return ""


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _known_header(job: ReadJob, top: list[Row]) -> int | None:
    """The row above the data with the most known names, and the lowest of those."""
    names, best, found = own_names(job), 0, None
    last = next((cells for _, cells in reversed(top[-3:]) if is_value(cells[0])), [])
    rows_of_data = 0
    for at, (_, cells) in enumerate(top[:_MAX_TITLE_ROWS]):
        if is_value(cells[0]) or sum(map(is_value, cells)) > len(cells) / 2:
            rows_of_data += 1
            if found is not None and rows_of_data > _MAX_UNIT_ROWS:
                break
            continue
        meanings = [parse_name(cell, names).meaning for cell in cells]
        known, rows_of_data = sum(map(bool, meanings)), 0
        if known <= sum(map(is_value, cells)) or known < best or _is_units(cells):
            continue
        below = next((row[0] for _, row in top[_below_units(top, at) :]), "")
        # A setting above the table has a word where the data has a number, or is too narrow.
        in_settings = last and not meanings[0] and below and not is_value(below)
        only_a_time = set(meanings) <= {"time", ""}
        too_narrow = (only_a_time or len(cells) == 1) and len(cells) < len(last)
        if not (in_settings or too_narrow) and not (found is not None and cells == top[found][1]):
            best, found = known, at
    return found


def _heads(above: list[str], data: list[str]) -> bool:
    """Whether a row of unknown words names the columns below it."""
    whole = len(above) >= len(data) and all(above[1:]) and not any(map(is_value, above))
    return whole and not _is_units(above) and not re.match(r"[-=#`]{3}", above[0])


def _is_units(cells: list[str]) -> bool:
    return cells[0].lower() in ("unit", "units") and any(map(is_unit, cells))


def _below_units(top: list[Row], header: int) -> int:
    end = min(len(top), header + 1 + _MAX_UNIT_ROWS)
    return next((at for at in range(header + 1, end) if any(map(is_value, top[at][1]))), end)


def _first_data_row(top: list[Row]) -> int:
    """The first row that has its numbers where the rows further down have theirs."""

    def shape(cells: list[str]) -> frozenset[int]:
        return frozenset(index for index, cell in enumerate(cells) if is_value(cell))

    shapes = Counter(filter(None, (shape(cells) for _, cells in top[len(top) // 2 :][-50:])))
    if not shapes:
        return len(top)
    usual = shapes.most_common(1)[0][0]
    for at, (_, cells) in enumerate(top):
        shared = shape(cells) & usual
        if min(usual) in shared and len(shared) > len(usual) / 2:
            return at
    return len(top)


def data_blocks(
    job: ReadJob, sheet: Sheet, layout: Layout
) -> Iterator[tuple[Array, list[Sequence[str]]]]:
    """Each block's line numbers, and its cells by column."""
    rows = _data_rows(job, sheet, layout)
    while block := list(islice(rows, _BLOCK_CELLS // len(layout.columns))):
        lines, cells = zip(*block, strict=True)
        by_column: list[Sequence[str]] = list(zip(*cells, strict=True))
        for column in layout.columns:
            if suffix := column.suffix:
                written = by_column[column.index]
                by_column[column.index] = [cell.removesuffix(suffix).strip() for cell in written]
        yield np.array(lines, dtype=float), by_column


def _data_rows(job: ReadJob, sheet: Sheet, layout: Layout) -> Iterator[Row]:
    width, header = len(layout.columns), layout.header and layout.header[1]
    # Some writers leave off empty cells. Where none does, a short last row was cut off.
    always_full = len(layout.rows) > 2 and all(len(row) >= width for _, row in layout.rows[:-1])
    # Rows may be labelled "max" or "mean" throughout. A summary comes below the data.
    labelled = any(_SUMMARY.fullmatch(row[0]) for _, row in layout.rows[: len(layout.rows) // 2])
    short: Row | None = None
    for line, cells in sheet.rows(layout.rows[0][0]):
        if not cells[0][-1:].isdigit() or cells[0][0] == "#":
            if cells[0].startswith(("#", "```")) and len(trimmed(cells)) < max(width, 2):
                continue
            if trimmed(cells) == header:  # Two exports, one after the other.
                continue
            if _SUMMARY.fullmatch(next(filter(None, cells))) and not labelled:
                job.warn(f"line {line} was skipped, as it looks like a summary")
                continue
        if short:
            yield short
            short = None
        if len(cells) == width:
            yield line, cells
        elif any(cells[width:]):
            raise job.error(f"{len(trimmed(cells))} cells under {width} columns", line)
        elif len(cells) > width:
            yield line, cells[:width]
        else:
            short = line, cells + [""] * (width - len(cells))
    if short and always_full:
        job.warn(f"line {short[0]}, the last, is cut short and was skipped")
    elif short:
        yield short
