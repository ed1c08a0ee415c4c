"""Real nights and walks, sent whole, in parts, twice, and beside what was seen live.

It runs the test kit's gateway, and compares the totals that reach the history.
"""

import contextlib
import io
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA, frames
from vitalgate.api import Frame
from vitalgate.api.testing import Gateway

NOON = 1_800_014_400.0  # In UTC.


def night(path, hours=np.inf):
    """Beat intervals, in frames of about a minute, timed from 0."""
    (whole,) = frames(path, "rr_ms", end_s=hours * 3600)
    times = whole.times()
    parts = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times // 60)) + 1)
    return [Frame("band", "rr_ms", float(times[each[0]]), whole.samples[each]) for each in parts]


def walk(path):
    """In frames of two seconds."""
    (whole,) = frames(path, "accel")
    count = round(2 * whole.rate_hz)
    return [
        Frame("band", "accel", at / whole.rate_hz, whole.samples[at : at + count], whole.rate_hz)
        for at in range(0, len(whole.samples) - count + 1, count)
    ]


def upload(g, start, part):
    for each in part:
        g.feed(replace(each, t=start + each.t, stored=True))
    g.advance(8)


def send_live(g, start, part):
    for each in part:
        g.advance(max(start + float(each.times()[-1]) - g.now, 0))
        g.feed(replace(each, t=start + each.t))


def total(g, kind):
    """As reports take it: the newest in the history."""
    values = [it["value"] for it in g.http("GET", "/api/history/ann").json() if it["kind"] == kind]
    return values[-1] if values else 0


def play(g, recording, way):
    """Ann is paired with the band. The recording starts at `g.now`."""
    start, half = g.now, len(recording) // 2
    first, second = recording[:half], recording[half:]
    if way == "half live, then all":
        send_live(g, start, first)
    g.advance(30)
    g.restart(start + recording[-1].t + 600 - g.now)
    eighths = [[recording[i] for i in each] for each in np.array_split(range(len(recording)), 8)]
    for part in {
        "halves": [first, second],
        "halves, a restart between": [first, None, second],
        "halves, the later first": [second, first],
        "eighths": eighths,
        "twice": [recording, recording],
    }.get(way, [recording]):
        upload(g, start, part) if part else g.restart()


WAYS = [
    "whole",
    "halves",
    "eighths",
    "twice",
    "halves, a restart between",
    "halves, the later first",
    "half live, then all",
]
CONFIG = 'time_zone = "UTC"\n[plugins.activity]\ntotals_for = "paired"'


def measure(recording, kind, way):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        tempfile.TemporaryDirectory() as folder,
        Gateway(Path(folder), CONFIG, only=[], start_at=NOON, step_s=2) as g,
    ):
        g.enroll("Ann", "band")
        play(g, recording, way)
        return total(g, kind)


def main():
    nights = sorted((DATA / "state/slpdb").glob("*.npz"))[2:8:5]
    walks = sorted((DATA / "gait/oxford_steps").glob("*.npz"))[::2]
    for kind, paths, read in (("steps_today", walks, walk), ("sleep_h", nights, night)):
        print(kind, *(path.stem for path in paths))
        for way in WAYS:
            print(f"  {way}:", *(measure(read(path), kind, way) for path in paths), flush=True)


if __name__ == "__main__":
    main()
