"""Reads a file as the commands do, and gives what came out in a form that is easy to compare."""

from typing import NamedTuple

import numpy as np

from vitalgate.api import FileHints
from vitalgate.api._signals import SIGNALS
from vitalgate.engine.intake.checks import check_frame
from vitalgate_hardware.files import vitalgate_file_readers

KNOWN = {signal.name: signal for signal in SIGNALS}


class Found(NamedTuple):
    times: dict
    values: dict
    warnings: str


def read(path, rate=None, units="", columns=""):
    """Whatever a reader lets through, the engine must accept."""
    (reader,) = (each for each in vitalgate_file_readers() if path.suffix in each.suffixes)
    units, columns = (text.split(",") if text else () for text in (units, columns))
    recording = reader.read(
        path, KNOWN, hints=FileHints(rate_hz=rate, units=units, columns=columns)
    )
    frames = list(recording.frames)
    assert [frame.t for frame in frames] == sorted(frame.t for frame in frames)
    by_signal = {}
    for frame in frames:
        check_frame(frame, KNOWN, live=False)
        by_signal.setdefault(frame.signal, []).append(frame)
    return Found(
        {name: np.concatenate([each.times() for each in own]) for name, own in by_signal.items()},
        {name: np.concatenate([each.samples for each in own]) for name, own in by_signal.items()},
        "\n".join(recording.warnings),
    )


def assert_same(found, expected):
    assert found.times.keys() == expected.times.keys()
    for name, times in expected.times.items():
        np.testing.assert_allclose(found.times[name], times, rtol=0, atol=2e-6)
        np.testing.assert_allclose(found.values[name], expected.values[name], atol=1e-9)
