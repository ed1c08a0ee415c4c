"""Polar's measurement service (PMD): acceleration, PPG, ECG and beat intervals."""

import asyncio
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby

from vitalgate.api import BleLink, BleProfile, RefusedError, Sampling
from vitalgate_hardware.ble.packets import PacketReader
from vitalgate_hardware.ble.polar import control, frames
from vitalgate_hardware.ble.polar.control import CONTROL, ControlPoint, DeclinedError
from vitalgate_hardware.ble.polar.frames import ACC, ECG, NAMES, PPG, PPI, SIGNALS
from vitalgate_hardware.ble.polar.timing import SamplePeriod, SensorClock

SERVICE = "fb005c80-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
_STREAMS = {"accel": ACC, "ppg": PPG, "ecg": ECG, "ppi": PPI}
_ENOUGH_HZ = {ACC: 50, PPG: 50, ECG: 125}
_SLOW_HZ = 25
_ENOUGH_G = 8  # A fall's impact clips at less.
_RATE_WARNING = 0.03


@dataclass(frozen=True)
class PolarTiming:
    """The intervals and time limits of the Polar profile."""

    poll_s: float = 0.5
    reply_s: float = 10.0
    retry_s: float = 30.0
    stalled_s: float = 20.0


@dataclass
class _Stream:
    settings: Mapping[int, int]
    factor: float
    period: SamplePeriod
    heard_at: float = field(default_factory=time.monotonic)
    warned: bool = False


def choose(
    stream: int, offered: Mapping[int, Sequence[int]], sampling: Sampling
) -> dict[int, int] | None:
    """The settings to run a stream with, or None to leave it off."""
    if sampling == "asleep" and stream != ACC:
        return None
    enough = {
        control.RATE: _SLOW_HZ if stream == ACC and sampling != "fast" else _ENOUGH_HZ.get(stream),
        control.RESOLUTION: None,
        control.RANGE: _ENOUGH_G,
        control.CHANNELS: None,
    }
    return {
        id: min((each for each in offered[id] if least and each >= least), default=max(offered[id]))
        for id, least in enough.items()
        if id in offered
    }


class _Sensor:
    def __init__(self, link: BleLink, timing: PolarTiming) -> None:
        self._link, self._timing = link, timing
        self._control = ControlPoint(link, self._on_stopped, timing.reply_s)
        self._clock = SensorClock()
        self._offers: dict[int, Mapping[int, Sequence[int]]] = {PPI: {}}  # PPI has no settings.
        self._running: dict[int, _Stream] = {}
        self._started: set[int] = set()  # With those whose start was cut short.
        self._retry_at: dict[int, float] = {}

    async def run(self, wanted: Collection[int]) -> None:
        features = PacketReader(await self._link.read(CONTROL), "Polar features").take(2)[1]
        streams = [each for each in wanted if features >> each & 1]
        if not streams:
            return
        await self._link.subscribe(CONTROL, self._control.take)
        await self._link.subscribe(DATA, self._take, steady=ACC in streams)  # It never sleeps.
        try:
            while True:
                for stream in streams:
                    await self._tend(stream)
                await asyncio.sleep(self._timing.poll_s)
        finally:  # A stream that is never stopped drains the battery.
            with suppress(Exception):
                for stream in sorted(self._started):
                    await self._stop(stream)

    async def _tend(self, stream: int) -> None:
        now, running = time.monotonic(), self._running.get(stream)
        if now < self._retry_at.get(stream, now):
            return
        try:
            if stream not in self._offers:
                self._offers[stream] = await self._control.ask(control.LIST, stream)
            settings = choose(stream, self._offers[stream], self._link.sampling())
            # PPI takes 25 s to start, and pauses while its wearer moves.
            if running and stream != PPI and now - running.heard_at > self._timing.stalled_s:
                self._link.warn("ble_stream", f"{NAMES[stream]} stalled; starting it again")
            elif settings == (running.settings if running else None):
                return
            if running:
                await self._stop(stream)
            if settings is not None:
                await self._start(stream, settings)
        except (DeclinedError, RefusedError) as error:
            self._put_off(stream, f"the sensor would not start {NAMES[stream]}: {error}")

    async def _start(self, stream: int, settings: Mapping[int, int]) -> None:
        if stream != PPI and not settings.get(control.RATE):
            raise RefusedError("ble_packet", "it offers no rate")
        self._started.add(stream)
        try:
            reply = await self._control.ask(control.START, stream, settings)
        except DeclinedError as error:
            if error.status != control.ALREADY:
                raise
            await self._stop(stream)  # Left running, with settings that cannot be known.
            self._started.add(stream)
            reply = await self._control.ask(control.START, stream, settings)
        period = SamplePeriod(settings.get(control.RATE) or 1, self._clock)
        self._running[stream] = _Stream(settings, control.factor_of(reply), period)

    async def _stop(self, stream: int) -> None:
        self._running.pop(stream, None)
        with suppress(DeclinedError):
            await self._control.ask(control.STOP, stream)
        self._started.discard(stream)

    def _on_stopped(self, stream: int) -> None:
        if self._running.pop(stream, None):
            self._put_off(stream, f"the sensor stopped {NAMES[stream]} by itself")

    def _put_off(self, stream: int, why: str) -> None:
        self._retry_at[stream] = time.monotonic() + self._timing.retry_s
        self._link.warn("ble_stream", why)

    def _take(self, packet: bytes) -> None:
        frame = frames.parse_frame(packet)
        if (stream := self._running.get(frame.stream)) is None:
            return  # It is starting or stopping, and its scale is unknown.
        stream.heard_at = now = time.monotonic()
        if frame.stream == PPI:
            self._send_beats(frames.beats(frame))
            return
        samples, signal = frames.waveform(frame, stream.factor), SIGNALS[frame.stream]
        for start, rate_hz, block in stream.period.place(frame.stamp_s, samples, now):
            t = start + time.time() - time.monotonic()
            self._link.send(signal, block, t=t, rate_hz=rate_hz)
            claimed_hz = stream.settings[control.RATE]
            if abs(rate_hz / claimed_hz - 1) > _RATE_WARNING and not stream.warned:
                stream.warned = True
                measured = f"its timestamps show {rate_hz:.1f} Hz, which is used"
                self._link.warn("true_rate", f"{signal} claims {claimed_hz} Hz, but {measured}")

    def _send_beats(self, beats: Sequence[tuple[int, bool]]) -> None:
        """Their frame may have no stamp, so the last beat is taken to be now."""
        t = time.time() - sum(ms for ms, _ in beats) / 1000
        for usable, group in groupby(beats, key=lambda beat: beat[1]):
            rr_ms = [ms for ms, _ in group]
            if usable:
                self._link.send("rr_ms", rr_ms, t=t + rr_ms[0] / 1000)
            t += sum(rr_ms) / 1000


def polar_profile(streams: Collection[str], timing: PolarTiming | None = None) -> BleProfile:
    wanted = [stream for name, stream in _STREAMS.items() if name in streams]

    async def run(link: BleLink) -> None:
        await _Sensor(link, timing or PolarTiming()).run(wanted)

    return BleProfile(name="polar", service=SERVICE, run=run)
