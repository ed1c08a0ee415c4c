"""`pulse_lost` on real arrests, on the ill and the well who have a pulse, and on removed bands.

In each set, people are put in order of name, and the second and fourth of every five are held out.
In `icu_alarms` that is done for each alarm and verdict. `--tuning` reports the rest.
"""

import argparse
import sys
import time
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

from benchmarks.pulse import ABSENT, spans
from benchmarks.recordings import DATA, frames
from vitalgate.api import Frame, Reading
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors import pulse
from vitalgate_plugins.detectors.heart.ecg import ecg
from vitalgate_plugins.detectors.pulse.evidence import CHANNELS
from vitalgate_plugins.detectors.pulse.kinds import BRIEF

DETECTORS = [*pulse.vitalgate_detectors(), ecg]
LIGHT = (*CHANNELS, "accel")
ROUTES = {"both": ("ecg", *LIGHT), "ECG alone": ("ecg",), "pulse wave alone": LIGHT}
ARRESTS = ("asystole_true", "vf_true")
BANDS = ("e4_wear", "emotibit_wear", "galaxy_ppg", "fatigueset_wrist")
# A monitor sounds 4 to 10 s after the onset. So this is at most 20 s after it.
FOUND_S = (-10.0, 10.0)
_SKIN_KEYS = {"eda": "eda", "eda_us": "eda", "temp": "skin_temp", "skin_temp_c": "skin_temp"}


def records(name: str, *, tuning: bool) -> list[Path]:
    classes: dict[str, dict[Path, str]] = {}
    for path in sorted(DATA.glob(f"*/{name}/*.npz")):
        person, _, rest = path.stem.partition("_")
        if name == "bidmc":
            with np.load(path) as record:
                person = str(record["subject"])
        group = classes.setdefault(rest if name == "icu_alarms" else "", {})
        group[path] = path.stem if name == "emotibit_wear" else person
    return [
        path
        for group in classes.values()
        for path, person in group.items()
        if (sorted(set(group.values())).index(person) % 5 in (1, 3)) != tuning
    ]


def skin_signs(path: Path) -> list[Frame]:
    with np.load(path) as record:
        return [
            frame(
                signal,
                record[key],
                float(record.get(f"{key}_rate_hz") or record[f"{signal}_rate_hz"]),
            )
            for key, signal in _SKIN_KEYS.items()
            if key in record
        ]


def load(path: Path, *signals: str) -> list[Frame]:
    return frames(path, *signals) + (skin_signs(path) if "skin" in signals else [])


def lost(given: Sequence[Frame]) -> list[Reading]:
    return [each for each in run(DETECTORS, given) if each.kind == "pulse_lost" and each.value]


def share(hits: Sequence[str], total: int) -> str:
    low, high = binomtest(len(hits), total).proportion_ci()
    return f"{len(hits)} of {total} (95%: {low:.1%} to {high:.1%})"


def score_icu(*, tuning: bool) -> None:
    paths = records("icu_alarms", tuning=tuning)
    arrests = [path for path in paths if path.stem.endswith(ARRESTS)]
    others = [path for path in paths if path not in arrests]
    for route, signals in ROUTES.items():
        found = {path: lost(load(path, *signals)) for path in paths}
        timely, delays = [], []
        for path in arrests:
            with np.load(path) as record:
                after = [each.t - float(record["alarm_t"]) for each in found[path]]
            if since := [each for each in after if each >= FOUND_S[0]]:
                delays.append(round(since[0]))
                timely += [path.stem] if since[0] <= FOUND_S[1] else []
        alarmed = {p for p in paths if any(each.confidence > BRIEF for each in found[p])}
        flagged = [path.stem for path in others if found[path]]
        missed = [path.stem for path in arrests if path.stem not in timely]
        print(f"icu_alarms, {route}")
        print(f"  arrests found in time: {share(timely, len(arrests))}; missed {missed}")
        print(f"    seconds after the bedside alarm: {sorted(delays)}")
        print(f"    lasting enough to alarm, at any time: {len(alarmed.intersection(arrests))}")
        print(f"  others flagged: {share(flagged, len(others))} {flagged}")
        print(f"    lasting enough to alarm: {[p.stem for p in others if p in alarmed]}")


def score_pulses(name: str, signals: Sequence[str], label: str, *, tuning: bool) -> None:
    paths, hours, flagged, alarmed = records(name, tuning=tuning), 0.0, [], 0
    began = time.process_time()
    for path in paths:
        given = load(path, *signals)
        hours += given[0].times()[-1] / 3600
        if found := lost(given):
            flagged.append(f"{path.stem} at {found[0].t:.0f} s")
            alarmed += any(each.confidence > BRIEF for each in found)
    cpu = f"CPU {(time.process_time() - began) / hours:.2f} s an hour"
    print(f"{name}, {label}, {hours:.1f} h: {share(flagged, len(paths))} {flagged}", end="")
    print(f"; {alarmed} lasting; {cpu}")


def score_stops(name: str, *, tuning: bool) -> None:
    """Simulated: every two minutes, a real wrist falls still and its pulse gives way to noise."""
    found, total, rng = [], 0, np.random.default_rng(0)
    for path in records(name, tuning=tuning):
        for end_s in range(120, int(frames(path, "ppg")[0].times()[-1]), 120):
            light, accel = frames(path, "ppg", "accel", start_s=end_s - 60, end_s=end_s)
            seconds = np.array_split(light.samples, 60)
            noise = 0.1 * np.median([each.std() for each in seconds])
            given = []
            for each, size in ((light, noise), (accel, 0.002)):
                rate_hz = each.rate_hz or 1
                last = each.samples[-round(rate_hz) :].mean(axis=0)
                then = rng.normal(last, size, (round(20 * rate_hz), *np.shape(last)))
                given.append(frame(each.signal, np.concatenate([each.samples, then]), rate_hz))
            found += [path.stem] if any(each.t > 60 for each in lost(given)) else []
            total += 1
    print(f"{name}, simulated stops found within 20 s: {share(found, total)}")


def score_removals(name: str, *, tuning: bool) -> None:
    """Each worn record is cut straight to each unworn one, with no handling to give it away."""
    unworn = [path for path in DATA.glob(f"ppg/{name}/*.npz") if spans(path, "not_live")]
    worn = [path for path in records(name, tuning=tuning) if not spans(path, *ABSENT)]
    flagged = []
    for on, off in product(worn, unworn):
        pairs = zip(frames(on, *CHANNELS, end_s=50), frames(off, *CHANNELS, start_s=1), strict=True)
        if lost([frame(a.signal, np.r_[a.samples, b.samples], a.rate_hz) for a, b in pairs]):
            flagged.append(f"{on.stem} to {off.stem}")
    print(f"{name}, spliced removals: {share(flagged, len(worn) * len(unworn))} {flagged}")


def score_segments(*, tuning: bool) -> None:
    """They last 10 s, which is too short for any verdict, so each is played four times over."""
    flagged, total = [], 0
    for path in records("arrhythmia", tuning=tuning):
        with np.load(path) as record:
            segments, rate_hz = record["ppg"].astype(float), float(record["ppg_rate_hz"])
        total += len(segments)
        for each in segments:
            if lost([frame("ppg", np.tile(each, 4), rate_hz)]):
                flagged.append(path.stem)
    print(f"arrhythmia, segments: {share(flagged, total)} {flagged}")


def score_skin(name: str, *, tuning: bool) -> None:
    paths, hours, removals = records(name, tuning=tuning), 0.0, []
    for path in paths:
        given = skin_signs(path)
        hours += given[0].times()[-1] / 3600
        skin = [each for each in run(DETECTORS, given) if each.kind == "on_skin"]
        removals += [
            f"{path.stem} at {now.t:.0f} s, {now.notes[0]}"
            for was, now in zip([None, *skin], skin, strict=False)
            if now.value is False and not (was and was.value is False)
        ]
    print(f"{name}, {hours:.1f} h: off the skin {len(removals)} times {removals}")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="report the tuning part")
    tuning = parser.parse_args(arguments).tuning
    print(f"Pulse lost, on the {'tuning' if tuning else 'held-out'} people")
    score_icu(tuning=tuning)
    for name in BANDS:
        score_pulses(name, LIGHT, "light and movement", tuning=tuning)
        score_pulses(name, CHANNELS, "light alone", tuning=tuning)
    for name in BANDS[:2]:
        score_pulses(name, (*LIGHT, "skin"), "with the skin's signs", tuning=tuning)
    for name in ("bidmc", "wrist_exercise"):
        for route, signals in ROUTES.items():
            score_pulses(name, signals, route, tuning=tuning)
    score_pulses("mitdb_ecg", ["ecg"], "ECG alone", tuning=tuning)
    score_pulses("max30102_finger", LIGHT, "where `dead` has no pulse", tuning=tuning)
    for name in ("galaxy_ppg", "e4_wear", "fatigueset_wrist"):
        score_stops(name, tuning=tuning)
    for name in ("emotibit_wear", "max30102_finger"):
        score_removals(name, tuning=tuning)
    score_segments(tuning=tuning)
    for name in (*BANDS[:2], "stress_predict"):
        score_skin(name, tuning=tuning)


if __name__ == "__main__":
    main(sys.argv[1:])
