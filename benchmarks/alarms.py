"""How rare and how prompt the alarms are, and what they cost: `python -m benchmarks.alarms`.

The peer is a bare threshold: the same limit, sounding each time that a value crosses it.
"""

import time
from collections import Counter
from collections.abc import Sequence

import numpy as np

from benchmarks.motion import is_unseen
from benchmarks.recordings import DATA, frames
from vitalgate.api import Array, Decision, Frame, Reading, testing
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.engine.offline import play
from vitalgate_plugins.policies.care import care
from vitalgate_plugins.policies.care.settings import DEFAULTS, CareSettings
from vitalgate_plugins.policies.vehicle.crash import blows

SEATED = ("sitting", "standing", "typing", "writing", "drinking", "eating")
WEARERS = 500


def watch(plan: Plan, recording: Sequence[Frame]) -> tuple[list[Reading], list[Decision]]:
    results = list(play(Engine(plan, [care(CareSettings())]), recording))
    decisions = [d for each in results for d in each.decisions if d.action in ("warn", "alarm")]
    return [reading for each in results for reading in each.readings], decisions


def crossings(beyond: Array) -> int:
    return int(np.count_nonzero(np.diff(beyond.astype(int), prepend=0) > 0))


def healthy_people(plan: Plan) -> None:
    raised, bare, hours = Counter(), 0, 0.0
    paths = sorted((DATA / "state/stress_predict").glob("*.npz"))
    for path in paths:
        readings, decisions = watch(plan, frames(path, "accel", "hr"))
        rates = np.array([r.value for r in readings if r.kind == "heart_rate" and r.value])
        bare += crossings(rates > DEFAULTS["hr_high"])
        hours += readings[-1].t / 3600
        raised.update(each.action for each in decisions)
    print(
        f"stress_predict, {len(paths)} people, {hours:.0f} h: {raised['alarm']} alarms and"
        f" {raised['warn']} warnings of heart rate; a bare threshold sounds {bare} times"
    )


def hypoxaemia(plan: Plan) -> None:
    """The clinical oximeters' value, sent as a device's own. Both hands share it."""
    paths = sorted((DATA / "ppg/phone_oximetry").glob("*.npz"))[::2]
    delays_s, alarms, bare = [], 0, 0
    for path in paths:
        with np.load(path) as record:
            spo2 = record["ref_spo2"].astype(float)
        t = np.flatnonzero(np.isfinite(spo2))
        _, decisions = watch(plan, [testing.frame("spo2", spo2[t], t=t)])
        low = spo2[t] < DEFAULTS["spo2_very_low"]
        times = [each.t for each in decisions if each.action == "alarm"]
        delays_s += [times[0] - t[low][0]] if times else []
        alarms, bare = alarms + len(times), bare + crossings(low)
    print(
        f"phone_oximetry: {len(delays_s)} of {len(paths)} people alarmed, {min(delays_s):.0f} to"
        f" {max(delays_s):.0f} s after first going under 85%; {alarms} alarms;"
        f" a bare threshold sounds {bare} times"
    )


def efforts(plan: Plan) -> None:
    found: dict[str, Counter] = {name: Counter() for name in ("seated", "walking", "jogging")}
    paths = [p for p in sorted((DATA / "gait/wisdm_watch").glob("*.npz")) if is_unseen(p)]
    for path in paths:
        doing = path.stem.split("_")[1]
        if (group := "seated" if doing.startswith(SEATED) else doing) in found:
            readings, _ = watch(plan, frames(path, "accel", end_s=60))
            found[group].update(each.value for each in readings if each.kind == "effort")
    print(f"wisdm_watch, {len({p.stem.split('_')[0] for p in paths})} unseen people:")
    for group, counts in found.items():
        shares = (f"{name} {count / counts.total():.0%}" for name, count in counts.most_common())
        print(f"  {group}: {', '.join(shares)}")


def crash_blows() -> None:
    """A blow is a crash only if the vehicle also slows. No real crash has been recorded."""
    for pattern in (
        *(f"wisdm_watch/*_{doing}*" for doing in (*SEATED, "walking")),
        "bangle_steps/*driv*",
    ):
        recordings = [frames(path, "accel") for path in (DATA / "gait").glob(f"{pattern}.npz")]
        count = sum(bool(it.value) for each in recordings for it in testing.run([blows], each))
        hours = sum(each[0].times()[-1] for each in recordings) / 3600
        print(f"{pattern}: {count} blows in {hours:.1f} h")


def cost(plan: Plan) -> None:
    """With the engine's own work of handing the readings on."""
    engine = Engine(plan, [care(CareSettings())], max_anonymous=WEARERS)
    spent_s, seconds = 0.0, 20
    for t in range(seconds):
        well = {"heart_rate": 70, "spo2": 97, "still_s": 5, "effort": "rest", "live": True}
        readings = [
            Reading(wearer=f"w{n}", kind=kind, value=value, t=t, expires=t + 10)
            for n in range(WEARERS)
            for kind, value in well.items()
        ]
        start = time.process_time()
        engine.feed_readings(readings)
        assert not engine.advance(t).decisions
        spent_s += time.process_time() - start
    print(f"{WEARERS} simulated wearers, each read every second: {spent_s / seconds:.1%} of a core")


def main() -> None:
    plan = Plugins(ConfigFile(None)).plan
    healthy_people(plan.only(["heart_rate", "effort"]))
    hypoxaemia(plan.only(["spo2"]))
    efforts(plan.only(["effort"]))
    crash_blows()
    cost(plan)


if __name__ == "__main__":
    main()
