"""Polar's HRM: sections in brackets, with beat intervals or heart rates under [HRData]."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from vitalgate.api import Recording, TextFile
from vitalgate_hardware.files.assembly import assemble
from vitalgate_hardware.files.cells import BadCellError, numbers
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.track import CHUNK_ROWS, Track

# Any other Interval is the seconds between heart rates.
_BEAT_BY_BEAT, _LAPS_ONLY = 238, 204


def is_hrm(top: list[str]) -> bool:
    return "[params]" in top


def read_hrm(job: ReadJob, text: TextFile) -> Recording:
    job.details["format"] = "Polar HRM"
    job.ignore_hints("--rate", "--columns")
    settings = (line.partition("=") for _, line in _section(text, "[params]"))
    stated = next((value.strip() for key, _, value in settings if key.strip() == "interval"), "")
    interval = int(stated) if stated.isdecimal() and len(stated) < 5 else 0
    if not interval:
        raise job.error("[Params] has no Interval, which says what [HRData] holds")
    if interval == _LAPS_ONLY:
        raise job.error("it holds only lap times (Interval=204), and no heart rates")
    if interval == _BEAT_BY_BEAT:
        track = Track(job.signals["rr_ms"], "[HRData]", "ms")
    else:
        track = Track(job.signals["hr"], "[HRData]", rate_hz=1 / interval)

    rows = _section(text, "[hrdata]")
    while block := list(islice(rows, CHUNK_ROWS)):
        lines = np.array([number for number, _ in block], dtype=float)
        cells = [line.split()[0] for _, line in block]  # Speed, cadence and height may follow.
        try:
            values = numbers(cells, ".")
        except BadCellError as bad:
            raise job.error(
                f"{cells[bad.index][:40]!r} is not a number", lines[bad.index]
            ) from None
        (track.add_next if track.rate_hz else track.add_intervals)(values, lines)
    return assemble(job, [track])


def _section(text: TextFile, heading: str) -> Iterator[tuple[int, str]]:
    inside = False
    for number, written in enumerate(text.lines(), 1):
        line = written.strip().lower()
        if line.startswith(("[", "```")):
            inside = line == heading
        elif inside and line:
            yield number, line
