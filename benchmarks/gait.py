"""Gait verification through the real engine and the shipped network, on people it never saw."""

import argparse
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA, frames
from training.gait import trials
from training.gait.corpus import EVERY_S, Take, takes, windows_of
from training.gait.split import reported_people
from training.gait.trials import ENROL_S, Condition, Trials
from vitalgate.api import Array, Detector, EnrolmentError, Template
from vitalgate.api.testing import run, windows
from vitalgate_plugins.detectors.gait import vitalgate_detectors
from vitalgate_plugins.detectors.gait.features import WINDOW_S, could_be_walking

HELD_OUT_WISDM = reported_people("wisdm_watch")
"""Subjects ("s1600") in neither training nor tuning: wisdm_watch/<id>_walking_wrist.npz."""

_EER_TARGETS = {
    trials.WRIST_SAME_WALK: 0.06,
    trials.WRIST_LATER_WALK: 0.12,
    trials.POCKET_LATER_WALK: 0.02,
    Condition("pocket, another day*", "mcgill_twoday", "day1*", "day2*"): 0.12,
    Condition("pocket, same walk*", "mcgill_twoday", "day1*"): 0.08,
    Condition("thigh, same walk*", "hugadb", "walk*"): 0.08,
    Condition("wrist, same walk*", "daily_sports", "1*"): 0.08,
    Condition("wrist, on a treadmill*", "daily_sports", "1*", "2*"): None,
    Condition("wrist, same walk", "selfback", "1*_wrist"): None,
    trials.WRIST_OTHER_PACE: None,
    Condition("thigh, other pace", "selfback", "1*_thigh", "[23]*_thigh"): None,
    Condition("waist, same walk", "sisfall", "2*"): None,
    Condition("waist, other pace", "sisfall", "1*", "2*"): None,
}
_MIN_SCORED = 0.85
_STRONG = 2.0  # 100:1.
_MAX_STRONG_STRANGERS = 0.01
# The best of a dozen settings on the tuning people.
_PEER_SEGMENT = 64
_PEER_BINS = slice(1, 23)
_PEER_FLOOR = 0.3
_PEER_SHRINKAGE = 0.05


@dataclass(frozen=True)
class Result:
    trials: Trials
    scored: float
    """The share of the probes' windows that got a score."""
    enrolled: int
    people: int


def measure(condition: Condition, gait: Detector) -> Result:
    people = list(condition.people("reported"))
    templates = {first.person: made for first, _ in people if (made := _enrol(first, gait))}
    # People who could not enrol still probe, as strangers.
    people.sort(key=lambda each: each[0].person not in templates)
    tables, offered = [], 0
    for first, later in people:
        scores = []
        for take in later:
            if count := len(_probe_windows(take, first)):
                probe = frames(take.path, "accel", start_s=ENROL_S if take == first else 0)
                scores += [reading.value for reading in run([gait], probe, templates=templates)]
                offered += count
        tables.append(np.reshape(scores, (-1, len(templates))))
    return Result(Trials.of(tables), sum(map(len, tables)) / offered, len(templates), len(people))


def _enrol(take: Take, gait: Detector) -> Template | None:
    assert gait.enroll
    try:
        return gait.enroll(windows(gait, frames(take.path, "accel", end_s=ENROL_S)))
    except EnrolmentError:
        return None


def _probe_windows(take: Take, enrolled_on: Take) -> Array:
    return windows_of(take)[ENROL_S // EVERY_S if take == enrolled_on else 0 :]


class WhitenedSpectra:
    """The peer: log spectra of the magnitude, whitened on the training people, and a cosine."""

    def __init__(self) -> None:
        stacks = (windows_of(take) for take in takes("training") if take.is_walk)
        groups = [self._spectra(stack[could_be_walking(stack)]) for stack in stacks]
        groups = [each for each in groups if len(each)]
        self._mean = np.concatenate(groups).mean(axis=0)
        within = np.concatenate([each - each.mean(axis=0) for each in groups])
        variances, directions = np.linalg.eigh(np.cov(within.T))
        self._whitening = directions / np.sqrt(variances + _PEER_SHRINKAGE * variances.mean())

    def trials(self, condition: Condition) -> Trials:
        centres, probes = [], []
        for first, later in condition.people("reported"):
            enrolled = windows_of(first)[: (ENROL_S - WINDOW_S) // EVERY_S + 1]
            centres.append(self._embed(enrolled).mean(axis=0))
            stacks = [enrolled[:0], *(_probe_windows(take, first) for take in later)]
            probes.append(self._embed(np.concatenate(stacks)))
        gallery = np.transpose(centres) / np.linalg.norm(centres, axis=-1)
        return Trials.of([each @ gallery for each in probes])

    def _embed(self, accel: Array) -> Array:
        whitened = (self._spectra(accel) - self._mean) @ self._whitening
        return whitened / np.linalg.norm(whitened, axis=-1)[:, None]

    @staticmethod
    def _spectra(accel: Array) -> Array:
        size = np.linalg.norm(accel, axis=-1)
        segments = np.lib.stride_tricks.sliding_window_view(size, _PEER_SEGMENT, axis=1)
        segments = segments[:, :: _PEER_SEGMENT // 2]
        tapered = (segments - segments.mean(axis=2, keepdims=True)) * np.hanning(_PEER_SEGMENT)
        return np.log((np.abs(np.fft.rfft(tapered)) ** 2).mean(axis=1)[:, _PEER_BINS] + _PEER_FLOOR)


def _against(value: float, target: float | None, *, at_least: bool = False) -> str:
    if target is None:
        return ""
    met = value >= target if at_least else value <= target
    return f"{target:.0%} {'met' if met else 'MISSED'}"


def _print_errors(results: dict[Condition, Result]) -> None:
    peer = WhitenedSpectra()
    print(f"Gait: {ENROL_S} s to enrol, one {WINDOW_S} s window; * a set left out of training")
    print(f"{'':39}enrolled    EER  95% bounds  target        peer  scored  target")
    for condition, result in results.items():
        eer = result.trials.eer()
        eers = [result.trials.eer(weights) for weights in result.trials.resampled()]
        low, high = 100 * np.percentile(eers, [2.5, 97.5])
        print(
            f"{condition.label:24}{condition.dataset:15}{result.enrolled:2} of {result.people:2}"
            f"{eer:7.1%}  {low:4.1f}-{high:4.1f}%  {_against(eer, _EER_TARGETS[condition]):11}"
            f"{peer.trials(condition).eer():7.1%}{result.scored:8.1%}"
            f"  {_against(result.scored, _MIN_SCORED, at_least=True)}"
        )


def _print_evidence(results: dict[Condition, Result]) -> None:
    print(f"\n{'gait_match: 5%, median, 95%':41}{'owners':18}{'strangers':18}strangers at 100:1")
    for condition, result in results.items():
        scores, genuine = result.trials.scores, result.trials.genuine
        owners, strangers = (
            " ".join(f"{value:+.1f}" for value in np.percentile(scores[side], [5, 50, 95]))
            for side in (genuine, ~genuine)
        )
        strong = scores[~genuine] >= _STRONG
        shares = [np.average(strong, weights=each[~genuine]) for each in result.trials.resampled()]
        print(
            f"{condition.label:24}{condition.dataset:17}{owners:18}{strangers:18}"
            f"{strong.mean():.2%} (to {np.percentile(shares, 97.5):.2%})"
            f"  {_against(strong.mean(), _MAX_STRONG_STRANGERS)}"
        )


def _print_dependence(results: dict[Condition, Result]) -> None:
    """Whoever adds evidence over time must know how little of each window's is new."""
    print("\nCorrelation of a stranger's gait_match with their own, 2, 10 and 60 s later")
    for condition in (trials.WRIST_SAME_WALK, trials.WRIST_LATER_WALK):
        found = results[condition].trials
        pairs = set(zip(found.walker[~found.genuine], found.claimed[~found.genuine], strict=True))
        runs = [found.scores[(found.walker == a) & (found.claimed == b)] for a, b in sorted(pairs)]
        lagged = (
            np.hstack([[each[:-lag], each[lag:]] for each in runs])
            for lag in np.array([2, 10, 60]) // EVERY_S
        )
        print(f"{condition.label:24}", *(f"{np.corrcoef(each)[0, 1]:.2f}" for each in lagged))


def _print_other_activities(gait: Detector) -> None:
    assert gait.measure
    scored = defaultdict(list)
    for take in takes("reported"):
        if take.dataset == "wisdm_watch" and not take.is_walk:
            for stack in windows(gait, frames(take.path, "accel")):
                walks = gait.measure(stack).columns["walk"]
                scored[take.name] += [each is not None for each in walks]
    shares = {name: np.mean(each) for name, each in scored.items()}
    some = ", ".join(f"{name} {share:.1%}" for name, share in shares.items() if share)
    none = sum(not share for share in shares.values())
    print(f"\nOther activities' windows scored (wisdm_watch): {some}; {none} others none")


def _draw_det(results: dict[Condition, Result], path: Path) -> None:
    from matplotlib import pyplot
    from scipy.special import ndtri

    figure, plot = pyplot.subplots(figsize=(5.5, 5), layout="constrained")
    for condition in (*list(results)[:4], trials.WRIST_OTHER_PACE):
        accepts, rejects = np.clip(results[condition].trials.error_curve(), 1e-4, 1 - 1e-4)
        label = f"{condition.label.rstrip('*')} ({condition.dataset})"
        plot.plot(ndtri(accepts), ndtri(rejects), label=label)
    ticks = np.array([0.2, 0.5, 1, 2, 5, 10, 20, 40, 60, 80])
    places, labels = ndtri(ticks / 100), [f"{tick:g}" for tick in ticks]
    plot.set(xticks=places, xticklabels=labels, xlim=places[[0, -1]])
    plot.set(yticks=places, yticklabels=labels, ylim=places[[0, -1]])
    plot.set(xlabel="strangers' windows accepted, %", ylabel="owners' windows rejected, %")
    plot.grid(alpha=0.3)
    plot.legend(loc="upper right", fontsize="small")
    figure.savefig(path, dpi=100)


def main(det: Path | None = None) -> None:
    if not (DATA / "gait").is_dir():
        raise SystemExit("no recordings found; set VITALGATE_RECORDINGS to their folder")
    (gait,) = vitalgate_detectors()
    results = {condition: measure(condition, gait) for condition in _EER_TARGETS}
    _print_errors(results)
    _print_evidence(results)
    _print_dependence(results)
    _print_other_activities(gait)
    if det:
        _draw_det(results, det)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--det", type=Path, help="also draw the DET curves here (needs matplotlib)")
    main(parser.parse_args().det)
