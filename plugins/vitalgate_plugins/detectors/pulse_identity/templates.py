"""Makes a person's template, and reads it back. It holds only mean beats, so any model can use it.

Layout 1, little-endian: a header (magic, layout, CRC-32 of the rest), then for each signal its
name and a count, and that many mean beats as float32, each of its modality's `beat_samples`.
"""

import struct
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from vitalgate.api import Array, EnrolmentError, Windows
from vitalgate_plugins.detectors.pulse_identity.beats import MODALITY_OF, MeanBeats, Modality

MAX_BEATS = 32
"""For each signal. Bounds a template at 5 kB a PPG channel and 13 kB for ECG."""
# Three of the five windows in 30 s: at least 20 s of pulse, wherever the windows fall.
_NEEDED, _AMONG = 3, 5
_MIN_AGREEMENT = 0.95  # Neighbouring windows of a clean pulse correlate by 0.97 or more.
_ADVICE = "sit still, with the sensor snug against the skin, and record at least 30 s"


def beats_to_keep(stacks: Sequence[Windows]) -> dict[str, Array]:
    """For each signal that shows a steady pulse, mean beats from all through the recordings."""
    kept, offered, clean, racing = {}, 0, 0, 0
    for signal, modality in MODALITY_OF.items():
        found = [modality.mean_beats(stack[signal]) for stack in stacks if signal in stack]
        resting = [each.at_rest() for each in found]
        offered += len(found)
        clean += sum(map(len, resting))
        racing += sum(map(len, found)) - sum(map(len, resting))
        if _has_steady_run(resting, modality):
            shape = np.concatenate([each.shape for each in resting])
            spread = np.linspace(0, len(shape) - 1, min(len(shape), MAX_BEATS))
            kept[signal] = shape[spread.round().astype(int)]
    if kept:
        return kept
    if not offered:
        raise EnrolmentError(f"there are not 10 s of unbroken PPG or ECG: {_ADVICE}")
    if racing > clean:
        raise EnrolmentError(f"the pulse is too fast: rest for a few minutes, then {_ADVICE}")
    raise EnrolmentError(f"found {'less than 20 s of' if clean else 'no'} clean pulse: {_ADVICE}")


def _has_steady_run(found: Sequence[MeanBeats], modality: Modality) -> bool:
    """Noise gives a clean window now and then, but not several close together of one shape."""
    for means in found:
        features = modality.features(means.shape)
        steady = np.abs((features[1:] * features[:-1]).mean(axis=1)) > _MIN_AGREEMENT
        for first, last in enumerate(range(_NEEDED - 1, len(means))):
            if means.places[last] - means.places[first] < _AMONG and steady[first:last].all():
                return True
    return False


_HEADER = struct.Struct("<4sHI")
_SECTION = struct.Struct("<16sH")
_MAGIC = b"PULS"
_LAYOUT = 1


class CorruptTemplateError(Exception):
    """The data is damaged, or in a layout that this version does not know."""


def pack(beats: Mapping[str, Array]) -> bytes:
    body = b"".join(
        _SECTION.pack(signal.encode(), len(shape)) + shape.astype("<f4").tobytes()
        for signal, shape in beats.items()
    )
    return _HEADER.pack(_MAGIC, _LAYOUT, zlib.crc32(body)) + body


def unpack(data: bytes) -> dict[str, Array]:
    """The mean beats (beats x samples) of each signal."""
    body = data[_HEADER.size :]
    if not body or _HEADER.unpack_from(data) != (_MAGIC, _LAYOUT, zlib.crc32(body)):
        raise CorruptTemplateError("it is damaged, or its layout is unknown")
    beats, at = {}, 0
    while at < len(body):
        try:
            name, count = _SECTION.unpack_from(body, at)
            signal = name.rstrip(b"\0").decode()
            size = count * MODALITY_OF[signal].beat_samples
            shape = np.frombuffer(body, "<f4", size, at + _SECTION.size).reshape(count, -1)
        except (struct.error, KeyError, ValueError) as error:
            raise CorruptTemplateError("a section is malformed") from error
        if not (np.isfinite(shape).all() and shape.any(axis=1).all()):
            raise CorruptTemplateError("it holds something that is no beat")
        beats[signal] = shape.astype(float)
        at += _SECTION.size + shape.nbytes
    return beats
