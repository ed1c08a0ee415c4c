"""Breathing, SpO2 and transit time through the engine.

People are split as in `benchmarks.pulse`. `--tuning` reports the part that breathing learned from.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.pulse import records
from benchmarks.recordings import DATA, frames
from tests.simulators.circulation import EJECTION_S, Circulation
from vitalgate.api import Array, Frame, Reading
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors.breathing import breathing
from vitalgate_plugins.detectors.heart.ecg import ecg
from vitalgate_plugins.detectors.oximetry import OximetrySettings, oximetry
from vitalgate_plugins.detectors.pressure import transit
from vitalgate_plugins.detectors.pulse import pulse
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS
from vitalgate_plugins.detectors.vitals import vitals

BREATHING = [pulse, breathing, vitals]
OXIMETRY = [pulse, oximetry(OximetrySettings()), vitals]
TRANSIT = [pulse, ecg, transit]


def known(readings: Sequence[Reading], kind: str) -> list[Reading]:
    return [each for each in readings if each.kind == kind and each.value is not None]


def at(times: Array, readings: Sequence[Reading], within_s: float = 2.01) -> Array:
    """For each time, the value of a window centred near it, or NaN."""
    if not readings:
        return np.full(len(times), np.nan)
    apart = np.abs(times[:, None] - [each.t - each.window_s / 2 for each in readings])
    values = np.array([each.value for each in readings])[apart.argmin(axis=1)]
    return np.where(apart.min(axis=1) <= within_s, values, np.nan)


def summary(errors: Sequence[Array]) -> str:
    error = np.abs(np.concatenate(errors))
    given = error[~np.isnan(error)]
    if not len(given):
        return "0% answered"
    return f"MAE {given.mean():.2f}, {100 * len(given) / len(error):.0f}% answered"


def band_like(wave: Frame) -> Frame:
    """As a wristband sends it: upside down, at 25 Hz, and with nothing below 0.5 Hz."""
    high_pass = signal.butter(4, 0.5, "high", fs=wave.rate_hz, output="sos")
    passed = signal.sosfilt(high_pass, wave.samples - wave.samples[0])
    return frame("ppg", -signal.resample_poly(passed, 25, round(wave.rate_hz)), 25)


def spectral_peak(wave: Frame, centres: Array) -> Array:
    size, rates = round(32 * wave.rate_hz), np.fft.rfftfreq(2**14, 1 / wave.rate_hz) * 60
    starts = np.clip((centres * wave.rate_hz).astype(int) - size // 2, 0, len(wave.samples) - size)
    windows = signal.detrend(wave.samples[starts[:, None] + np.arange(size)]) * np.hanning(size)
    inside = (rates >= 6) & (rates <= 40)
    return rates[inside][np.abs(np.fft.rfft(windows, 2**14)[:, inside]).argmax(axis=1)]


def report_breathing(tuning: bool) -> None:
    devices: dict[str, Callable[[Frame], Frame]] = {"as recorded": replace, "no DC": band_like}
    for name, device in devices.items():
        errors, peer = [], []
        for path in records("bidmc", tuning=tuning):
            with np.load(path) as record:
                truth, times = record["ref_resp"], record["ref_resp_t"]
            wave = device(*frames(path, "ppg"))
            errors.append(at(times, known(run(BREATHING, [wave]), "respiration_rate")) - truth)
            peer.append(spectral_peak(wave, times) - truth)
        print(f"breathing, bidmc, {name}: {summary(errors)}; spectral peak {summary(peer)}")
    for name in ("aist_month", "e4_wear", "welltory", "phone_oximetry", "bangle_hr"):
        rates, windows = [], 0
        for path in records(name, tuning=tuning)[:12]:
            found = run(BREATHING, frames(path, *CHANNELS, "accel"))
            windows += sum(each.kind == "wave_breathing" for each in found)
            rates += [each.value for each in known(found, "respiration_rate")]
        alarming = sum(not 9.5 <= each < 29.5 for each in rates)
        print(
            f"breathing, {name} (no reference): {100 * len(rates) / max(windows, 1):.0f}% answered;"
            f" {100 * alarming / max(windows, 1):.1f}% of windows under 10 or over 29"
        )


def report_spo2() -> None:
    phones = sorted((DATA / "ppg" / "phone_oximetry").glob("*.npz"))
    given = sum(len(known(run(OXIMETRY, frames(p, *CHANNELS)), "spo2")) for p in phones)
    print(f"SpO2, phone_oximetry as recorded (no infrared): {given} readings")
    pairs = {path: _green_for_infrared(path) for path in phones}
    errors, guesses = [], []
    for path, (value, truth) in pairs.items():
        others = np.hstack([pair for p, pair in pairs.items() if p.stem[:2] != path.stem[:2]])
        others = others[:, ~np.isnan(others[0])]
        errors.append(np.polyval(np.polyfit(*others, 1), value) - truth)
        guesses.append(np.median(others[1]) - truth + 0 * value)
    print(f"  green for infrared, fitted on other people: {summary(errors)}")
    print(f"  a constant, on the same seconds: {summary(guesses)}")
    for name in ("max30102_finger", "emotibit_wear"):
        values, windows = [], 0
        for path in sorted((DATA / "ppg" / name).glob("*.npz")):
            if not path.stem.startswith("off"):
                found = run(OXIMETRY, frames(path, *CHANNELS, "accel"))
                windows += sum(each.kind == "wave_spo2" for each in found)
                values += [each.value for each in known(found, "spo2")]
        print(
            f"SpO2, {name}, uncalibrated (no reference): {100 * len(values) / windows:.0f}%"
            f" answered, from {min(values)} to {max(values)}"
        )


def _green_for_infrared(path: Path) -> Array:
    red, green = frames(path, "ppg_red", "ppg_green")
    found = known(run(OXIMETRY, [red, replace(green, signal="ppg_ir")]), "spo2")
    with np.load(path) as record:
        return np.array([at(record["ref_spo2_t"], found), record["ref_spo2"]])


def report_transit(tuning: bool) -> None:
    rng = np.random.default_rng(1)
    errors: dict[str, list[Array]] = {"ecg": [], "accel": []}
    times = np.arange(15.0, 70, 6)
    for seed in range(20):
        truth_s, rate_hz = rng.uniform(0.16, 0.36), rng.choice([25, 32, 50, 100])
        body = Circulation(90, truth_s, bpm=rng.uniform(50, 110), seed=seed)
        wave = frame("ppg", body.ppg(rate_hz), rate_hz)
        for start, lead_s in (
            (frame("ecg", body.ecg(130), 130), EJECTION_S),
            (frame("accel", body.accel(rate_hz), rate_hz), 0),
        ):
            found = at(times, known(run(TRANSIT, [wave, start]), "ptt"), 3.01)
            errors[start.signal].append(found - 1000 * (truth_s + lead_s))
    for name, each in errors.items():
        print(f"transit time in ms, SIMULATED, from {name}: {summary(each)}")

    for name, start in (("bidmc", "ecg"), ("e4_wear", "accel"), ("emotibit_wear", "accel")):
        shares = []
        for late_s in (0, 41):
            given = steps = 0
            for path in records(name, tuning=tuning):
                waves = frames(path, *CHANNELS)
                given += len(
                    known(run(TRANSIT, waves + frames(path, start, start_s=late_s)), "ptt")
                )
                steps += (waves[0].times()[-1] - late_s) // transit.every_s
            shares.append(100 * given / steps)
        print(
            f"transit time, {name} (no reference): {shares[0]:.0f}% answered;"
            f" {shares[1]:.0f}% with the {start} from another time"
        )


def report_cost() -> None:
    body = Circulation(1800)
    signals = [frame(name, body.ppg(25), 25) for name in ("ppg_red", "ppg_ir")]
    signals.append(frame("accel", body.accel(50), 50))

    def cost(detectors: list) -> float:
        began = time.process_time()
        run(detectors, signals)
        return (time.process_time() - began) / 1800 * 1e6

    plans = {"pulse": [pulse]} | {
        each.name: [pulse, each] for each in (breathing, OXIMETRY[1], transit, vitals)
    }
    rounds = [[cost(each) for each in plans.values()] for _ in range(7)]
    alone, *together = np.min(rounds, axis=0)
    added = (
        f"{name} {each - alone:.0f}" for name, each in zip([*plans][1:], together, strict=True)
    )
    print(f"CPU in µs for each second of signal: pulse {alone:.0f}, then", ", ".join(added))


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true")
    tuning = parser.parse_args(arguments).tuning
    report_breathing(tuning)
    report_spo2()
    report_transit(tuning)
    report_cost()


if __name__ == "__main__":
    main(sys.argv[1:])
