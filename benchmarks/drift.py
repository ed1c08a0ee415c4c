"""How often the daily warning comes to people who go about their lives, and what it would notice.

    python -m benchmarks.drift DAILY.csv [--tuning]

The file is LifeSnaps' `daily_fitbit_sema_df_unprocessed.csv`. The figures are Fitbit's own, so this
measures the comparison, and not how the gateway gathers a day. People are split by their order.
"""

import argparse
import csv
from collections import Counter, defaultdict
from datetime import date
from pathlib import Path

import numpy as np

from vitalgate_plugins.policies.care.drift import drifts

COLUMNS = {
    "night_pulse": ("nremhr", 1),
    "breathing": ("full_sleep_breathing_rate", 1),
    "steps": ("steps", 1),
    "sleep": ("minutesAsleep", 1 / 60),
}
CHANGES = {"night_pulse": (1, 12), "breathing": (1, 4), "steps": (0.2, 0), "sleep": (1, -3)}
"""A factor and a shift, which last three days."""
ZONES = ("minutes_below_default_zone_1", *(f"minutes_in_default_zone_{n}" for n in (1, 2, 3)))
WORN_MIN = 612  # As many as the gateway asks for, though here at any hour.


def read(path: Path) -> list[dict[int, dict[str, float]]]:
    people = defaultdict(dict)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            day = {name: float(row[it] or 0) * scale for name, (it, scale) in COLUMNS.items()}
            if sum(float(row[zone] or 0) for zone in ZONES) < WORN_MIN:
                del day["steps"]
            if day := {name: value for name, value in day.items() if value}:
                people[row["id"]][date.fromisoformat(row["date"]).toordinal()] = day
    return [people[id] for id in sorted(people)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("daily", type=Path)
    parser.add_argument("--tuning", action="store_true", help="report the tuning part")
    options = parser.parse_args()
    people = read(options.daily)[not options.tuning :: 2]
    counts, signs, noticed = [], Counter(), defaultdict(list)
    for days in people:
        if found := [list(drifts(days, day)) for day in sorted(days)[11:]]:
            counts.append((sum(map(bool, found)), len(found)))
            signs.update(text.split()[0] for each in found for text in each)
        for name, (factor, shift) in CHANGES.items():
            known = {day: it[name] for day, it in days.items() if name in it}
            for first in sorted(known)[10::3]:
                if all(day in known for day in range(first, first + 3)):
                    ill = {
                        day: {name: factor * value + shift if day >= first else value}
                        for day, value in known.items()
                    }
                    noticed[name].append(any(any(drifts(ill, first + n)) for n in (1, 2)))
    warnings, judged = np.transpose(counts)
    print(
        f"{len(counts)} people, {judged.sum()} days: {warnings.sum()} warnings,"
        f" {7 * warnings.sum() / judged.sum():.2f} a week, at most"
        f" {(7 * warnings / judged)[judged >= 28].max():.2f} for one person; {dict(signs)}"
    )
    for name, each in noticed.items():
        print(f"simulated change of {name} {CHANGES[name]}: {np.mean(each):.0%} of {len(each)}")


if __name__ == "__main__":
    main()
