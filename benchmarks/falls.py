"""Falls through the engine, on people that the model is first trained without."""

import time
from collections import Counter
from pathlib import Path

import numpy as np

from training.falls.__main__ import train
from training.falls.corpus import held_out, load, records, sampled, turned
from vitalgate.api import Array, Detector
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors.falls import detectors
from vitalgate_plugins.detectors.falls.impacts import FallSettings

# A rate in Hz, or None for the recording's own, and a range in g.
_SENSORS = ((None, 16), (100, 16), (25, 16), (20, 16), (20, 2))
_IN_TRAINING = (
    "gait/wisdm_watch",
    "gait/motionsense",
    "gait/uji_tug",
    "gait/sisfall",
    "state/stress_predict",
)
_NEVER_IN_TRAINING = ("gait/bangle_steps", "gait/selfback", "gait/whu_pockets", "gait/hugadb")


def falls(detector: Detector, accel: Array, rate_hz: float) -> list[float]:
    readings = run([detector], [frame("accel", accel, rate_hz)])
    return [each.t for each in readings if each.kind == "fall"]


def peer(accel: Array, rate_hz: float) -> list[float]:
    """The usual rule: over 3 g, then still from 1 to 3 s later."""
    size, second, found = np.linalg.norm(accel, axis=1), round(rate_hz), []
    for peak in np.flatnonzero(size[: -2 * second] > 3):
        t = peak / rate_hz + 3
        if size[peak + second : peak + 3 * second].std() < 0.1 and not (
            found and t < found[-1] + 8
        ):
            found.append(t)
    return found


def report_trials(detector: Detector, paths: list[Path]) -> None:
    rng = np.random.default_rng(0)
    for new_hz, range_g in _SENSORS:
        hits, quiet, delays, wrong = [], [], [], Counter()
        for path in paths:
            accel, rate_hz, impact_t = load(path)
            if new_hz:
                accel = turned(sampled(accel, rate_hz, new_hz), rng).clip(-range_g, range_g)
            both = falls(detector, accel, new_hz or rate_hz), peer(accel, new_hz or rate_hz)
            if impact_t is None:
                quiet.append([not each for each in both])
                wrong.update([path.stem.split("_")[1]] * bool(both[0]))
            else:
                hits.append([len(each) == 1 and 0 <= each[0] - impact_t <= 4 for each in both])
                delays += [t - impact_t for t in both[0]]
        found, spared = np.mean(hits, axis=0), np.mean(quiet, axis=0)
        print(
            f"weda_fall, {new_hz or 'own'} Hz, {range_g} g:"
            f" sensitivity {found[0]:.3f} of {len(hits)},"
            f" specificity {spared[0]:.3f} of {len(quiet)}, median delay {np.median(delays):.1f} s;"
            f" peer {found[1]:.3f}, {spared[1]:.3f}; false: {dict(wrong)}"
        )


def report_daily_life(detector: Detector, name: str, paths: list[Path]) -> None:
    loaded = [load(path)[:2] for path in paths]
    hours = sum(len(accel) / rate_hz for accel, rate_hz in loaded) / 3600
    started = time.process_time()
    ours = sum(len(falls(detector, *each)) for each in loaded)
    cost_s = (time.process_time() - started) / hours
    theirs = sum(len(peer(*each)) for each in loaded)
    print(f"{name}: {ours} false falls in {hours:.1f} h, peer {theirs}; {cost_s:.2f} CPU s an hour")


def main() -> None:
    detector = detectors(train(lambda path: not held_out(path)), FallSettings())[0]
    report_trials(detector, [path for path in records("state/weda_fall") if held_out(path)])
    for name in _IN_TRAINING:
        report_daily_life(detector, name, [path for path in records(name) if held_out(path)])
    for name in _NEVER_IN_TRAINING:
        report_daily_life(detector, f"{name} (set left out)", records(name))
