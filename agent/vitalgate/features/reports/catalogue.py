"""Which kinds come first, and how a day of one is told. Any other kind is charted after them."""

from collections.abc import Mapping
from dataclasses import replace

from vitalgate.api import Kind

LEFT_OUT = "steps_left_out_today"
"""It stands beside the steps, but only where there were any."""
# The first key of each is also its colour.
SECTIONS = {
    ("activity", "Activity"): (
        *("steps_today", "steps", LEFT_OUT),
        *("activity", "active_min_today", "outdoors"),
    ),
    ("sleep", "Sleep"): ("asleep", "sleep_stage", "sleep_score", "apnoea_per_h"),
    ("heart", "Heart and breathing"): (
        *("heart_rate", "resting_heart_rate", "respiration_rate", "spo2"),
        *("sbp", "dbp", "body_temp", "glucose"),
    ),
    ("mind", "Stress and readiness"): ("stress", "readiness", "drowsiness"),
}
HEADLINES = ("steps_today", "steps", "asleep", "outdoors", "resting_heart_rate", "heart_rate")
TRENDS = (
    *("steps_today", "active_min_today", "outdoors", "asleep", "sleep_score"),
    *("resting_heart_rate", "respiration_rate", "spo2", "stress"),
)
OF_THE_BODY = ("heart_rate", "activity", "asleep", "lying", "spo2", "skin_temp")
"""While one of these is known, the wearer counts as monitored."""
OF_THE_NIGHT = ("sleep_h", "sleep_latency_min", "sleep_score", "apnoea_per_h")
"""A day's figure is as it stood before the next night began."""
DAILY = (*OF_THE_NIGHT, "active_min_today", "resting_heart_rate", "readiness")
"""Within one day, these are a figure more than a curve."""
SECRET = frozenset({"duress"})
"""Whoever forces someone may also look at their screen."""
UNCHARTED = SECRET | {"identity", "latitude", "longitude", "worn_min"}

# In the order that they stack, each with its shade.
STATES = {
    **{"deep": "deep", "light": "light", "nrem": "light", "rem": "rem"},
    **{"running": "c2", "cycling": "c3", "stairs": "c4", "walking": "main", "yes": "main"},
    **dict.fromkeys(
        ("regular", "other", "still", "awake", "wake", "unknown", "none", "no"), "rest"
    ),
}
YES_AND_NO = {
    "asleep": {"yes": "asleep", "no": "awake"},
    "outdoors": {"yes": "outdoors", "no": "indoors"},
}
_IN_A_REPORT = {
    "steps": "Steps",
    LEFT_OUT: "Steps that were not counted",
    "steps_today": "Steps",
    "active_min_today": "Active minutes",
    "activity": "Kind of activity",
    "asleep": "Time asleep",
    "spo2": "Blood oxygen",
    "stress": "Stress, 0 to 1",
    "outdoors": "Time outdoors",
}


def is_total(name: str) -> bool:
    """It counts up from midnight."""
    return name.endswith("_today") or name == "goal_percent"


def kind_of(name: str, kinds: Mapping[str, Kind]) -> Kind:
    """Its plugin may have been removed since."""
    kind = kinds.get(name) or Kind(name, label=name.replace("_", " ").capitalize())
    label = _IN_A_REPORT.get(name, kind.label).removesuffix(" today")
    return replace(kind, label=label, digits=0 if kind.unit == "min" else kind.digits)
