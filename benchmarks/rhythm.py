"""Rhythm through the engine, each record judged by a model that was trained without it."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA, frames
from training.rhythm.__main__ import train
from training.rhythm.corpus import FOLDS, fold, records, share_labelled
from vitalgate.api import Detector, Frame, Reading
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors.motion import fake_motion
from vitalgate_plugins.detectors.motion.fake import PHONE_ACCEL
from vitalgate_plugins.detectors.pulse import vitalgate_detectors as pulse_detectors
from vitalgate_plugins.detectors.rhythm import rhythm, vitalgate_detectors

_PEER_LIMIT = 0.075  # Of the median successive difference over the median interval.
_PPG = ("ppg", "ppg_green", "ppg_ir", "ppg_red", "accel")


def verdicts(detector: Detector, given: Iterable[Frame], kind: str = "rhythm") -> list[Reading]:
    readings = run([*pulse_detectors(), fake_motion, detector], given, signals=[PHONE_ACCEL])
    return [each for each in readings if each.kind == kind]


def minutes(detector: Detector, path: Path) -> list[dict]:
    """Each whole minute's truth, the sign given at its end, and the peer's answer."""
    record = dict(np.load(path))
    times, rr_ms = record["rr_ms_t"], record["rr_ms"].astype(float)
    said = {
        each.t: each.value for each in verdicts(detector, frames(path, "rr_ms"), "rhythm_finding")
    }
    starts = np.arange(0, times[-1] - 60, 60)
    af, flutter = (share_labelled(record, starts, name) > 0.5 for name in ("af", "flutter"))
    rows = []
    for place, start in enumerate(starts):
        inside = slice(*np.searchsorted(times, [start, start + 60]))
        if len(rr := rr_ms[inside]) > 2:
            types = record["beat_type"][inside].astype(str) if "beat_type" in record else []
            extra = np.isin(types, list("VAaJS")).sum() >= 3
            truth = (
                "af"
                if af[place]
                else "flutter"
                if flutter[place]
                else "extra"
                if extra
                else "other"
            )
            peer = np.median(np.abs(np.diff(rr))) / np.median(rr) > _PEER_LIMIT
            rows.append({"truth": truth, "sign": said.get(start + 60), "peer": peer})
    return rows


def report_intervals(name: str, rows: list[dict]) -> None:
    af = np.array([row["truth"] == "af" for row in rows])
    answered = np.mean([row["sign"] is not None for row in rows])
    print(f"{name}: {len(rows)} min, {af.sum()} in AF, {answered:.1%} answered")
    ours = np.array([row["sign"] == "fibrillation" for row in rows])
    for who, said in (("vitalgate", ours), ("peer", np.array([row["peer"] for row in rows]))):
        found = f"sensitivity {said[af].mean():.3f}, " if af.any() else ""
        print(f"  {who}: {found}specificity {1 - said[~af].mean():.3f}")
    for truth in sorted({row["truth"] for row in rows}):
        print(f"  {truth}:", dict(Counter(row["sign"] for row in rows if row["truth"] == truth)))


def report_segments(detector: Detector, paths: list[Path]) -> None:
    counts = defaultdict(Counter)
    for path in paths:
        record = dict(np.load(path))
        for wave, truth in zip(record["ppg"], record["ref_rhythm"], strict=True):
            said = verdicts(detector, [frame("ppg", wave, 100)])
            counts[str(record["rhythm_names"][truth])][said[-1].value if said else None] += 1
    print("arrhythmia, 10 s of PPG each:")
    for name, count in counts.items():
        print(f"  {name}: {dict(count)}")


def report_ordinary(detector: Detector, name: str, *signals: str) -> None:
    paths = sorted((DATA / name).glob("*.npz"))
    said = {
        path.stem: [each.value for each in verdicts(detector, frames(path, *signals))]
        for path in paths
    }
    flagged = {stem: n for stem, values in said.items() if (n := values.count("irregular"))}
    print(f"{name}:", dict(Counter(each for values in said.values() for each in values)), flagged)


def main() -> None:
    by_fold = [rhythm(train(lambda path, k=k: fold(path) != k)) for k in range(FOLDS)]
    for name in ("afdb", "mitdb"):
        rows = [row for path in records(name) for row in minutes(by_fold[fold(path)], path)]
        report_intervals(name, rows)
    (detector,) = vitalgate_detectors()  # The shipped model has seen none of what follows.
    report_segments(detector, sorted((DATA / "ppg/arrhythmia").glob("*.npz"))[1::2])
    print("Readings where the rhythm is unlabelled, and the records called irregular:")
    for name in ("bidmc", "e4_wear", "bangle_hr", "max30102_finger", "welltory"):
        report_ordinary(detector, f"ppg/{name}", *_PPG)
    report_ordinary(detector, "state/stress_predict", "rr_ms", "accel")
