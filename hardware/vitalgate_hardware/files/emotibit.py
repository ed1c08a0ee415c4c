"""EmotiBit's raw file: packets of time, number, count, tag, version, reliability and values.

Its own heart rate and intervals are left out: they come from the same light, with no check.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from vitalgate.api import Array, Recording
from vitalgate_hardware.files.assembly import assemble
from vitalgate_hardware.files.cells import MAX_VALUE, BadCellError, evident_mark, is_number, numbers
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.layout import Sheet, trimmed
from vitalgate_hardware.files.track import Track

_TAGS = {
    "ppg_ir": ["PI"],
    "ppg_red": ["PR"],
    "ppg_green": ["PG"],
    "accel": ["AX", "AY", "AZ"],
    "eda": ["EA"],
}
_SIGNAL_OF = {tag: name for name, tags in _TAGS.items() for tag in tags}
_HEADER_CELLS = 6
_PACKETS_A_BLOCK = 1000
_GROUPED_MS = re.compile(r"\d{1,3}(?:[.,]\d{3})+")  # The stamps are whole numbers.
_LOST = 1.75  # A packet this much later than its samples account for follows a lost one.


def is_emotibit(sheet: Sheet) -> bool:
    packets = [cells for _, cells in sheet.top[-100:] if _is_packet(cells)]
    return len(packets) > len(sheet.top[-100:]) / 2 and len({cells[3] for cells in packets}) > 1


def _is_packet(cells: list[str]) -> bool:
    tagged = len(cells) >= _HEADER_CELLS and re.fullmatch("[A-Z][A-Z0-9%]", cells[3])
    return bool(tagged) and all(map(is_number, cells[:3] + cells[4:6]))


@dataclass(eq=False)
class _Stream:
    track: Track
    parts: dict[str, tuple[float, Array]] = field(default_factory=dict)
    """The latest stamp and values of each tag, until every axis has come."""
    packets: list[tuple[int, float, Array]] = field(default_factory=list)
    last_s: float = np.nan
    period_s: float = 0.04

    def flush(self) -> None:
        """A packet bears the time of its last sample."""
        if not self.packets:
            return
        lines, stamps_s, values = zip(*self.packets, strict=True)
        counts = np.array([len(each) for each in values])
        periods_s = np.diff(stamps_s, prepend=self.last_s) / counts
        if (periods_s > 0).any():
            self.period_s = float(np.median(periods_s[periods_s > 0]))
        usual = (periods_s > 0) & (periods_s < _LOST * self.period_s)
        periods_s = np.where(usual, periods_s, self.period_s)
        behind = np.repeat(np.cumsum(counts), counts) - 1 - np.arange(counts.sum())
        times = np.repeat(stamps_s, counts) - behind * np.repeat(periods_s, counts)
        self.track.add(times, np.concatenate(values), np.repeat(lines, counts))
        self.packets, self.last_s = [], stamps_s[-1]


def read_emotibit(job: ReadJob, sheet: Sheet) -> Recording:
    job.details["format"] = "EmotiBit"
    job.ignore_hints("--rate", "--columns")
    streams = {
        name: _Stream(Track(job.signals[name], f"packets {', '.join(tags)}", optional=True))
        for name, tags in _TAGS.items()
        if name in job.signals
    }
    mark = evident_mark(cell for _, cells in sheet.top for cell in cells[_HEADER_CELLS:]) or "."
    damaged = first_damaged = 0
    for line, cells in sheet.rows(1):
        name = _SIGNAL_OF.get(cells[3].upper() if len(cells) > 3 else "")
        if name is None or name not in streams:
            continue
        try:
            stamp = re.sub(r"\D", "", cells[0]) if _GROUPED_MS.fullmatch(cells[0]) else cells[0]
            parsed = numbers([stamp, cells[2], *trimmed(cells)[_HEADER_CELLS:]], mark)
        except BadCellError:
            parsed = np.full(2, np.nan)
        if not (parsed[1] == len(parsed) - 2 > 0 and (np.abs(parsed) < MAX_VALUE).all()):
            damaged += 1
            first_damaged = first_damaged or line
            continue
        _take(streams[name], _TAGS[name], cells[3].upper(), line, parsed[0] / 1000, parsed[2:])
    if damaged:
        job.warn(f"{damaged} damaged packets were skipped, from line {first_damaged}")
    for stream in streams.values():
        stream.flush()
    tracks = [stream.track for stream in streams.values() if stream.track.count]
    for track in tracks:
        track.origin = min(each.earliest for each in tracks)
    return assemble(job, tracks, round_times=True)


def _take(stream: _Stream, tags: list[str], tag: str, line: int, t: float, values: Array) -> None:
    stream.parts[tag] = t, values
    alike = {(stamp, len(each)) for stamp, each in stream.parts.values()}
    if len(stream.parts) == len(tags) and len(alike) == 1:
        axes = [stream.parts.pop(each)[1] for each in tags]
        stream.packets.append((line, t, np.column_stack(axes)))
    if len(stream.packets) >= _PACKETS_A_BLOCK:
        stream.flush()
