"""Which bands are near one door, from the distances that its terminal reports."""

import math
from dataclasses import dataclass

from vitalgate.api import Reason, State, Wearer, World

_FRESH_S = 10.0
_LEAVE_MARGIN_M = 1.0  # Radio distances wobble, so leaving takes more than arriving.
_FAR_COUNTS_FOR_S = 120.0
_APPROACH_LASTS_S = 30.0


@dataclass
class Band:
    """Where one band was last heard from one door."""

    distance_m: float = math.inf
    at: float = -math.inf
    near: bool = False
    approached_at: float | None = None
    """When it came from afar, until that approach has opened the door."""
    refused: bool = False


class Proximity:
    """One door's bands."""

    def __init__(self, door: str, within_m: float) -> None:
        self._within_m = within_m
        self._band = State(f"near {door}", Band, saved=False)

    def report(self, world: World, wearer: Wearer, distance_m: float) -> Band | None:
        """Note a distance. Returns the band if it is in the course of approaching.

        A band that is first heard close by has not approached: its wearer may be asleep there.
        """
        band, now = world.state(self._band, wearer), world.steady
        if now - band.at >= _FAR_COUNTS_FOR_S:
            band.near, band.approached_at = distance_m <= self._within_m, None
        near = distance_m <= self._within_m + _LEAVE_MARGIN_M * band.near
        if near != band.near:
            band.approached_at, band.refused = now if near else None, False
        band.distance_m, band.at, band.near = distance_m, now, near
        approaching = (
            band.approached_at is not None and now - band.approached_at < _APPROACH_LASTS_S
        )
        return band if approaching else None

    def nearest_first(self, world: World) -> list[str]:
        bands = sorted(world.states(self._band), key=lambda pair: pair[1].distance_m)
        return [wearer.id for wearer, _ in bands if self.reason(world, wearer).passed]

    def reason(self, world: World, wearer: Wearer | None) -> Reason:
        band = world.state(self._band, wearer) if wearer else Band()
        if world.steady - band.at > _FRESH_S:
            return Reason("the band has not been heard near the door", False)
        return Reason(f"{band.distance_m:.1f} m from the door, needs {self._within_m:g}", band.near)
