"""Fake motion, taps and duress, each figure beside its target: `python -m benchmarks.motion`.

It reads the start of each recording. `--full` reads all of it, and adds the tuning people.
"""

import sys
import time
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.recordings import DATA, frames
from tests.simulators import machines
from vitalgate.api import Array, Frame, Reading
from vitalgate.api.testing import frame, run
from vitalgate_hardware.simulator.walk import Walker
from vitalgate_plugins.detectors import duress, motion, pulse

ON_FOOT = ("walk", "jogging", "stairs", "upstairs", "downstairs")
MIXED_SETS = ("wisdm_watch", "motionsense", "bangle_steps")
RATES_HZ = (50, 25, 100, 20)
JITTERS = (0.0, 0.02, 0.05)
SEEDS = range(100, 112)  # Bounds were tuned on seeds below 100.
DEADLINE_S = 20
TRIAL_S, LONG_S = 40, 900
ENOUGH_S = 60  # Of a recording, for a replay or a pair.


def is_unseen(path: Path) -> bool:
    """Half the people, by their number alone, so that sets which share people split together."""
    person = path.stem.split("_")[0]
    return path.parent.name != "bangle_steps" and zlib.crc32(person.encode()) % 2 == 1


def is_on_foot(path: Path) -> bool:
    return path.parent.name not in MIXED_SETS or path.stem.split("_")[1].startswith(ON_FOOT)


def excerpt(path: Path, full: bool, *signals: str) -> list[Frame]:
    is_trial = path.parents[1].name == "gait" and path.parent.name != "bangle_steps"
    return frames(path, *signals, end_s=np.inf if full else TRIAL_S if is_trial else LONG_S)


def verdicts(*recording: Frame) -> list[Reading]:
    readings = run([motion.fake_motion], recording, signals=motion.vitalgate_signals())
    return [each for each in readings if each.kind == "fake_motion"]


def is_caught(readings: Sequence[Reading], by_s: float) -> bool:
    """Called fake by this time, and in every window after it."""
    late = [each.value for each in readings if each.t >= by_s]
    return bool(late) and all(late)


def show(what: str, figure: str, target: str = "") -> None:
    print(f"{what:54}{figure:54}{target and 'target: ' + target}")


def called_fake(recordings: Iterable[Sequence[Reading]]) -> str:
    counts = np.array([(sum(r.value for r in each), len(each)) for each in recordings if each])
    (fake, windows), spoiled = counts.sum(axis=0), np.count_nonzero(counts[:, 0])
    return f"{fake}/{windows} windows ({fake / windows:.2%}), {spoiled}/{len(counts)} recordings"


def real_motion(full: bool) -> None:
    groups: dict[str, list[list[Reading]]] = defaultdict(list)
    for path in sorted(DATA.glob("gait/*/*.npz")):
        people = "unseen" if is_unseen(path) else "tuning"
        if path.parent.name == "bangle_steps":
            group = "bangle_steps (one person, tuning)"
        elif full or people == "unseen":
            group = f"{'on foot' if is_on_foot(path) else 'other activities'}, {people} people"
        else:
            continue
        groups[group].append(verdicts(*excerpt(path, full, "accel")))
    for group, recordings in sorted(groups.items()):
        show(f"called fake: {group}", called_fake(recordings), "none" * ("foot" in group))
    times = np.arange(600 * 25) / 25
    walks = (verdicts(frame("accel", Walker(seed).accel(times), 25)) for seed in (7, 12, 100))
    show("called fake: simulated walkers, 10 min each", called_fake(walks), "none")


def unseen_walks(count: int) -> Iterator[tuple[Array, float]]:
    """The start of long walks, spread over the sets, with their rates."""
    paths = [path for path in sorted(DATA.glob("gait/*/*.npz")) if is_unseen(path)]
    paths = [path for path in paths if is_on_foot(path)]
    for place in np.random.default_rng(0).permutation(len(paths)):
        [walk] = frames(paths[place], "accel", end_s=ENOUGH_S)
        if count and walk.rate_hz and len(walk.samples) >= (ENOUGH_S - 1) * walk.rate_hz:
            count -= 1
            yield walk.samples, walk.rate_hz


def one_stride(walk: Array, rate_hz: float) -> Array:
    """From the middle of a walk, cut where it best meets itself."""
    start, second = len(walk) // 2, round(rate_hz)
    lengths = range(round(0.8 * rate_hz), round(1.5 * rate_hz))
    here = walk[start : start + second]
    length = min(lengths, key=lambda n: np.square(walk[start + n :][:second] - here).sum())
    return walk[start : start + length]


def fakes() -> None:
    def report(name: str, runs: Sequence[list[Reading]]) -> None:
        at_once = sum(is_caught(each, 0) for each in runs)
        in_time = sum(is_caught(each, DEADLINE_S) for each in runs)
        figure = f"{in_time}/{len(runs)} within {DEADLINE_S} s, {at_once} in the first window"
        show(f"caught: simulated {name}", figure, "all")

    for name, machine in machines.MACHINES.items():
        runs = []
        for seed in SEEDS:
            rate_hz = RATES_HZ[seed % len(RATES_HZ)]
            times = np.arange(30 * rate_hz) / rate_hz
            runs += [verdicts(frame("accel", machine(times, seed, j), rate_hz)) for j in JITTERS]
        report(name, runs)
    walks = list(unseen_walks(40))
    for jitter in JITTERS:
        runs = []
        for seed, (walk, rate_hz) in enumerate(walks):
            stride, times = one_stride(walk, rate_hz), np.arange(30 * rate_hz) / rate_hz
            loop = machines.looped(times, stride, len(stride) / rate_hz, seed, jitter)
            runs.append(verdicts(frame("accel", loop, rate_hz)))
        report(f"loop of a real stride, {jitter:.0%} jitter", runs)
    caught = 0
    for seed, (walk, rate_hz) in enumerate(walks):
        again_s = 90 + seed / 17
        again = frame("accel", machines.replayed(walk, seed), rate_hz, t=again_s)
        caught += is_caught(verdicts(frame("accel", walk, rate_hz), again), again_s + DEADLINE_S)
    show("caught: simulated replay of a real walk", f"{caught}/{len(walks)} within 20 s", "all")


def phones() -> None:
    def pair(band: Path, phone: Path) -> list[Reading]:
        [worn], [carried] = (frames(each, "accel", end_s=ENOUGH_S) for each in (band, phone))
        return verdicts(worn, frame("phone_accel", carried.samples, carried.rate_hz))

    pairs = [
        (band, band.with_name(band.name.replace(worn, carried)))
        for name, worn, carried in (("selfback", "wrist", "thigh"), ("whu_pockets", "tA", "tB"))
        for band in sorted(DATA.glob(f"gait/{name}/*{worn}.npz"))
    ]
    pairs = [(band, phone) for band, phone in pairs if is_unseen(band) and phone.exists()]
    show("called fake: with own phone, unseen", called_fake(pair(*each) for each in pairs), "none")
    half = len(pairs) // 2
    swapped = (pair(pairs[i][0], pairs[i - half][1]) for i in range(0, len(pairs), 2))
    show("called fake: with another walker's phone", called_fake(swapped))


def false_taps(full: bool) -> None:
    counts: dict[str, Array] = defaultdict(lambda: np.zeros(2))
    for path in [*DATA.glob("gait/*/*.npz"), *DATA.glob("state/stress_predict/*.npz")]:
        if full or is_unseen(path) or path.parent.name == "bangle_steps":
            [accel] = excerpt(path, full, "accel")
            named = path.parent.name in ("bangle_steps", "stress_predict")
            group = path.parent.name if named else "on foot" if is_on_foot(path) else "other"
            counts[group] += len(run([motion.tap], [accel])), accel.times()[-1] / 3600
    for group, (taps, hours) in sorted(counts.items()):
        show(f"false taps: {group}", f"{taps:.0f} in {hours:.1f} h, {taps / hours:.2f} an hour")


def false_duress(full: bool) -> None:
    detectors = [*pulse.vitalgate_detectors(), motion.fake_motion, *duress.vitalgate_detectors()]
    for folder, signals in (
        ("state/stress_predict", ("hr", "accel")),
        ("ppg/e4_wear", ("ppg", "accel")),
        ("ppg/bidmc", ("ppg",)),
    ):
        values: dict[str, list[bool | None]] = defaultdict(list)
        for path in sorted(DATA.glob(f"{folder}/*.npz")):
            readings = run(
                detectors, excerpt(path, full, *signals), signals=motion.vitalgate_signals()
            )
            readings = [each for each in readings if each.kind == "duress"]
            for reading, task in zip(readings, tasks(path, readings), strict=True):
                values[task].append(reading.value)
        for task, each in sorted(values.items()):
            true, unknown = each.count(True) / len(each), each.count(None) / len(each)
            figure = f"{true:.2%} of {len(each) / 1800:.1f} h, unknown {unknown:.0%}"
            show(f"duress: {folder} {task}", figure, "rare")


def tasks(path: Path, readings: Sequence[Reading]) -> list[str]:
    with np.load(path) as record:
        if "label_t" not in record:
            return [""] * len(readings)
        spans = np.searchsorted(record["label_t"], [each.t for each in readings]) - 1
        return list(record["label_names"][record["label"][np.maximum(spans, 0)]])


def cost() -> None:
    seconds = 3600
    walk = frame("accel", Walker(1).accel(np.arange(seconds * 25) / 25), 25)
    began = time.process_time()
    run(motion.vitalgate_detectors(), [walk], signals=motion.vitalgate_signals())
    share = (time.process_time() - began) / seconds
    show("cost: 500 wearers all walking, from a file", f"{500 * share:.0%} of a core")


def main() -> None:
    full = "--full" in sys.argv
    real_motion(full)
    fakes()
    phones()
    false_taps(full)
    false_duress(full)
    cost()


if __name__ == "__main__":
    main()
