"""GENEActiv's .bin, which is text: settings, then pages of samples in hexadecimal."""

import numpy as np

from vitalgate.api import Array, Recording, TextFile
from vitalgate_hardware.files.assembly import assemble
from vitalgate_hardware.files.cells import TimestampParser, number
from vitalgate_hardware.files.job import ReadJob
from vitalgate_hardware.files.track import Track

_SAMPLE_DIGITS = 12  # Three each for x, y and z, then light and the button.
_PAGE_DIGITS = 300 * _SAMPLE_DIGITS
_CALIBRATION = [f"{axis} {part}" for part in ("gain", "offset") for axis in "xyz"]
_RATE, _PAGE_TIME = "measurement frequency", "page time"


def is_geneactiv(top: list[str]) -> bool:
    return "device identity" in top and "calibration data" in top


def read_geneactiv(job: ReadJob, text: TextFile) -> Recording:
    job.details["format"] = "GENEActiv"
    job.ignore_hints("--rate", "--columns")
    track = Track(job.signals["accel"], "12-bit counts, calibrated by the header", "g")
    stamps = TimestampParser()
    settings: dict[str, float] = {}
    for at, written in enumerate(text.lines(), 1):
        line = written.strip().lower()
        key, colon, value = (part.strip() for part in line.partition(":"))
        try:
            if key == _PAGE_TIME:
                settings[key] = stamps.seconds(value)
            elif key in (_RATE, *_CALIBRATION):
                settings[key] = number(value.removesuffix("hz").strip().replace(",", "."))
        except ValueError:
            if written.endswith(("\n", "\r")):  # Otherwise the file was cut off in this line.
                raise job.error(f"the {key} is {value[:40]!r}, which cannot be read", at) from None
        if not colon and _PAGE_TIME in settings and len(line) > len("measurement frequency"):
            accel = _page(job, line, settings, at)
            track.add(settings.pop(_PAGE_TIME) + np.arange(len(accel)) / settings[_RATE], accel, at)
    track.origin = track.earliest
    return assemble(job, [track], round_times=True)


def _page(job: ReadJob, digits: str, settings: dict[str, float], at: int) -> Array:
    for key in (_RATE, *_CALIBRATION):
        lowest = -1e9 if key.endswith("offset") else 0.001
        if not lowest < settings.get(key, np.nan) < 1e9:
            raise job.error(f"the header gives no usable {key} for this page", at)
    if len(digits) < _PAGE_DIGITS:
        job.warn(f"the page on line {at} is cut short")
    try:
        whole = bytes.fromhex(digits[: len(digits) // _SAMPLE_DIGITS * _SAMPLE_DIGITS])
        b = np.frombuffer(whole, np.uint8).reshape(-1, _SAMPLE_DIGITS // 2).T.astype(np.int64)
    except ValueError:
        raise job.error("the page is damaged: it is not all hexadecimal digits", at) from None
    unsigned = np.column_stack(
        [b[0] << 4 | b[1] >> 4, (b[1] & 15) << 8 | b[2], b[3] << 4 | b[4] >> 4]
    )
    counts = (unsigned ^ 2048) - 2048
    gain, offset = np.reshape([settings[key] for key in _CALIBRATION], (2, 3))
    accel: Array = (100 * counts - offset) / gain
    return accel
