"""The flight recorder: holds the last minutes of samples, and keeps those around an event."""

import asyncio
import math
import threading
from collections import Counter, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vitalgate.api import Audience, Frame, Reading, Wearer
from vitalgate.config.settings import Recorder as RecorderSettings
from vitalgate.engine.intake.buffer import Block
from vitalgate.engine.wearers import PHASES_S
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision.health import Health
from vitalgate.store.journal import Entry
from vitalgate.store.recordings import Recordings

_LONGEST_S = 900.0
_LOOK_EVERY_S = 1.0
_PRUNE_EVERY_S = 600.0
_MAX_BYTES_EACH = 4 << 20
_OVERHEAD_BYTES = 150
_EXACT_IN_FLOAT32 = 2**24


class _Piece(NamedTuple):
    """A block in half the memory. Hundreds of wearers' minutes wait in this form."""

    device: str
    signal: str
    t: float
    length: int
    dtype: str
    rows: bytes
    """The offsets from `t`, then the values."""

    @classmethod
    def of(cls, block: Block) -> "_Piece":
        t = float(block.times[0])
        values = block.values
        small = len(values) > 8 and block.signal != "position"
        dtype = "f4" if small and abs(values.item(0)) < _EXACT_IN_FLOAT32 else "f8"
        rows = (block.times - t).astype(dtype).tobytes() + values.astype(dtype).tobytes()
        return cls(block.device, block.signal, t, len(values), dtype, rows)

    def frame(self) -> Frame:
        offsets_s, values = np.split(
            np.frombuffer(self.rows, self.dtype).astype(float), [self.length]
        )
        samples = values if len(values) == self.length else values.reshape(self.length, -1)
        return Frame("", self.signal, self.t, samples, offsets_s=offsets_s)


class _Ring:
    def __init__(self, wearer: str) -> None:
        self.wearer = wearer
        self.pieces: deque[_Piece] = deque()
        self.heard_at = 0.0
        self.phase_s = 0
        self._size = 0

    def add(self, piece: _Piece, keep_s: float) -> None:
        self.pieces.append(piece)
        self._size += len(piece.rows) + _OVERHEAD_BYTES
        while self.pieces and (self.pieces[0].t < piece.t - keep_s or self._size > _MAX_BYTES_EACH):
            self._size -= len(self.pieces.popleft().rows) + _OVERHEAD_BYTES


@dataclass
class _Clip:
    wearer: str
    wearing: int
    cause: str
    audience: Audience
    pieces: list[_Piece]
    began_at: float
    until: float
    phase_s: int
    device: str
    """The one that saw the event, if that is known."""
    zero: float | None = None
    """Set when it is first saved."""


def _one_device_each(pieces: list[_Piece], clip: _Clip) -> list[_Piece]:
    """A file holds each signal once: from the device that saw the event, or else the busiest."""
    sent = Counter(piece.device for piece in pieces)
    in_order = sorted(pieces, key=lambda each: (each.device == clip.device, sent[each.device]))
    chosen = {piece.signal: piece.device for piece in in_order}
    return [piece for piece in pieces if piece.device == chosen[piece.signal]]


class FlightRecorder:
    """The last minutes of each wearing's samples, which are saved around an event."""

    def __init__(
        self,
        settings: RecorderSettings,
        recordings: Recordings,
        storage: Storage,
        health: Health,
        kinds: Collection[str],
    ) -> None:
        """A true reading of one of the `kinds` is recorded."""
        self._clock = storage.clock
        self._kinds = kinds
        self._settings = settings
        self._recordings = recordings
        self._health = health
        self._storage = storage
        self._rings: dict[int, _Ring] = {}
        self._clips: dict[int, _Clip] = {}
        self._lock = threading.Lock()  # `hear` runs on the engine's thread.
        self._saving = asyncio.Lock()

    def hear(self, wearer: Wearer, block: Block, phase_s: int) -> None:
        if not self._settings.enabled:
            return
        piece = _Piece.of(block)
        with self._lock:
            if (ring := self._rings.get(wearer.wearing)) is None:
                ring = self._rings[wearer.wearing] = _Ring(wearer.id)
            ring.add(piece, self._settings.before_s)
            ring.phase_s, ring.heard_at = phase_s, self._clock.monotonic()
            if clip := self._clips.get(wearer.wearing):
                clip.pieces.append(piece)

    def keep(
        self, wearing: int, cause: str, audience: Audience = "everyone", device: str = ""
    ) -> None:
        """Keep the minutes around now. An event during a recording makes that one longer."""
        now = self._clock.monotonic()
        until = now + self._settings.after_s
        with self._lock:
            if clip := self._clips.get(wearing):
                clip.until = min(until, clip.began_at + _LONGEST_S)
            elif ring := self._rings.get(wearing):
                pieces = list(ring.pieces)
                clip = _Clip(
                    ring.wearer, wearing, cause, audience, pieces, now, until, ring.phase_s, device
                )
                self._clips[wearing] = clip

    def follow_readings(self, readings: Iterable[Reading]) -> None:
        for reading in readings:
            if reading.kind in self._kinds and reading.value:
                self.keep(reading.wearing, reading.kind, device=reading.device)

    def follow_decision(self, entry: Entry) -> None:
        if entry.decision.category == "alarm" and entry.decision.wearing:
            devices = (each.reading.device for each in entry.decision.reasons if each.reading)
            self.keep(entry.decision.wearing, "alarm", entry.decision.audience, next(devices, ""))
            if isinstance(others := entry.decision.params.get("recorded_with"), list):
                with self._lock:
                    wearings = [id for id, ring in self._rings.items() if ring.wearer in others]
                for wearing in wearings:
                    self.keep(wearing, "alarm", entry.decision.audience)

    async def erase(self, wearers: Collection[str]) -> None:
        """Drop the samples of erased wearings. None is being saved when this returns."""
        async with self._saving:
            with self._lock:
                theirs = (id for id, ring in self._rings.items() if ring.wearer in wearers)
                ids = {*self._clips, *theirs}
            gone = ids - await self._storage.call(lambda store: store.wearings.among(ids))
            with self._lock:
                self._rings = {id: it for id, it in self._rings.items() if id not in gone}
                self._clips = {id: it for id, it in self._clips.items() if id not in gone}

    async def shed(self) -> None:
        """Give up the minutes that are held for no event yet."""
        self._drop_silent(math.inf)

    async def run(self) -> None:
        pruned_at = -math.inf
        try:
            while True:
                await asyncio.sleep(_LOOK_EVERY_S)
                now = self._clock.monotonic()
                if await self._save_due(now) or now - pruned_at > _PRUNE_EVERY_S:
                    pruned_at, limit = now, self._settings.max_mb * 1e6
                    await asyncio.to_thread(
                        self._recordings.prune, self._storage.keep_after(), limit
                    )
                    self._drop_silent(now - self._settings.before_s)
        finally:
            await self._save_due(math.inf)

    def _drop_silent(self, since: float) -> None:
        with self._lock:
            self._rings = {id: ring for id, ring in self._rings.items() if ring.heard_at > since}

    async def _save_due(self, now: float) -> bool:
        """Each is saved as it begins too, since the event may be about to cut the power."""
        due = [
            id for id, clip in list(self._clips.items()) if clip.zero is None or clip.until < now
        ]
        for wearing in due:
            async with self._saving:
                with self._lock:
                    if (clip := self._clips.get(wearing)) is None:
                        continue
                    pieces = list(clip.pieces)
                    if clip.until < now:
                        del self._clips[wearing]
                await self._save(clip, pieces)
        return bool(due)

    async def _save(self, clip: _Clip, pieces: list[_Piece]) -> None:
        if clip.zero is None:
            # A file is stepped from its zero, so this one gives the steps that the wearer had.
            first = min((piece.t for piece in pieces), default=clip.phase_s)
            clip.zero = (first - clip.phase_s) // PHASES_S * PHASES_S + clip.phase_s
        zero, save = clip.zero, self._recordings.save
        frames = (piece.frame() for piece in _one_device_each(pieces, clip) if piece.t >= zero)
        try:
            await asyncio.to_thread(
                save, clip.wearer, clip.wearing, clip.cause, zero, frames, clip.audience
            )
        except OSError as error:
            self._health.drop("recorder", "store", str(error.strerror))
