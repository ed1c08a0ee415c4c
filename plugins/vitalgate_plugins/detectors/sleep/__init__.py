"""Sleep, its stages and signs of apnoea, from motion, the heart or both. See docs/sleep.md.

Motion can rule sleep out, but stillness alone does not prove it.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from vitalgate.api import Detector, Finding, Memo, Step, Totals, Upload, hookimpl
from vitalgate_plugins.detectors.sleep import kinds
from vitalgate_plugins.detectors.sleep.diary import SleepDiary
from vitalgate_plugins.detectors.sleep.heart import HeartTracker, SleepNetworks
from vitalgate_plugins.detectors.sleep.kinds import (
    APNOEA,
    ASLEEP,
    EPOCH_S,
    HEART,
    REST,
    STAGE,
    SUMMARY_EVERY_S,
    TOO_SELDOM,
    HeartEpoch,
    Rest,
    rest_at,
)
from vitalgate_plugins.detectors.sleep.rest import sleep_rest
from vitalgate_plugins.detectors.sleep.spells import combined, spells_in
from vitalgate_plugins.dsp.network import MODELS

_PACE = 0.6
_CAUTION = 0.4  # In log odds. The networks learned mostly from people in bed.
_MARGIN = 0.3  # In log odds, either way, so that the verdict does not flicker.
_STILLNESS_LOG_ODDS = 2.0
# A heart can slow for a moment at a desk, so sleep must show for a while before it is believed.
_EPOCHS_TO_FALL_ASLEEP = 6
_DROWSY_FOR_S = 1200.0


class SleepVerdict(NamedTuple):
    """A verdict says whether the wearer is asleep, in which stage, and why."""

    asleep: bool | None
    confidence: float
    why: str
    stage: str | None = None


class HeartVote:
    """The vote smooths the network's odds of sleep from one epoch to the next."""

    def __init__(self) -> None:
        self.log_odds = 0.0
        self.asleep = False
        self._sleepy_epochs = 0
        self._slept_at = -math.inf

    def add(self, t: float, log_odds: float) -> None:
        self.log_odds += _PACE * (log_odds - _CAUTION - self.log_odds)
        sleepy = self.log_odds > (-_MARGIN if self.asleep else _MARGIN)
        self._sleepy_epochs = self._sleepy_epochs + 1 if sleepy else 0
        needed = 1 if t - self._slept_at < _DROWSY_FOR_S else _EPOCHS_TO_FALL_ASLEEP
        self.asleep = self._sleepy_epochs >= needed
        if self.asleep:
            self._slept_at = t


def _judge(rest: Rest | None, heart: HeartEpoch | None, vote: HeartVote) -> SleepVerdict:
    if rest and rest.since is None:
        return SleepVerdict(False, 0.9 if heart else 0.7, "not still for long enough", "wake")
    if rest and rest.on_a_body:
        if heart is None:
            return SleepVerdict(True, 0.5, "from motion alone")
        return _by_odds(vote.log_odds + _STILLNESS_LOG_ODDS, heart, 0.95, "from motion and heart")
    if heart:
        sure, source = (0.7, "beat intervals") if heart.from_intervals else (0.5, "heart rate")
        log_odds = math.copysign(vote.log_odds, 1 if vote.asleep else -1)
        return _by_odds(log_odds, heart, sure, f"from {source} alone")
    if rest:
        return SleepVerdict(None, 0, "still, with no sign that the sensor is worn")
    return SleepVerdict(None, 0, "no signal")


def _by_odds(log_odds: float, heart: HeartEpoch, sure: float, why: str) -> SleepVerdict:
    asleep, confidence = log_odds > 0, sure / (1 + math.exp(-abs(log_odds)))
    return SleepVerdict(asleep, confidence, why, heart.stage if asleep else "wake")


_EVERY_S = 10.0
MEMO = "sleep_diary"
_UPLOADED_MEMO = "sleep_uploaded"
_MAX_UPLOADED_SPELLS = 800
_DAY_S = 86_400.0

_HEART_SIGNALS = ("ppg", "ecg", "hr", "rr_ms")
_STAGE_CONFIDENCE = 0.5  # Of the verdict's.
_PUT_ON_AFTER_S = 1800.0
_MAX_BACKDATED_S = 2 * 3600.0


class SleepTracker:
    """This tracker reports one wearer's sleep as it goes, and keeps their diary."""

    def __init__(self) -> None:
        self._vote = HeartVote()
        self._diary: SleepDiary | None = None
        self._told: SleepVerdict | None = None
        self._uploaded: Any = None
        self._known_at = self._settled_at = self._summed_at = -math.inf

    def __call__(self, step: Step) -> list[Finding | Memo]:
        rest, pulse = _rest_with_pulse(step), step.value(HEART.name)
        heart = pulse if isinstance(pulse, HeartEpoch) else None
        if not (rest or pulse or self._told):
            return []
        if rest and step.t - rest.up_at < EPOCH_S:
            self._vote = HeartVote()
        if heart and step.new(HEART.name):
            self._vote.add(step.t, heart.log_odds)
        verdict = _judge(rest, heart, self._vote)
        if step.value("live") is False:
            verdict = SleepVerdict(None, 0, "no signal: not on a living body")
        elif verdict.asleep is None and pulse == TOO_SELDOM:
            verdict = SleepVerdict(None, 0, TOO_SELDOM)

        self._diary = self._diary or SleepDiary(step.memo(MEMO)).rewound_to(step.t)
        if verdict.asleep is not None:
            self._record(self._diary, step, verdict, rest)
        changed = self._told is None or verdict.asleep != self._told.asleep
        self._told = verdict if rest or pulse else None
        found: list[Finding | Memo] = []
        if changed or step.falls_on(EPOCH_S):
            sure = verdict.confidence * (_STAGE_CONFIDENCE if verdict.asleep else 1)
            notes = (verdict.why,)
            found += [
                Finding(ASLEEP, verdict.asleep, verdict.confidence, notes=notes, window_s=EPOCH_S),
                Finding(STAGE, verdict.stage, sure, window_s=EPOCH_S),
            ]
        uploaded = step.memo(_UPLOADED_MEMO)
        if changed or step.t - self._summed_at >= SUMMARY_EVERY_S or uploaded is not self._uploaded:
            self._summed_at, self._uploaded = step.t, uploaded
            # Hours that have been shown must never go back, so they are stored first.
            summary = list(self._diary.summary(step.t))
            if uploaded and step.t - (spells := spells_in(uploaded))[-1].end < _DAY_S:
                whole = SleepDiary.of(combined(self._diary.spells, spells), step.t)
                summary = list(whole.summary(step.t))
            found += [Memo(MEMO, self._diary.memo(), at_once=bool(summary)), *summary]
        return found

    def finish(self, step: Step) -> list[Memo]:
        return [Memo(MEMO, self._diary.memo())] if self._diary else []

    def _record(
        self, diary: SleepDiary, step: Step, verdict: SleepVerdict, rest: Rest | None
    ) -> None:
        start = step.t - _EVERY_S
        if verdict.asleep and rest and rest.on_a_body and rest.since is not None:
            # The first turn in bed shows that the stillness before it was a sleeper's too.
            before = max(rest.since, self._known_at, step.t - _MAX_BACKDATED_S)
            if self._told and self._told.asleep is None and step.value(HEART.name) is None:
                start = min(start, before)
        if start - self._known_at > _PUT_ON_AFTER_S:
            self._settled_at = start
        if rest:
            self._settled_at = max(self._settled_at, rest.up_at)
        self._known_at = step.t
        if not verdict.asleep:
            diary.add_wake(step.t, _EVERY_S)
            return
        diary.add_sleep(start, step.t, verdict.confidence, self._settled_at)
        for minute in step.new(APNOEA.name):
            if isinstance(minute.value, float):
                diary.add_minute(apnoea=minute.value >= 0.5)


def _add_upload(upload: Upload) -> Iterator[Memo | tuple[float, Finding]]:
    found = SleepDiary(upload.found.get(MEMO)).spells
    if not (found and upload.readings):
        return
    uploaded = combined(spells_in(upload.memos.get(_UPLOADED_MEMO)), found)
    yield Memo(_UPLOADED_MEMO, [each.brief() for each in uploaded[-_MAX_UPLOADED_SPELLS:]])
    spells = combined(SleepDiary(upload.memos.get(MEMO)).spells, uploaded)
    # It changes what was to be said for a day after it, wherever anything is known.
    first, last = upload.readings[0].t, min(spells[-1].end, found[-1].end + _DAY_S)
    steps = range(math.ceil(first / SUMMARY_EVERY_S), math.floor(last / SUMMARY_EVERY_S) + 1)
    times = {n * SUMMARY_EVERY_S for n in steps}
    ends = {it.end for it in spells if first <= it.end <= last} - {it.start for it in spells}
    for t in sorted(times | ends):
        if any(each.start < t <= each.end for each in spells):
            yield from ((t, each) for each in SleepDiary.of(spells, t).summary(t))


def _rest_with_pulse(step: Step) -> Rest | None:
    """A heartbeat from the same device shows that it is worn; one from another does not."""
    rest = rest_at(step)
    if rest and rest.since is not None and (step.value(HEART.name) or step.value("live")):
        hearts = [
            device for name, device in step.devices.items() if name.startswith(_HEART_SIGNALS)
        ]
        moved = step.latest(kinds.REST.name)
        if ((moved and moved.device) or step.devices.get("accel")) in hearts:
            return rest._replace(on_a_body=True)
    return rest


def detectors(for_beats: SleepNetworks, for_rates: SleepNetworks) -> list[Detector]:
    heart = Detector(
        name="sleep_heart",
        gives=[HEART, APNOEA],
        every_s=EPOCH_S,
        staggered=True,
        reads=["beat_intervals", "heart_rate", "live", REST.name],
        track=partial(HeartTracker, for_beats, for_rates),
    )
    nightly = [kinds.HOURS, kinds.LATENCY, kinds.SCORE, kinds.APNOEA_PER_H]
    sleep = Detector(
        name="sleep",
        gives=[ASLEEP, STAGE, *nightly],
        every_s=_EVERY_S,
        staggered=True,
        reads=[REST.name, HEART.name, APNOEA.name, "live"],
        track=SleepTracker,
        totals=Totals(nightly, _add_upload),
    )
    return [sleep_rest, heart, sleep]


@hookimpl
def vitalgate_detectors() -> list[Detector]:
    return detectors(SleepNetworks.load(MODELS, "beats"), SleepNetworks.load(MODELS, "rates"))
