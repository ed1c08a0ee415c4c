"""A simulated month of a care home on the test kit: `python -m benchmarks.month [--days N]`.

Most of the time each band is a stand-in, one made-up heart rate every 80 s that skips the
detectors. That tests coverage, delivery and restarts, and says nothing about false alarms. In
stretches a band sends a real recording, over a lossy link, through every detector.
"""

import argparse
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path

import numpy as np
import structlog
from scipy.stats import chi2

from benchmarks.recordings import DATA, frames
from training.falls.corpus import held_out, load, records
from vitalgate.api import Frame, Reading, testing

HOUR, DAY, SLOT_S = 3600, 86_400, 80
START = 1_799_971_200  # A midnight.
LOST_FRAMES, STALLS_A_SECOND = 0.02, 1 / 300
OUTINGS_A_WEEK, UNMARKED = 2, 0.1
WITHIN_S = 1200
CONFIG = """
time_zone = "UTC"
[plugins.care]
contacts = [{ target = "nurse" }, { target = "manager" }]
[plugins.activity]
totals_for = "paired"
[plugins.ranking]
casualties = []
"""
CAUSES = {
    "fall": "fall",
    "arrest": "pulse_lost",
    "slow pulse": "heart_rate_low",
    "call": "help",
    "dead band": "not_monitored",
    "flat battery": "battery",
}


@dataclass
class Stretch:
    """What one resident's band sends from `start`, in place of the stand-in."""

    resident: int
    start: int
    signals: list[Frame]
    name: str = ""
    real_s: float = 0.0
    emergency: str | None = None
    onset_s: float = 0.0
    reached_s: float | None = None
    also: set[str] = field(default_factory=set)

    def __post_init__(self):
        self.length_s = max((each.times()[-1] + 1 for each in self.signals), default=0)

    def arrivals(self, rng):
        """Frames of a second, each with when it arrives. Some are lost, and some held up."""
        held_until, due = 0, []
        for second in range(int(self.length_s)):
            if rng.random() < STALLS_A_SECOND:
                held_until = second + rng.integers(10, 61)
            due.append(self.start + max(second + 1, held_until))
        for whole in self.signals:
            times = whole.times()
            edges = np.searchsorted(times, np.arange(len(due) + 1))
            for at, first, last in zip(due, edges, edges[1:], strict=False):
                # A band sends a press until it is acknowledged.
                if first < last and (whole.signal == "help" or rng.random() >= LOST_FRAMES):
                    t, offsets_s = times[first], times[first:last] - times[first]
                    samples = whole.samples[first:last]
                    timing = (whole.rate_hz, None) if whole.rate_hz else (None, offsets_s)
                    yield (
                        at,
                        Frame(band(self.resident), whole.signal, self.start + t, samples, *timing),
                    )


def band(resident):
    return f"band-{resident}"


def wearer(resident):
    return f"resident-{resident}"


def everyday_recordings(longest_s):
    """Well people, so that whatever sounds is false. The band of `e4_wear/s28` comes off."""
    for name in ("ppg/fatigueset_wrist", "ppg/galaxy_ppg", "ppg/e4_wear"):
        for path in records(name):
            yield path, frames(path, "ppg", "accel", end_s=longest_s)
    for path in filter(held_out, records("state/stress_predict")):
        yield path, frames(path, "hr", "accel", end_s=longest_s)


def emergency(kind, resident, start, rng, files):
    stretch = {"resident": resident, "start": start, "emergency": kind}
    if kind == "fall":  # A trial ends soon after the impact, so stillness is put around it.
        accel, rate_hz, impact_t = load(path := next(files[kind]))
        before, after = (
            at + rng.normal(0, 0.004, (round(seconds * rate_hz), 3))
            for at, seconds in ((accel[0], 20), (accel[-1], 60))
        )
        signals = [testing.frame("accel", np.vstack([before, accel, after]), rate_hz)]
        real = {"name": path.stem, "real_s": len(accel) / rate_hz, "onset_s": 20 + impact_t}
        return Stretch(signals=signals, **real, **stretch)
    if kind == "arrest":
        signals = frames(path := next(files[kind]), "ecg", "ppg")
        real = {"name": path.stem, "real_s": signals[0].times()[-1], "onset_s": 110}
        return Stretch(signals=signals, **real, **stretch)
    signal, values = {
        "slow pulse": ("hr", 28 + rng.integers(-1, 2, 120)),
        "call": ("help", [1]),
        "flat battery": ("battery", np.linspace(10, 8, 5)),
        "dead band": ("", []),
    }[kind]
    signals = [testing.frame(signal, np.asarray(values, float), 1.0)] if signal else []
    return Stretch(signals=signals, **stretch)


class Home:
    """The residents' days, planned beforehand, and then lived on a gateway."""

    def __init__(self, residents, days, emergencies_a_day, recordings, longest_s, seed=0):
        self.rng = np.random.default_rng(seed)
        self.residents, self.days = residents, days
        self.sending = np.ones((days * DAY // SLOT_S + 1, residents), bool)
        self.stretches, self.unmarked, self.outages = [], [], []
        self.to_do = []
        self.raised = defaultdict(Counter)
        self.charges_at = [17 * HOUR + 1800 * (each % 6) for each in range(residents)]
        for day in range(days):
            for resident in range(residents):
                self._plan_day(resident, START + day * DAY)
            if day % 7 == 0:
                self.outages.append(at := START + day * DAY + 22 * HOUR)
                self._silence(slice(None), at, 1500)
            if day % 3 == 0:
                self.to_do.append((START + day * DAY + 23 * HOUR, self._restart, day % 2, 1800))
        self._plan_stretches(emergencies_a_day, recordings, longest_s)

    def _silence(self, resident, start, seconds, *, sending=False):
        first, last = (int(each - START) // SLOT_S for each in (start, start + seconds))
        self.sending[first : last + 1, resident] = sending

    def _plan_day(self, resident, midnight):
        rng = self.rng
        charges = midnight + self.charges_at[resident] + rng.uniform(0, 900)
        self._silence(resident, charges, rng.uniform(3000, 4200))
        for hour in rng.choice(16, 3, replace=False):  # Out of range.
            self._silence(resident, midnight + hour * HOUR + 600, rng.uniform(30, 400))
        if rng.random() < OUTINGS_A_WEEK / 7:
            leaves, seconds = midnight + rng.uniform(12, 14) * HOUR, rng.uniform(1, 2.5) * HOUR
            self._silence(resident, leaves, seconds)
            if rng.random() < UNMARKED:
                self.unmarked.append((wearer(resident), leaves, leaves + seconds))
            else:
                self.to_do.append((leaves - 120, self._mark_away, resident))

    def _plan_stretches(self, emergencies_a_day, recordings, longest_s):
        rng, sessions = self.rng, -(-self.days // 14)
        for number, (path, signals) in zip(
            range(recordings), everyday_recordings(longest_s), strict=False
        ):
            resident, session = divmod(number, sessions)
            start = START + 14 * session * DAY + 10 * HOUR
            stretch = Stretch(resident, start, signals, f"{path.parent.name}/{path.stem}")
            stretch.real_s = stretch.length_s
            self.stretches.append(stretch)
        falls = [it for it in records("state/weda_fall") if held_out(it) and "_F" in it.name]
        icu = sorted((DATA / "ppg/icu_alarms").glob("*_true.npz"))
        arrests = [it for it in icu if it.stem.split("_")[1] in ("asystole", "vf")]
        files = {"fall": cycle(rng.permutation(falls)), "arrest": cycle(arrests)}
        kinds = cycle([*CAUSES, "fall", "fall"])
        for day in range(self.days):
            hours = rng.choice(9, emergencies_a_day, replace=False)
            chosen = rng.choice(self.residents, emergencies_a_day, replace=False)
            for hour, resident in zip(hours.tolist(), chosen.tolist(), strict=True):
                start = START + day * DAY + hour * HOUR + 1800
                self.stretches.append(it := emergency(next(kinds), resident, start, rng, files))
                if it.emergency in ("dead band", "arrest"):
                    self._silence(resident, start, WITHIN_S)
                if it.emergency == "flat battery":
                    self.to_do.append((start + WITHIN_S, self._charge, resident))
                if rng.random() < 0.2:  # While the wearer is being asked, or the nurse called.
                    self.to_do.append((start + it.length_s + 5, self._restart, True, 20))

    def _mark_away(self, resident):
        self.g.enter(wearer(resident), "away", why="away")

    def _charge(self, resident):
        self.g.send(band(resident), battery=100)

    def _restart(self, crash, off_s):
        (self.g.crash if crash else self.g.restart)(off_s)
        self.raised["restarts"]["crash" if crash else "in order"] += 1

    def live(self, folder):
        targets = {"nurse": ["notify"], "manager": ["notify"]}
        with testing.Gateway(folder, CONFIG, targets=targets, start_at=START) as self.g:
            for resident, at in enumerate(self.charges_at):
                self.g.enroll(f"Resident {resident}", band(resident))
                start, end = (time.strftime("%H:%M", time.gmtime(t)) for t in (at, at + 5400))
                self.g.enter(wearer(resident), "away_hours", why="charging", start=start, end=end)
            self._pass_the_days()

    def _pass_the_days(self):
        g, slot, playing = self.g, -1, []
        arriving = defaultdict(list)
        waiting = sorted(self.stretches, key=lambda each: -each.start)
        self.to_do.sort(key=lambda each: -each[0])
        while (now := round(g.now)) < START + self.days * DAY:
            while waiting and waiting[-1].start <= now:
                playing.append(waiting.pop())
                for at, frame in playing[-1].arrivals(self.rng):
                    arriving[at].append(frame)
            for over in [it for it in playing if now > it.start + it.length_s + 90]:
                playing.remove(over)
                # Else its detectors would go on stepping in silence, at great cost.
                g.on_engine(lambda engine, it=over: engine.wearers.interrupt(wearer(it.resident)))
            for at in sorted(at for at in arriving if at <= now):
                for frame in arriving.pop(at, ()):
                    g.feed(frame)
            if slot != (slot := (now - START) // SLOT_S):
                g.run(self._stand_in(slot, {each.resident for each in playing}))
            step_s = 1 if playing else SLOT_S - (now - START) % SLOT_S
            g.clock.step_s = step_s = min(step_s, waiting[-1].start - now if waiting else step_s)
            self._follow(g.advance(step_s))
            while self.to_do and self.to_do[-1][0] <= g.now:
                _, act, *arguments = self.to_do.pop()
                act(*arguments)

    async def _stand_in(self, slot, playing):
        now, noise = self.g.now, self.rng.normal(0, 2, self.residents).round(1).tolist()
        readings = [
            Reading(
                wearer=band(it), kind="heart_rate", value=70 + noise[it], t=now, expires=now + 90
            )
            for it in np.flatnonzero(self.sending[slot]).tolist()
            if it not in playing
        ]
        self.g.core.host.post(lambda engine: engine.feed_readings(readings))

    def _follow(self, decisions):
        """Count what was raised and who was told. The nurse answers when she is called."""
        g = self.g
        for each in decisions:
            if each.category in ("alarm", "warning"):
                cause = each.params["alarm"]["cause"].split()[0]
                self.raised[self._occasion(each)][f"{cause} {each.category}"] += 1
        called = [each for each in g.acts if each.params["alarm"]["state"] == "raised"]
        for each in called:
            cause = each.params["alarm"]["cause"].split()[0]
            if (it := self._stretch_of(each)) and it.emergency:
                it.also.add(cause)
                if cause == CAUSES[it.emergency] and it.reached_s is None:
                    it.reached_s = g.now - it.start - it.onset_s
        for kept in (g.readings, g.published, g.acts):
            kept.clear()
        for answer in ("acknowledge", "close") if called else ():
            for alarm in g.alarms():
                if answer in alarm.commands and alarm.severity != "warning":
                    g.answer(answer, alarm)

    def _stretch_of(self, decision):
        for each in self.stretches:
            span_s = WITHIN_S if each.emergency else each.length_s + 90
            if decision.wearer == wearer(each.resident) and 0 <= decision.t - each.start <= span_s:
                return each
        return None

    def _occasion(self, decision):
        if stretch := self._stretch_of(decision):
            if not stretch.emergency:
                print(
                    f"  in {stretch.name} at {decision.t - stretch.start:.0f} s: {decision.summary}"
                )
            return "emergencies" if stretch.emergency else "everyday recordings"
        if any(decision.wearer == id and a <= decision.t <= b for id, a, b in self.unmarked):
            return "outings that no one marked"
        if any(0 <= decision.t - at <= 1500 for at in self.outages):
            return "outages"
        return "the rest"

    def report(self):
        weeks = self.residents * self.days / 7
        everyday = [each for each in self.stretches if not each.emergency]
        for kind in CAUSES:
            these = [each for each in self.stretches if each.emergency == kind]
            delays = [each.reached_s for each in these if each.reached_s is not None]
            missed = {it.name or kind: sorted(it.also) for it in these if it.reached_s is None}
            print(
                f"{kind}: {len(delays)} of {len(these)} reached a contact, after a median of",
                f"{np.median(delays or [np.nan]):.0f} s, at most {max(delays, default=0):.0f} s;",
                f"missed, with what else called: {missed}" if missed else "none missed",
            )
        real_h = sum(each.real_s for each in everyday) / HOUR
        acute_h = sum(each.real_s for each in self.stretches) / HOUR - real_h
        print(
            f"real samples through the detectors: {real_h:.1f} h of {len(everyday)} everyday",
            f"recordings and {acute_h:.2f} h of emergencies, in {weeks * 168:.0f} resident-hours",
            f"({(real_h + acute_h) / weeks / 168:.3%})",
        )
        counts = self.raised["everyday recordings"]
        false = sum(count for name, count in counts.items() if name.endswith("alarm"))
        at_most = chi2.ppf(0.95, 2 * false + 2) / 2
        print(
            f"false alarms in those {real_h:.1f} h: {false}, or {168 * false / real_h:.1f} a",
            f"resident and week (95%: under {168 * at_most / real_h:.0f}); {dict(counts)}",
        )
        for occasion in ("outings that no one marked", "outages", "the rest"):
            rates = (f"{it} {n} ({n / weeks:.3f})" for it, n in self.raised[occasion].items())
            print(f"{occasion} (a resident and week):", ", ".join(rates) or "nothing")
        print(f"raised in emergencies: {dict(self.raised['emergencies'])}")
        print(
            f"{len(self.unmarked)} unmarked outings, {len(self.outages)} outages; restarts:",
            dict(self.raised["restarts"]),
        )


def main(words=()):
    parser = argparse.ArgumentParser()
    parser.add_argument("--days", type=int, default=30)
    options = parser.parse_args(words)
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    home = Home(30, options.days, 3, recordings=2 * options.days, longest_s=HOUR)
    with tempfile.TemporaryDirectory() as folder:
        home.live(Path(folder))
    home.report()
    print(f"{time.process_time():.0f} s of CPU")


if __name__ == "__main__":
    main(None)
