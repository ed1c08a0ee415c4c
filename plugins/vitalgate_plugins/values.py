"""Values that any plugin or device may have given, and the arithmetic that plugins share."""

import math

DATED_FROM = 1e9
"""A time before this is seconds into a recording."""
_EARTH_RADIUS_M = 6_371_000


def number(value: object) -> float | None:
    """None unless it is a number of a believable size."""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e9:
        return value
    return None


def between(value: float, worst: float, best: float) -> float:
    """How far the value lies from `worst` to `best`, held between 0 and 1."""
    return min(max((value - worst) / (best - worst), 0.0), 1.0)


def distance_m(one: tuple[float, float], other: tuple[float, float]) -> float:
    """Between two places, each a latitude and a longitude, by the haversine."""
    here, there, east = map(math.radians, (one[0], other[0], one[1] - other[1]))
    haversine = math.sin((here - there) / 2) ** 2
    haversine += math.cos(here) * math.cos(there) * math.sin(east / 2) ** 2
    return 2 * _EARTH_RADIUS_M * math.asin(min(math.sqrt(haversine), 1))
