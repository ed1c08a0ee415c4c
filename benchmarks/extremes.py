"""Very slow and very fast hearts: `python -m benchmarks.extremes [--tuning]`.

No public recording stays under 30 or over 220 a minute, so real beats are retimed: a simulation.
False extremes are counted on real recordings. `icu_alarms` is split by the order of its names.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.pulse import WEAR_SETS, WORN_SETS, records
from benchmarks.recordings import DATA, frames
from vitalgate.api import Array, Frame
from vitalgate.api.testing import frame, run
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.core import Engine
from vitalgate.engine.offline import play
from vitalgate_plugins.detectors import heart
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS
from vitalgate_plugins.policies.care import care
from vitalgate_plugins.policies.care.settings import CareSettings

PLAN = Plugins(ConfigFile(None)).plan.only(["heart_rate", "respiration_rate"])
RATES = {"ppg": (16, 20, 25, 200, 240), "ecg": (16, 20, 25, 240, 280)}
LENGTH_S = 150


def watch(recording: Sequence[Frame]) -> tuple[Array, Array, set[str]]:
    """The times of the heart rates, their values or NaN, and the causes of the alarms."""
    results = list(play(Engine(PLAN, [care(CareSettings())]), recording))
    rates = [it for each in results for it in each.readings if it.kind == "heart_rate"]
    alarms = (it for each in results for it in each.decisions if it.action == "alarm")
    times, values = [it.t for it in rates], [it.value or np.nan for it in rates]
    return np.array(times), np.array(values), {it.params["alarm"]["cause"] for it in alarms}


def retimed(path: Path, signal: str, bpm: float, *, whole: bool) -> Frame | None:
    """Unless the `whole` beat is stretched, its complex or its systole keeps its real length."""
    (real,), (lead,) = frames(path, signal), frames(path, "ecg")
    found = (it for it in run(heart.vitalgate_detectors(), [lead]) if it.kind == "r_peaks")
    peaks = np.array([t for each in found for t in each.value])
    if len(peaks) < 100:
        return None
    beat_s, times = float(np.median(np.diff(peaks))), np.arange(0, LENGTH_S, 1 / real.rate_hz)
    stretch = 60 / bpm / beat_s
    source = times / stretch
    if not whole:
        start_s, kept_s = (-0.06, 0.12) if signal == "ecg" else (0.0, 0.12)
        if stretch > 1:
            start_s, kept_s = -0.2 * beat_s, 0.75 * beat_s
        if signal == "ppg":  # From each wave's foot.
            width = round(beat_s * real.rate_hz)
            beats = (np.rint(peaks[:-3, None] * real.rate_hz) + np.arange(width)).astype(int)
            start_s = real.samples[beats].mean(axis=0).argmin() / real.rate_hz
        starts = (peaks + start_s)[np.diff(peaks, append=np.inf) > kept_s]
        knots = [np.ravel([each, each + kept_s], order="F") for each in (starts * stretch, starts)]
        source = np.interp(times, *knots)
    return frame(signal, np.interp(source, real.times(), real.samples), real.rate_hz)


def simulated(*, tuning: bool) -> None:
    for signal, rates in RATES.items():
        for bpm in rates:
            told = []
            for whole in (False, True):
                made = (
                    retimed(it, signal, bpm, whole=whole) for it in records("bidmc", tuning=tuning)
                )
                seen = [watch([each]) for each in made if each]
                values = np.concatenate([values[times >= 24] for times, values, _ in seen])
                cause = "heart_rate_low" if bpm < 60 else "heart_rate_high"
                told.append(
                    f"{sum(cause in causes for *_, causes in seen)} of {len(seen)} alarm,"
                    f" {np.isfinite(values).mean():.0%} answered,"
                    f" {(abs(values / bpm - 1) > 0.2).mean():.0%} wrong"
                )
            print(f"simulated {signal} at {bpm}: {told[0]}; stretched whole, {told[1]}")


def intensive_care(*, tuning: bool) -> None:
    """Whether the rate is under 45 or over 130 in the 16 s before the alarm, or just after."""
    paths = sorted((DATA / "ppg/icu_alarms").glob("*.npz"))[not tuning :: 2]
    for signal in RATES:
        passed, count, low = Counter(), Counter(), Counter()
        for path in paths:
            group = path.stem.split("_", 1)[1]
            with np.load(path) as record:
                alarm_t = float(record["alarm_t"])
            times, values, causes = watch(frames(path, signal))
            near = values[abs(times - alarm_t + 6) <= 10]
            count[group] += 1
            passed[group] += any(near < 45) if "brady" in group else any(near > 130)
            low[group] += "heart_rate_low" in causes
        groups = sorted(each for each in count if "cardia" in each)
        print(f"icu_alarms, {signal}:", *(f"{it} {passed[it]} of {count[it]};" for it in groups))
        print(f"  alarms for a low rate in {len(paths)} records: {dict(+low)}")


def false_extremes(*, tuning: bool) -> None:
    steps, extremes, alarms = 0, 0, Counter()
    for name in sorted({*WEAR_SETS, *WORN_SETS, "galaxy_ppg", "fatigueset_wrist"}):
        for path in records(name, tuning=tuning):
            for signals in ((*CHANNELS, "accel"), ("ecg",)):
                _, values, causes = watch(frames(path, *signals))
                steps += len(values)
                alarms.update(causes)
                extremes += np.count_nonzero((values < 30) | (values > 230))
    print(
        f"worn and unworn, {steps / 1800:.0f} h: {extremes} of {steps} rates under 30 or over 230;"
        f" alarms: {dict(alarms)}"
    )


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="report the tuning part")
    tuning = parser.parse_args(arguments).tuning
    for part in (simulated, intensive_care, false_extremes):
        part(tuning=tuning)


if __name__ == "__main__":
    main(sys.argv[1:])
