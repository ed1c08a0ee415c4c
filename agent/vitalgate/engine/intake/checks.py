"""What makes a frame acceptable, whichever source it came from."""

import math
import re
from collections.abc import Mapping

import numpy as np

from vitalgate.api import Frame, RefusedError, Signal, VitalgateError
from vitalgate.engine.detect.plan import suggest

DEVICE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:@-]{0,63}")
DEVICE_ID_RULE = "a device id is 1 to 64 letters, digits and _ . : @ -"
# Wider than the 12.5 to 500 Hz that are tested, since real devices miss their nominal rate.
MIN_WAVEFORM_HZ = 10.0
MAX_RATE_HZ = 2000.0
MAX_LIVE_SPAN_S = 600.0
_BUNCHED_SAMPLES = 32  # Uneven stamps may crowd together for a moment.
_YEAR_2100 = 4_102_444_800


def check_id(id: str) -> None:
    """For an id that a person has typed."""
    if not DEVICE_ID.fullmatch(id):
        raise VitalgateError(DEVICE_ID_RULE)


def check_frame(frame: Frame, signals: Mapping[str, Signal], *, live: bool) -> Signal:
    """The frame's signal, or `RefusedError`. No message repeats a sample."""
    if not DEVICE_ID.fullmatch(frame.device):
        raise RefusedError("device_id", DEVICE_ID_RULE)
    signal = signals.get(frame.signal)
    if signal is None:
        name = frame.signal[:64]
        raise RefusedError("signal", f"no signal {name!r}; {suggest(name, signals)}")
    _check_samples(frame, signal)
    _check_timing(frame, signal)
    if live and last_time(frame) - frame.t > MAX_LIVE_SPAN_S:
        raise RefusedError("oversized", f"a frame may span at most {MAX_LIVE_SPAN_S:.0f} s")
    return signal


def last_time(frame: Frame) -> float:
    """The last of `frame.times()`, mostly without making the others."""
    if frame.offsets_s is None and frame.signal != "rr_ms":
        return float(frame.t + (len(frame.samples) - 1) / (frame.rate_hz or 1.0))
    return float(frame.times()[-1])


def _check_samples(frame: Frame, signal: Signal) -> None:
    sample_shape = () if signal.channels == 1 else (signal.channels,)
    if not frame.samples.size or not frame.samples.ndim:
        raise RefusedError("shape", "the frame has no samples")
    if frame.samples.shape[1:] != sample_shape:
        wanted = f"a list of {signal.channels} numbers" if sample_shape else "one number"
        raise RefusedError("shape", f"each sample of {signal.name} must be {wanted}")
    largest = np.abs(frame.samples).max()
    if not math.isfinite(largest):
        raise RefusedError("not_finite", "the frame holds NaN or Infinity")
    if largest > signal.limit:
        limit = f"{signal.limit:g} {signal.unit}".strip()
        raise RefusedError("range", f"{signal.name} goes beyond {limit}; check its units")


def _check_timing(frame: Frame, signal: Signal) -> None:
    if not 0 <= frame.t < _YEAR_2100:
        hint = " (it looks like milliseconds or finer)" if frame.t > 1e11 else ""
        raise RefusedError("time", f"t must be Unix seconds, not {frame.t:g}{hint}")
    if frame.offsets_s is not None:
        offsets_s = frame.offsets_s
        if offsets_s.shape != frame.samples.shape[:1]:
            raise RefusedError("shape", "offsets_s must have one entry for each sample")
        if not (offsets_s[0] == 0 and np.isfinite(offsets_s[-1]) and all(np.diff(offsets_s) > 0)):
            raise RefusedError("time", "offsets_s must start at 0 and rise")
        if len(offsets_s) > _BUNCHED_SAMPLES + MAX_RATE_HZ * float(offsets_s[-1]):
            raise RefusedError("rate", f"the samples' times show over {MAX_RATE_HZ:g} Hz")
    elif signal.name == "rr_ms":
        if frame.samples.min() <= 0:
            raise RefusedError("range", "a beat interval must be above 0 ms")
    elif frame.rate_hz is None:
        if signal.waveform or len(frame.samples) > 1:
            raise RefusedError("rate", "rate_hz is missing")
    else:
        lowest = MIN_WAVEFORM_HZ if signal.waveform else 1e-6
        if not lowest <= frame.rate_hz <= MAX_RATE_HZ:
            allowed = f"{lowest:g} to {MAX_RATE_HZ:g}"
            raise RefusedError("rate", f"rate_hz is {frame.rate_hz:g}; it must be {allowed}")
