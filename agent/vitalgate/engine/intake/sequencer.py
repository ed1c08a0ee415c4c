"""Puts one stream's frames back in order, and recognises those it has seen."""

import bisect
import math
from collections import deque
from dataclasses import dataclass, replace

from vitalgate.api import Array, Frame, Signal
from vitalgate.engine.intake.cadence import Cadence

_REMEMBERED = 128
# A frame that would leave a gap waits this long, or 1.5 frames, for the missing one.
_WAIT_S = 1.0
_MAX_WAIT_S = 5.0
_MAX_WAITING_SPAN_S = 4.0
_MAX_WAITING = 256
_GIVE_UP_S = 10.0


@dataclass(slots=True, eq=False)
class Arrival:
    """A frame, and when it reached the gateway."""

    frame: Frame
    at: float


@dataclass(slots=True, eq=False)
class Placed:
    """A frame with the times of its samples, on the device's clock."""

    arrival: Arrival
    times: Array
    end: float
    """No further sample is due before this."""
    broken: bool = False


class Sequencer:
    """A buffer that puts one stream's frames in order, and waits briefly for a missing one."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._seen: deque[int] = deque(maxlen=_REMEMBERED)
        self.restart()

    def restart(self) -> None:
        """Forget the order so far, as the device's clock has jumped."""
        self.cadence = Cadence()
        self._last_t = self._continued_at = -math.inf
        self.waiting: list[Arrival] = []

    def is_repeat(self, frame: Frame) -> bool:
        fingerprint = hash((frame.t, frame.samples.tobytes()))
        if fingerprint in self._seen:
            return True
        self._seen.append(fingerprint)
        return False

    def is_behind(self, frame: Frame) -> bool:
        return frame.t <= self._last_t

    def push(self, arrival: Arrival) -> None:
        bisect.insort(self.waiting, arrival, key=lambda each: each.frame.t)

    def drop_strays(self) -> int:
        """Drop frames from the future that the stream has long carried on without."""
        before = len(self.waiting)
        self.waiting = [each for each in self.waiting if self._continued_at - each.at < _GIVE_UP_S]
        return before - len(self.waiting)

    def holds_until(self) -> float:
        """When the first waiting frame will be let through, at the latest."""
        if not self.waiting:
            return -math.inf
        head = self.waiting[0]
        span_s = len(head.frame.samples) / (head.frame.rate_hz or 1.0)
        return max(head.at, self._continued_at) + min(max(_WAIT_S, 1.5 * span_s), _MAX_WAIT_S)

    def pop(self, now: float) -> Placed | None:
        """The next frame, once nothing that belongs before it is worth waiting for."""
        while self.waiting:
            head = self.waiting[0]
            if not (self._is_even(head.frame) and self.cadence.leaves_gap(head.frame)):
                self._continued_at = max(self._continued_at, head.at)
            elif not self._has_waited(head, now):
                return None
            del self.waiting[0]
            if not self.is_behind(head.frame) and (placed := self._place(head)):
                return placed
        return None

    def _is_even(self, frame: Frame) -> bool:
        return self._signal.waveform and frame.offsets_s is None

    def _has_waited(self, head: Arrival, now: float) -> bool:
        return (
            now > self.holds_until()
            or self.waiting[-1].frame.t - head.frame.t > _MAX_WAITING_SPAN_S
            or len(self.waiting) > _MAX_WAITING
        )

    def _place(self, arrival: Arrival) -> Placed | None:
        frame = arrival.frame
        since_s, self._last_t = frame.t - self._last_t, frame.t
        if not self._is_even(frame):
            times = frame.times()
            evenly = frame.offsets_s is None and frame.signal != "rr_ms"
            # A lone value keeps its pace.
            period_s = 1 / frame.rate_hz if frame.rate_hz else since_s
            return Placed(arrival, times, times[-1] + (min(period_s, 1.0) if evenly else 0.0))
        if repeated := self.cadence.repeated_samples(frame):
            if repeated == len(frame.samples):
                return None
            frame = replace(frame, t=self.cadence.expected, samples=frame.samples[repeated:])
        times, broken = self.cadence.place(frame)
        return Placed(Arrival(frame, arrival.at), times, self.cadence.expected, broken)
