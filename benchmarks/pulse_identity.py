"""Measures pulse identity through the engine: `python -m benchmarks.pulse_identity`.

The shipped model saw all of these recordings, so each figure comes from models fitted afresh, in
the same way, without the people who are scored: without each pair of people across days, without
the whole set for another device, and without half of the patients for ECG.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from benchmarks.recordings import frames
from training.pulse_identity.corpus import ACROSS_DAYS, OTHER_DEVICES, WITH_ECG, Record, records
from training.pulse_identity.fit import fit_ecg, fit_ppg, model_of
from vitalgate.api import Array, EnrolmentError, Frame, Template
from vitalgate.api.testing import run, windows
from vitalgate_plugins.detectors.pulse_identity import make_detector, vitalgate_detectors
from vitalgate_plugins.detectors.pulse_identity.beats import ECG, PPG
from vitalgate_plugins.detectors.pulse_identity.model import PulseModel

ENROL_S = 30
PROBE_S = 120
"""Of each record, after the 30 s that enrol."""
_LAST_TRY_S = 360
_DRAWS = 200
_BANDS = (-0.5, 0.0, 0.3, 0.6)
_SHIPPED = vitalgate_detectors()[0]
_Signals = tuple[str, ...]


@dataclass(frozen=True)
class Series:
    """The values of one record's windows, in order, against one record's template."""

    probe: Record
    enrolled: Record
    seconds: float
    values: Array

    @property
    def genuine(self) -> bool:
        return self.probe.person == self.enrolled.person


@dataclass
class Scores:
    series: list[Series] = field(default_factory=list)
    first_try: set[Record] = field(default_factory=set)
    scored: int = 0
    offered: int = 0

    def add(
        self,
        model: PulseModel,
        group: Sequence[Record],
        signals: _Signals,
        lengths: Sequence[float] = (ENROL_S,),
    ) -> None:
        """Enrol on each record of the group, and probe with each."""
        starts = {each: enrolment_start_s(each, signals) for each in group}
        made = {
            (each, seconds): template(each, signals, at, at + seconds)
            for each, at in starts.items()
            for seconds in lengths
        }
        self.first_try |= {each for each in group if made[each, ENROL_S] and not starts[each]}
        keys = {str(index): key for index, key in enumerate(made)}
        templates = {name: found for name, key in keys.items() if (found := made[key])}
        detector = make_detector(model)
        for probe in group:
            later, count = probe_of(probe, signals)
            values: dict[str, list[float]] = {name: [] for name in templates}
            for reading in run([detector], later, templates=templates):
                values[str(reading.person)].append(reading.value)
            self.offered += count
            self.scored += max(map(len, values.values()))
            self.series += [Series(probe, *keys[n], np.array(v)) for n, v in values.items() if v]


@cache
def template(record: Record, signals: _Signals, start_s: float, end_s: float) -> Template | None:
    """A template holds no fitted number, so one serves every model."""
    assert _SHIPPED.enroll
    with suppress(EnrolmentError):
        recorded = frames(record.path, *signals, start_s=start_s, end_s=end_s)
        return _SHIPPED.enroll(windows(_SHIPPED, recorded))
    return None


@cache
def enrolment_start_s(record: Record, signals: _Signals) -> float:
    """Someone who is refused tries again with the next 30 s."""
    with np.load(record.path) as file:
        length_s = min(
            len(file[name]) / file[f"{name}_rate_hz"] for name in signals if name in file
        )
    starts = range(0, int(min(length_s - 2 * ENROL_S, _LAST_TRY_S)), ENROL_S)
    return next((at for at in starts if template(record, signals, at, at + ENROL_S)), 0)


@cache
def probe_of(record: Record, signals: _Signals) -> tuple[list[Frame], int]:
    start_s = enrolment_start_s(record, signals) + ENROL_S
    later = frames(record.path, *signals, start_s=start_s, end_s=start_s + PROBE_S)
    return later, sum(map(len, windows(_SHIPPED, later)))


class Trials:
    """How often each value came up, by whose window it was and whose template."""

    def __init__(self, series: Sequence[Series]) -> None:
        people = sorted(
            {record.person for each in series for record in (each.probe, each.enrolled)}
        )
        self.levels = np.unique(np.concatenate([each.values for each in series]))
        self._counts = np.zeros((len(people), len(people), len(self.levels)))
        for each in series:
            pair = people.index(each.probe.person), people.index(each.enrolled.person)
            np.add.at(self._counts[pair], np.searchsorted(self.levels, each.values), 1)

    def shares(self, draws: NDArray[np.int64] | None = None) -> tuple[Array, Array]:
        """Owners' and strangers' shares at each level, counting each person `draws` times."""
        weights = np.ones(len(self._counts)) if draws is None else draws
        owners = np.einsum("i,iil->l", weights, self._counts)
        pairs = np.outer(weights, weights) - np.diag(weights**2)
        strangers = np.tensordot(pairs, self._counts)
        return owners / max(owners.sum(), 1), strangers / max(strangers.sum(), 1)

    def resampled(self) -> Iterator[tuple[Array, Array]]:
        """A bootstrap over people, since one person's windows move together."""
        people = len(self._counts)
        for draws in np.random.default_rng(0).multinomial(people, [1 / people] * people, _DRAWS):
            owners, strangers = self.shares(draws)
            if owners.any() and strangers.any():
                yield owners, strangers

    def figures(self, owners: Array, strangers: Array) -> list[float]:
        rejects, accepts = np.append(0, owners.cumsum()), 1 - np.append(0, strangers.cumsum())
        eer = float(np.interp(0, rejects - accepts, rejects))
        accepted = [strangers[self.levels >= np.log10(odds)].sum() for odds in (10, 8, 3)]
        return [eer, *accepted, owners[self.levels >= np.log10(3)].sum()]


def report(label: str, series: Sequence[Series], eer_target: str = "none") -> None:
    trials = Trials(series)
    bounds = np.percentile([trials.figures(*each) for each in trials.resampled()], [2.5, 97.5], 0)
    # 8:1 is shown because a ceiling just under 10:1 would meet the target by itself.
    names = ("EER", "strangers at 10:1", "strangers at 8:1", "strangers at 3:1", "owners at 3:1")
    targets = (eer_target, "at most 10%", "none", "none", "none")
    print(label)
    rows = zip(names, trials.figures(*trials.shares()), *bounds, targets, strict=True)
    for name, value, low, high, target in rows:
        print(f"  {name:<18}{value:6.1%}  ({low:.1%} to {high:.1%})  target: {target}")


def report_coverage(scores: Scores, group: Sequence[Record], target: str = "none") -> None:
    enrolled = len({each.enrolled for each in scores.series if each.seconds == ENROL_S})
    people = len({record.person for record in group})
    print(f"  {'windows scored':<18}{scores.scored / scores.offered:6.1%}  target: {target}")
    at_once = len(scores.first_try)
    print(
        f"  {len(group)} records of {people} people: {enrolled} enrol, {at_once} at the first try"
    )


def report_calibration(series: Sequence[Series]) -> None:
    trials = Trials(series)
    owners, strangers = trials.shares()
    bands = np.digitize(trials.levels, _BANDS)
    print("Calibration across days: log10 ratio claimed, and found")
    for band in (bands == each for each in np.unique(bands)):
        claimed = np.average(trials.levels[band], weights=(owners + strangers)[band])
        print(f"  {claimed:+.2f}  {np.log10(owners[band].sum() / strangers[band].sum()):+.2f}")


def report_repetition(series: Sequence[Series]) -> None:
    """Whether more windows of one sitting are more evidence."""
    print("Correlation between two windows of one sitting")
    for genuine, who in ((True, "owners"), (False, "strangers")):
        own = [each.values for each in series if each.genuine == genuine]
        for lag, apart in ((2, "10 s"), (18, "90 s")):
            pairs = np.hstack([(values[:-lag], values[lag:]) for values in own])
            print(f"  {who}, {apart} apart: {np.asarray(np.corrcoef(pairs))[0, 1]:.2f}")
    means = [Series(s.probe, s.enrolled, s.seconds, s.values.mean()[None].round(2)) for s in series]
    trials = Trials(means)
    print(f"  EER of the mean over {PROBE_S} s: {trials.figures(*trials.shares())[0]:.1%}")


def across_days(everything: Sequence[Record]) -> None:
    group, scores, ecg = records(ACROSS_DAYS), Scores(), fit_ecg(everything)
    for pair in combinations(sorted({record.person for record in group}), 2):
        model = model_of(fit_ppg([each for each in everything if each.person not in pair]), ecg)
        held_out = [each for each in group if each.person in pair]
        scores.add(model, held_out, PPG.signals, (ENROL_S, np.inf))
    apart = [s for s in scores.series if not s.genuine or s.probe.day != s.enrolled.day]
    brief = [each for each in apart if each.seconds == ENROL_S]
    report(f"PPG, another day, enrolled on 30 s ({ACROSS_DAYS})", brief, "at most 35%")
    report_coverage(scores, group, "at least 85%")
    whole = [each for each in apart if each.seconds > ENROL_S]
    report("PPG, another day, enrolled on a whole recording", whole, "at most 35%")
    report_calibration(brief)
    report_repetition(brief)


def other_devices(everything: Sequence[Record]) -> None:
    ecg = fit_ecg(everything)
    for name in OTHER_DEVICES:
        model, scores = (
            model_of(fit_ppg([r for r in everything if r.dataset != name]), ecg),
            Scores(),
        )
        scores.add(model, records(name), PPG.signals)
        report(f"PPG, a device left out of fitting; owners in one sitting ({name})", scores.series)
        report_coverage(scores, records(name))


def with_ecg(everything: Sequence[Record]) -> None:
    group, ppg = records(WITH_ECG), fit_ppg([r for r in everything if r.dataset != WITH_ECG])
    people = sorted({record.person for record in group})
    alone, both = Scores(), Scores()
    for half in (people[::2], people[1::2]):
        model = model_of(ppg, fit_ecg([each for each in group if each.person not in half]))
        held_out = [each for each in group if each.person in half]
        alone.add(model, held_out, ECG.signals)
        both.add(model, held_out, PPG.signals + ECG.signals)
    for label, scores in (("ECG", alone), ("ECG and PPG", both)):
        same = [s for s in scores.series if not s.genuine or s.probe == s.enrolled]
        report(f"{label}, minutes later in the same record ({WITH_ECG})", same)
        report_coverage(scores, group)
    other = [each for each in alone.series if each.probe != each.enrolled]
    patients = len({each.probe.person for each in other if each.genuine})
    report(f"ECG, another record of the same patient ({patients} patients)", other)


def report_cost() -> None:
    record = records(WITH_ECG)[0]
    for label, signals in (("PPG", PPG.signals), ("ECG and PPG", PPG.signals + ECG.signals)):
        own, recorded = template(record, signals, 0, ENROL_S), frames(record.path, *signals)
        assert own
        began = time.process_time()
        readings = run([_SHIPPED], recorded, templates={str(name): own for name in range(10)})
        each_ms = 1e3 * (time.process_time() - began) / len({each.t for each in readings})
        print(f"Processor time, {label}, 10 people enrolled: {each_ms:.2f} ms a window")


def main() -> None:
    everything = [record for name in (ACROSS_DAYS, *OTHER_DEVICES) for record in records(name)]
    print("One 10 s window, people unseen in fitting. In brackets: 95% bootstrap over people.")
    across_days(everything)
    other_devices(everything)
    with_ecg(everything)
    report_cost()
    for name, limits in PulseModel.read().calibrations.items():
        print(f"The shipped model limits {name} to {limits.floor:+.2f}..{limits.ceiling:+.2f}")


if __name__ == "__main__":
    main()
