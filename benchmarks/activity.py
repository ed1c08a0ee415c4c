"""Steps, activities, wear location and named activities on real recordings. See docs/accuracy.md.

`--tuning` shows the people that thresholds were set on. `--by-set` trains a model without each set
in turn and measures it on that set, which takes some minutes.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import signal

from benchmarks.recordings import DATA
from training.activity.corpus import TUNING, UNSEEN, Recording, recordings
from training.activity.examples import examples
from training.activity.fit import fit
from vitalgate.api import Array, Detector, Fact, Reading
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors.activity import ACTIVITY_DETECTOR, STEP_DETECTOR
from vitalgate_plugins.detectors.activity.kinds import NAMING
from vitalgate_plugins.detectors.activity.model import MOVEMENTS
from vitalgate_plugins.detectors.activity.steps import measure

SHIPPED = (STEP_DETECTOR, ACTIVITY_DETECTOR)
AT_A_DESK = ("typing", "writing", "sitting", "interview")
TAUGHT = ("brushing_teeth", "catching", "clapping", "dribbling", "folding_clothes")
LEFT_OUT_IN_TURN = ("wisdm", "weda", "motionsense", "selfback", "emotion_watch", "sisfall")


def at_12_hz(accel: Array, rate_hz: float) -> Array:
    """As a sensor with no filter before it would give."""
    times = np.arange(len(accel)) / rate_hz
    return np.column_stack([np.interp(np.arange(0, times[-1], 0.08), times, a) for a in accel.T])


def last(readings: Sequence[Reading], kind: str):
    return next((each.value for each in reversed(readings) if each.kind == kind), None)


def each_window(readings: Sequence[Reading]) -> list[str]:
    """The activity in force at the end of every whole window."""
    said = {each.t: each.value for each in readings if each.kind == "activity"}
    activity = None
    ends = (each.t for each in readings if each.kind == "activity_stride")
    return [activity := said.get(t, activity) for t in ends]


def steps(accel: Array, rate_hz: float) -> int:
    return last(run([STEP_DETECTOR], [frame("accel", accel, rate_hz)]), "steps") or 0


def peaks(accel: Array, rate_hz: float) -> int:
    """The peer: peaks of the band-passed magnitude."""
    band = signal.butter(2, (0.7, 3), "bandpass", fs=rate_hz, output="sos")
    bounce = signal.sosfiltfilt(band, np.linalg.norm(accel, axis=1))
    return len(signal.find_peaks(bounce, height=0.05, distance=0.33 * rate_hz)[0])


def counted_walks() -> None:
    print(f"{'recording':22}{'minutes':>8}{'reference':>10}{'ours':>7}{'12.5 Hz':>8}{'peaks':>7}")
    errors = defaultdict(list)
    for path in sorted(DATA.glob("gait/*_steps/*.npz")):
        with np.load(path) as file:
            accel, rate_hz = file["accel"] / 1000, float(file["accel_rate_hz"])
            true = int(file["ref_steps"])
        counts = steps(accel, rate_hz), steps(at_12_hz(accel, rate_hz), 12.5), peaks(accel, rate_hz)
        minutes = len(accel) / rate_hz / 60
        print(f"{path.stem[4:]:22}{minutes:8.0f}{true:10}{counts[0]:7}{counts[1]:8}{counts[2]:7}")
        if "walk" in path.stem:
            for group in (path.parent.name, "all"):
                errors[group].append(np.abs(np.array(counts) / true - 1))
    for group, each in errors.items():
        ours, slow, peer = np.mean(each, axis=0)
        print(f"mean error, {group}: {ours:.1%}; at 12.5 Hz {slow:.1%}; peaks {peer:.1%}")


def other_steps(people: Sequence[Recording]) -> None:
    seated = [each for each in people if each.label in AT_A_DESK and each.place == "wrist"]
    hours = sum(each.seconds for each in seated) / 3600
    ours, peer = (sum(f(r.accel, r.rate_hz) for r in seated) / hours for f in (steps, peaks))
    print(f"steps an hour at a desk, {hours:.1f} h: {ours:.0f}; peaks {peer:.0f} (target 20)")
    walks = defaultdict(dict)
    for each in (each for each in people if each.source == "selfback"):
        accel = at_12_hz(each.accel, each.rate_hz)
        rates = np.array([steps(accel, 12.5), peaks(accel, 12.5)]) / each.seconds
        walks[each.path.stem.rsplit("_", 1)[0]][each.place] = rates
    apart = [np.abs(w["wrist"] / w["pocket"] - 1) for w in walks.values() if len(w) == 2]
    ours, peer = np.mean(apart, axis=0)
    print(f"wrist against thigh, {len(apart)} walks at 12.5 Hz: {ours:.1%}; peaks {peer:.1%}")


def activities(title: str, people: Iterable[Recording], detectors: Sequence[Detector], slow=False):
    said, places, persons = defaultdict(Counter), Counter(), set()
    for each in people:
        given = (at_12_hz(each.accel, each.rate_hz), 12.5) if slow else (each.accel, each.rate_hz)
        readings = run(detectors, [frame("accel", *given)])
        windows = each_window(readings)
        said[each.movement].update(windows)
        if each.movement != "walking" and each.movement != "running" and each.label != "interview":
            said["rest"].update(windows)  # Hours of sitting would flatter the figure.
        if windows:
            persons.add((each.source, each.person))
        if each.movement == "walking" and each.seconds >= 60:
            place = last(readings, "wear_location")
            places[place and place == each.place] += 1
    figures = [
        f"{name} {said[name][name] / said[name].total():.1%}"
        for name in ("walking", "running", "stairs")
        if said[name]
    ]
    for name, group in (
        ("others", said["rest"]),
        ("those not stairs", said["rest"] - said["stairs"]),
    ):
        if group:
            taken = (group["walking"] + group["running"]) / group.total()
            figures.append(f"{name} not taken {1 - taken:.1%}")
    figures.append(f"called cycling {sum(said[each]['cycling'] for each in MOVEMENTS)}")
    figures.append(f"place right {places[True]}, wrong {places[False]}, unknown {places[None]}")
    print(f"{title}, {len(persons)} people: {'; '.join(figures)}", flush=True)


def named(people: Sequence[Recording]) -> None:
    """Each is named after its first minute, and looked for in all else that the person did."""
    found, mistaken = [], []
    for taught in (each for each in people if each.label in TAUGHT and each.seconds > 120):
        memos, fact = {}, Fact(NAMING.name, {"name": "it"}, 60.0)
        whole = run(
            SHIPPED, [frame("accel", taught.accel, taught.rate_hz)], facts=[fact], memos=memos
        )
        found += [each == "it" for each in each_window(whole)[30:]]
        for other in people:
            same = (other.source, other.person) == (taught.source, taught.person)
            if same and other.place == "wrist" and other is not taught:
                later = run(SHIPPED, [frame("accel", other.accel, other.rate_hz)], memos=memos)
                mistaken += [each == "it" for each in each_window(later)]
    print(f"named once: found {np.mean(found):.1%}; all else taken for it {np.mean(mistaken):.1%}")


def by_set(everyone: Sequence[Recording]) -> None:
    cut = examples(everyone)
    for source in LEFT_OUT_IN_TURN:
        network = fit(cut.where((cut.source != source) & (cut.fold != UNSEEN)))
        counter = replace(STEP_DETECTOR, measure=partial(measure, network=network))
        people = [each for each in everyone if each.source == source]
        activities(f"without {source}", people, [counter, ACTIVITY_DETECTOR])


def main() -> None:
    everyone = list(recordings())
    if "--by-set" in sys.argv:
        by_set(everyone)
        return
    fold = TUNING if "--tuning" in sys.argv else UNSEEN
    people = [each for each in everyone if each.fold == fold]
    counted_walks()
    other_steps(people)
    print("targets: walking 90%, running 90%, others not taken for them 97%")
    activities("all", people, SHIPPED)
    activities("wrist", [each for each in people if each.place == "wrist"], SHIPPED)
    activities("all at 12.5 Hz", people, SHIPPED, slow=True)
    named(people)


if __name__ == "__main__":
    main()
