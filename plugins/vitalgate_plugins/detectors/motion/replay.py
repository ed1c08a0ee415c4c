"""Remembers an hour of a wearer's motion. No one moves in just the same way twice."""

import math
from base64 import b64decode, b64encode
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from vitalgate.api import Array, Memo, Step
from vitalgate_plugins.detectors.motion.features import EVERY_S, RATE_HZ, SAMPLES
from vitalgate_plugins.dsp.filters import TINY, band_pass, filtered, in_singles

Outline: TypeAlias = NDArray[np.float32]
"""(2, points, shifts): a window's bounce and swirl, as a print would hold them at each shift."""

_OUTLINE_HZ = (0.3, 3.5)
_POINTS, _POINT_EVERY = 48, 4  # A print spans 7.6 s.
_EDGE = 4  # Samples that the filter disturbs.
# Successive windows between them try every alignment with a print.
_SHIFTS = round(EVERY_S * RATE_HZ) + 2
_PRINTED_SHIFT = _SHIFTS // 2  # Clear of both edges of the window.
_PRINT_EVERY_S = 4.0
_PRINTS = 900
_PAGE = 50  # Prints in one memo. A new print rewrites only its own page.
_MEMO = "motion_prints_{}"
_CANDIDATES = 4
_RIDGE = 1e-5
_TYPICAL_RIVAL = 0.2  # Stands in until there are enough prints.
_NEW_PACE_S = 16.0  # The first prints of a new pace have no rivals, so they stand out anyway.
_MIN_AGE_S = 2.5  # Anything younger is the same samples, or the stride before.
# Each is about half of the least that the tuning people's walks reach.
_SAME_MISMATCH = 0.008
_SAME_DOUBT = 7e-5
_SAME_BOUNCE = 0.003
# Once a replay is recognised, a looser match at the same distance back is enough.
_FOLLOWED_MISMATCH = 0.15
_FOLLOWED_S = 20.0
_SAME_AGE_S = 0.07


def outlines(traces: Array) -> Outline:
    """From each window's bounce and swirl, (n, 2, samples)."""
    swings = (traces - traces.mean(axis=2, keepdims=True)).astype(np.float32).reshape(-1, SAMPLES)
    steps = filtered(swings, in_singles(band_pass, SAMPLES, RATE_HZ, *_OUTLINE_HZ))
    steps /= np.abs(steps).max(axis=1, keepdims=True) + TINY
    points = sliding_window_view(steps, _SHIFTS, axis=1)[:, _EDGE::_POINT_EVERY][:, :_POINTS].copy()
    points -= np.einsum("nps->ns", points)[:, None] / _POINTS
    points /= np.sqrt(2 * np.einsum("nps,nps->ns", points, points))[:, None] + TINY
    return points.reshape(-1, 2, _POINTS, _SHIFTS)


class _Match(NamedTuple):
    mismatch: float
    """The share of the most similar print's power that the outline leaves unexplained."""
    doubt: float
    """The mismatch, made smaller as far as it stands out: a steady walk is like many prints."""
    bounce_mismatch: float
    """Of the bounce alone, since noise swamps a weak swirl."""
    age_s: float

    def is_too_close(self) -> bool:
        return (
            self.mismatch < _SAME_MISMATCH
            or self.doubt < _SAME_DOUBT
            or self.bounce_mismatch < _SAME_BOUNCE
        )


class MotionMemory:
    """This is a ring of 96-byte prints of one wearer's motion, with their times: 97 kB.

    The clock may have been set back since a print was made, so an age can be negative.
    """

    def __init__(self) -> None:
        self._prints = np.zeros((_PRINTS, 2, _POINTS), np.int8)
        self._scales = np.zeros(_PRINTS, np.float32)
        self._times = np.full(_PRINTS, -np.inf)
        self._added = 0
        self._replay_age_s, self._replayed_at = 0.0, -math.inf

    def load(self, step: Step) -> None:
        """Take back the pages that were stored before a restart."""
        for first in range(0, _PRINTS, _PAGE):
            if page := step.memo(_MEMO.format(first // _PAGE)):
                prints = np.frombuffer(b64decode(page["prints"]), np.int8).reshape(-1, 2, _POINTS)
                for place, t in enumerate(page["times"]):
                    self._put(first + place, prints[place], t)
                self._added = max(self._added, page["added"])

    def newest_page(self) -> Memo:
        number, last = divmod((self._added - 1) % _PRINTS, _PAGE)
        rows = slice(number * _PAGE, number * _PAGE + last + 1)
        prints, times = b64encode(self._prints[rows].tobytes()).decode(), self._times[rows].tolist()
        return Memo(_MEMO.format(number), {"added": self._added, "prints": prints, "times": times})

    def replayed_after_s(self, outline: Outline, t: float) -> float | None:
        """How long ago this motion first happened; None if it is new."""
        match = self._nearest(outline, t)
        if match is None or match.mismatch > _FOLLOWED_MISMATCH:
            return None
        same_age = abs(match.age_s - self._replay_age_s) <= _SAME_AGE_S
        followed = same_age and t - self._replayed_at <= _FOLLOWED_S
        if not (followed or match.is_too_close()):
            return None
        self._replay_age_s, self._replayed_at = match.age_s, t
        return match.age_s

    def add(self, outline: Outline, t: float) -> bool:
        """Make a print of the outline if one is due, and say whether it was."""
        if abs(t - self._times[(self._added - 1) % _PRINTS]) < _PRINT_EVERY_S:
            return False
        points = outline[..., _PRINTED_SHIFT]
        if largest := np.abs(points).max():
            self._put(self._added % _PRINTS, np.rint(points * (127 / largest)).astype(np.int8), t)
            self._added += 1
        return bool(largest)

    def _put(self, place: int, levels: NDArray[np.int8], t: float) -> None:
        singles = levels.astype(np.float32)
        self._prints[place] = levels
        self._scales[place], self._times[place] = np.vdot(singles, singles) ** -0.5, t

    def _nearest(self, outline: Outline, t: float) -> _Match | None:
        if not self._added:
            return None
        prints = self._prints[: self._added].astype(np.float32)
        inner = outline[..., 1:-1]
        fits, swirls = inner[0].T @ prints[:, 0].T, inner[1].T @ prints[:, 1].T
        fits += np.abs(swirls, out=swirls)  # Its sign differs between sensors with mirrored axes.
        ranked = (fits.max(axis=0) * self._scales[: self._added]).argsort()
        found = []
        for row in ranked[: -2 * _CANDIDATES : -1].tolist():
            shift = int(fits[:, row].argmax()) + 1
            age_s = t - self._times.item(row) + (shift - _PRINTED_SHIFT) / RATE_HZ
            if abs(age_s) > _MIN_AGE_S:
                found.append((row, shift, age_s))
                if len(found) == _CANDIDATES:
                    break
        if not found:
            return None
        # For each candidate and trace: three neighbouring shifts, then the print.
        columns = np.empty((len(found), 2, _POINTS, 4))
        for each, (row, shift, _) in zip(columns, found, strict=True):
            each[..., :3], each[..., 3] = outline[..., shift - 1 : shift + 2], prints[row]
        products = columns.swapaxes(2, 3) @ columns
        products[:, 1, 3, :3] *= np.copysign(1, products[:, 1, 3, 1:2])
        mismatches = [_unexplained(each) for each in (products[:, 0] + products[:, 1]).tolist()]
        mismatch = min(mismatches)
        best = mismatches.index(mismatch)
        rival = max(*mismatches, TINY) if len(found) == _CANDIDATES else _TYPICAL_RIVAL
        if abs(age_s := found[best][2]) < _NEW_PACE_S:
            rival = min(rival, _TYPICAL_RIVAL)
        in_bounce = _unexplained(products[best, 0].tolist())
        return _Match(mismatch, mismatch * (mismatch / rival) ** 2, in_bounce, age_s)


def _unexplained(products: list[list[float]]) -> float:
    """The share of a print that no blend of three neighbouring shifts explains.

    A blend is any fraction of a sample. This is least squares by elimination, from the lower half
    of the four's products with each other: at this size numpy takes ten times as long.
    """
    (aa, _, _, _), (ab, bb, _, _), (ac, bc, cc, _), (ap, bp, cp, pp) = products
    aa += _RIDGE
    bb, bc, bp = bb + _RIDGE - ab * ab / aa, bc - ab * ac / aa, bp - ab * ap / aa
    cc, cp = cc + _RIDGE - ac * ac / aa - bc * bc / bb, cp - ac * ap / aa - bc * bp / bb
    return 1 - (ap * ap / aa + bp * bp / bb + cp * cp / cc) / (pp + TINY)
