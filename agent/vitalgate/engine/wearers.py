"""Which devices and wearers the engine knows: admission, routing and forgetting."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from vitalgate.api import Fact, Frame, RefusedError, Wearer
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.detect.timeline import Timeline
from vitalgate.engine.dossiers import Dossiers
from vitalgate.engine.intake.buffer import Block
from vitalgate.engine.intake.checks import check_frame
from vitalgate.engine.intake.device import Intake
from vitalgate.engine.intake.device_clock import MAX_AHEAD_S
from vitalgate.engine.notices import Notice, Notify
from vitalgate.engine.roster import Roster

MAX_ANONYMOUS = 600
FORGET_AFTER_S = 3600.0
# A sender that never kept it up is forgotten sooner if it gave no reading, and sooner still if
# others are being turned away. So a flood of new ids holds its places only briefly.
_PASSER_BY_S = 20.0
_MAKE_ROOM_S = 2.0
_MAX_LEAP_S = 300.0
PHASES_S = 60
"""Every built-in detector's period divides this."""
_IN_STEP = 20  # Wearers share a phase in groups, since a stack costs little more than one window.


class Wearers:
    def __init__(
        self, plan: Plan, roster: Roster, notify: Notify, max_anonymous: int, dossiers: Dossiers
    ) -> None:
        self.dossiers = dossiers
        self.tap: Callable[[str, Block, int], None] = lambda wearer, block, phase_s: None
        """Shown every block that a wearer's detectors will see, and the phase of their steps."""
        self._plan = plan
        self._notify = notify
        self._max_anonymous = max_anonymous
        self._crowded = False
        self._intakes: dict[str, Intake] = {}
        self.timelines: dict[str, Timeline] = {}
        self.views: dict[str, Wearer] = {}
        self.counters: dict[str, float] = {}
        """Each device's latest stamp that proved anything. No earlier one ever will again."""
        self.backlog: list[Frame] = []
        """Frames of the past, which no live step will see."""
        self.roster = roster
        self._paired_ids = {pairing.wearer for pairing in roster.devices.values()}

    def set_roster(self, roster: Roster) -> None:
        """A wearer whose devices changed starts afresh, from their facts and memos alone."""
        old, new = self.roster.devices, roster.devices
        for device in old.keys() | new.keys():
            if old.get(device) != new.get(device):
                self.counters.pop(device, None)
                self._forget(self.wearer_of(device))
                if device in new:
                    self._forget(new[device].wearer)
        for device in roster.admissions:
            if roster.admitted(device) is False and device not in self._paired_ids:
                self._forget(device)
        self.roster, were_paired = roster, self._paired_ids
        self._paired_ids = {pairing.wearer for pairing in new.values()}
        for id in were_paired - self._paired_ids:  # A band that was shared may go on to anyone.
            self._forget(id)

    def wearer_of(self, device: str) -> str:
        pairing = self.roster.devices.get(device)
        return pairing.wearer if pairing else self.dossiers.attached.get(device, device)

    def clock_offset(self, device: str, steady_since: float) -> float | None:
        """The gateway's clock less the device's, unless that has jumped since then."""
        clock = intake.clock if (intake := self._intakes.get(device)) else None
        return clock.offset_s if clock and clock.anchored_at < steady_since else None

    def lasts(self, id: str) -> bool:
        """Whether a wearer's memos are worth keeping once they have gone."""
        return id in self._paired_ids or id in self.roster.names or id in self.dossiers.held

    def receive(self, frame: Frame, now: float) -> None:
        """Take in a live frame, or raise `RefusedError`."""
        signal = check_frame(frame, self._plan.signals, live=True)
        if frame.stored:
            self.backlog.append(frame)
            return
        if frame.device not in self._intakes:
            self._admit(frame.device)
        self._intakes[frame.device].push(frame, signal, now)
        self._drain(frame.device, now)
        # Steps must not run past a frame that is only waiting its turn.
        timeline = self.timelines.get(self.wearer_of(frame.device))
        if timeline and (buffer := timeline.buffers.get(frame.signal)):
            held_until = self._intakes[frame.device].holds_until(frame.signal)
            buffer.overdue_at = max(buffer.overdue_at, held_until + 1)

    def receive_recorded(self, frame: Frame, owner: str | None) -> None:
        """Take in a frame of a file, whose times are true and in order."""
        check_frame(frame, self._plan.signals, live=False)
        times = frame.times()
        last = float(times[-1])
        timeline = self.timelines.get(frame.device)
        if timeline is None or frame.t - timeline.last_heard > FORGET_AFTER_S:
            timeline = self._begin(frame.device, (owner,) if owner else (), live=False)
            timeline.heed_facts(frame.t)
        block = Block(
            device=frame.device,
            signal=frame.signal,
            times=times,
            values=frame.samples,
            end=last,
            arrived=last,
        )
        self._append(timeline, block)

    def enter(self, id: str, fact: Fact, now: float) -> None:
        self.dossiers.of(id).add(fact)
        timeline = self._summon(id)
        timeline.last_entered = now
        timeline.heed_facts(now)

    def release(self, ids: Iterable[str]) -> None:
        """Forget all of these wearers, so that their sensors can go on to someone else."""
        for id in ids:
            self._forget(id)
            self.dossiers.by_wearer.pop(id, None)

    def attach(self, attached: Mapping[str, str]) -> None:
        """Count these unpaired devices' samples as those wearers', from now on."""
        before, self.dossiers.attached = self.dossiers.attached, dict(attached)
        for device in before.keys() | attached.keys():
            if before.get(device) != attached.get(device) and device not in self.roster.devices:
                self._intakes.pop(device, None)
                self._forget(device)

    def tend(self, now: float) -> None:
        """Release the frames that have waited long enough, and forget those long gone."""
        for device, intake in self._intakes.items():
            if intake.holds_any:
                self._drain(device, now)
        for id in self.dossiers.held - self.timelines.keys():
            self._summon(id).heed_facts(now)
        for id, timeline in list(self.timelines.items()):
            if now - timeline.last_heard <= _MAKE_ROOM_S:
                continue
            if id in self.dossiers.held or now - timeline.last_entered < FORGET_AFTER_S:
                continue
            known = any(reading.value is not None for reading in timeline.board.values())
            stayed = known or timeline.last_heard - timeline.first_heard > _PASSER_BY_S
            patience_s = FORGET_AFTER_S if stayed else _PASSER_BY_S
            one_off = timeline.last_heard - timeline.first_heard < _MAKE_ROOM_S / 4
            if self._crowded and one_off and not timeline.wearer.people:
                patience_s = _MAKE_ROOM_S
            if timeline.live and now - timeline.last_heard > patience_s:
                self._forget(id)
        self._crowded &= self._is_full()

    def _is_full(self) -> bool:
        paired = sum(id in self.timelines for id in self._paired_ids)
        return len(self.timelines) - paired >= self._max_anonymous

    def _admit(self, device: str) -> None:
        if device not in self.roster.devices:
            if device in self._paired_ids or device in self.roster.names:
                raise RefusedError("device_id", "that id is a person's; pair or rename the device")
            if self._is_full() and not self.roster.admitted(device):
                self._crowded = True
                limit = f"{self._max_anonymous} unpaired devices"
                raise RefusedError("too_many_devices", f"the gateway is at its limit of {limit}")
        counter = self.counters.get(device, -math.inf)
        self._intakes[device] = Intake(device, self._notify, counter, self.backlog.append)

    def _drain(self, device: str, now: float) -> None:
        for block in self._intakes[device].blocks(now):
            if block.proven:
                self.counters[device] = self._intakes[device].counter
            timeline = self._timeline_for(block)
            buffer = timeline.buffers.get(block.signal)
            if buffer and buffer.device != device and now < buffer.overdue_at:
                detail = f"this wearer's {block.signal} already comes from {buffer.device}"
                self._notify(Notice(device, "second_source", detail))
            else:
                first = not timeline.buffers
                self._append(timeline, block)
                if first:
                    timeline.heed_facts(now)

    def _summon(self, id: str) -> Timeline:
        """A wearer's timeline, even if no sensor of theirs is sending."""
        return self.timelines.get(id) or self._begin(id, self._people_of(id), live=True)

    def _timeline_for(self, block: Block) -> Timeline:
        id = self.wearer_of(block.device)
        if (timeline := self.timelines.get(id)) and timeline.buffers:
            leap_s = float(block.times[-1]) - timeline.time(block.arrived)
            rewound = block.clock_jumped and leap_s < -MAX_AHEAD_S / 2
            if not rewound and block.times[0] - timeline.time(block.arrived) < _MAX_LEAP_S:
                return timeline
        return self._begin(id, self._people_of(id), live=True)

    def _people_of(self, id: str) -> tuple[str, ...]:
        if name := self.roster.names.get(id):
            return (name,)
        return next((each.people for each in self.roster.devices.values() if each.wearer == id), ())

    def _begin(self, id: str, people: tuple[str, ...], *, live: bool) -> Timeline:
        dossier, phase_s = self.dossiers.of(id), self._free_phase_s() if live else 0
        timeline = Timeline(self._plan, id, people, dossier, live=live, phase_s=phase_s)
        self.timelines[id] = timeline
        self.views[id] = timeline.wearer
        return timeline

    def _free_phase_s(self) -> int:
        taken = Counter(timeline.phase_s for timeline in self.timelines.values())
        return min(range(PHASES_S), key=lambda phase_s: taken[phase_s] // _IN_STEP)

    def _append(self, timeline: Timeline, block: Block) -> None:
        self.tap(timeline.wearer.id, block, timeline.phase_s)
        for _ in range(timeline.append(block)):
            detail = f"{block.signal} has a gap; no window spans it"
            self._notify(Notice(block.device, "gap", detail, refused=False))

    def _forget(self, id: str) -> None:
        self.timelines.pop(id, None)
        self.views.pop(id, None)
        dossier = self.dossiers.by_wearer.get(id)
        if dossier and not self.lasts(id):
            dossier.memos.clear()
            dossier.unsaved.clear()
            if not dossier.facts:
                del self.dossiers.by_wearer[id]
        paired = (device for device, each in self.roster.devices.items() if each.wearer == id)
        attached = (device for device, wearer in self.dossiers.attached.items() if wearer == id)
        for device in (id, *paired, *attached):
            if self.wearer_of(device) == id:
                self._intakes.pop(device, None)
