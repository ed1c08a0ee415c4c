"""The recordings, cut by the engine and reduced to mean beats."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA, frames
from vitalgate.api import Array, Detector, Estimates, Windows
from vitalgate.api.testing import windows
from vitalgate_plugins.detectors.pulse_identity import EVERY_S, WINDOW_S
from vitalgate_plugins.detectors.pulse_identity.beats import Modality

ACROSS_DAYS = "aist_month"
"""The one set that has the same people on known, different days."""
OTHER_DEVICES = ("bidmc", "welltory", "phone_oximetry", "e4_wear")
WITH_ECG = "bidmc"


@dataclass(frozen=True)
class Record:
    path: Path
    dataset: str
    person: str
    day: int | None


@cache
def records(dataset: str) -> list[Record]:
    """Where a set does not say who is who, each record counts as another person."""
    found = []
    for path in sorted((DATA / "ppg" / dataset).glob("*.npz")):
        with np.load(path) as file:
            person = str(file["subject"]) if "subject" in file else path.stem.split("_")[0]
            day = int(file["day"]) if "day" in file else None
        found.append(Record(path, dataset, f"{dataset}/{person}", day))
    if not found:
        raise SystemExit(f"{dataset} is not under {DATA}; set VITALGATE_RECORDINGS")
    return found


@cache
def beats_of(record: Record, modality: Modality) -> Array:
    """The mean beat of each clean window, in order, from the record's cleanest signal."""
    cutter = Detector(
        name="cutter",
        gives=[],
        needs_any=dict.fromkeys(modality.signals, modality.rate_hz),
        window_s=WINDOW_S,
        every_s=EVERY_S,
        measure=lambda _: Estimates(),
    )
    stacks = windows(cutter, frames(record.path, *modality.signals))
    return max((_beats(stacks, signal, modality) for signal in modality.signals), key=len)


def _beats(stacks: list[Windows], signal: str, modality: Modality) -> Array:
    found = [modality.mean_beats(stack[signal]).at_rest() for stack in stacks if signal in stack]
    return np.concatenate([np.empty((0, modality.beat_samples)), *(each.shape for each in found)])
