"""A simulated care-home resident's readings, as the history keeps them. They prove no accuracy."""

import math
import random
from collections.abc import Iterator

from vitalgate.api import Reading
from vitalgate.features.reports.days import Day

_STAGES = ("light", "deep", "deep", "light", "light", "rem")


def day_of(wearer: str, day: Day, *, vigour: float = 1.0, padding: int = 0) -> Iterator[Reading]:
    """Each kind once a minute, but for an hour on the charger, with `padding` further kinds."""
    rng = random.Random(f"{wearer} {day.date}")
    up, down, out = rng.gauss(6.8, 0.4), rng.gauss(22.3, 0.4), rng.uniform(10, 11)
    back, nap = out + vigour * rng.uniform(0.3, 1.2), rng.choice([0, 0, 0.7])
    resting, score = rng.gauss(61, 1.2), round(rng.gauss(76, 6))
    steps, active, drift, walking = 0, 0, 0.0, False
    for t in range(*map(int, day.span), 60):
        clock = day.clock(t)
        hour = clock.hour + clock.minute / 60
        if 18 <= hour < 19:
            continue
        asleep, outdoors = not up < hour < down or 14 < hour < 14 + nap, out < hour < back
        chance = 0.6 if outdoors or walking else 0.015 * vigour
        walking = not asleep and rng.random() < chance
        steps, active = steps + walking * rng.randrange(50, 90), active + walking
        drift = 0.95 * drift + rng.gauss(0, 0.7)
        values = {
            "heart_rate": round(resting + drift + (-2 if asleep else 11) + 19 * walking, 1),
            "respiration_rate": round(rng.gauss(13.5 if asleep else 16, 0.5) + 4 * walking, 1),
            "spo2": round(rng.gauss(95.5 if asleep else 97, 0.4), 1),
            "skin_temp": round(33.5 + math.cos(hour / 24 * math.tau) + drift / 20, 2),
            "stress": None if walking else round(max(0, 0.35 - 0.22 * asleep + drift / 25), 2),
            "activity": "walking" if walking else "still",
            "asleep": asleep,
            "sleep_stage": _STAGES[int(hour * 4) % len(_STAGES)] if asleep else "awake",
            "outdoors": outdoors,
            "steps_today": steps,
            "active_min_today": active,
            "resting_heart_rate": round(resting),
            "sleep_score": score,
            "live": True,
        } | {f"other_{n}": round(n + drift, 2) for n in range(padding)}
        for kind, value in values.items():
            yield Reading(wearer=wearer, kind=kind, value=value, t=t + 0.25, expires=t)
