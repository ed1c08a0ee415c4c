"""What the people in a room would want of its thermostat, lights and player."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import time
from statistics import fmean

from vitalgate.api import Reason
from vitalgate_plugins.policies.comfort.appliances import Order, Sort, Wish
from vitalgate_plugins.policies.comfort.occupants import Occupant, Visit
from vitalgate_plugins.policies.comfort.settings import Room
from vitalgate_plugins.policies.hours import within

WARM_UP_S = 120.0  # After a start, detectors need this long to find everyone.
_STEP_C = 0.5
_USUAL_VOLUME = 30.0
_SETTLE: Mapping[str, Callable[[Sequence[float]], float]] = {
    "mean": fmean,
    "lowest": min,
    "highest": max,
    "first": lambda wishes: wishes[0],
}


@dataclass(frozen=True)
class Moment:
    """The time, and everyone whom comfort knows of."""

    steady: float
    clock: time
    quiet: bool
    watched_s: float
    """How long the gateway has been running."""
    occupants: Sequence[Occupant]


class RoomWishes:
    """One room's wish for each sort of device. It is None where there is nothing to ask for."""

    def __init__(self, name: str, room: Room) -> None:
        self._name, self._room = name, room
        self._here = f"in {room.room}" if room.room else "home"

    def of(self, sort: Sort, at: Moment) -> Wish | None:
        return {"thermostat": self._heat, "light": self._light, "player": self._media}[sort](at)

    def _heat(self, at: Moment) -> Wish | None:
        room = self._room
        present = self._present(at, room.away_after_s, lambda v: max(v.here_at, v.coming_at))
        if present is None:
            return None
        reasons: list[Reason] = []
        # Someone who has stated no preference does not dilute that of someone who has.
        voters = [who for who in present if self._likes_c(who) is not None] or present
        wishes_c = [self._wish_c(who, at, reasons) for who in voters]
        settled_c = round(self._settle(wishes_c or [room.away_c], reasons) / _STEP_C) * _STEP_C
        celsius = min(max(settled_c, room.min_c), room.max_c)
        if not present:
            reasons.append(Reason(f"no one {self._here} for {room.away_after_s:g} s", True))
        if celsius != settled_c:
            reasons.append(Reason(f"kept within {room.min_c:g} to {room.max_c:g} °C"))
        order = Order("set_temperature", {"celsius": celsius})
        return Wish(order, f"Set {self._name} to {celsius:g} °C", reasons, _names(present))

    def _light(self, at: Moment) -> Wish | None:
        room, off = self._room, (Order("turn_off"), f"Turn off the light in {self._name}")
        present = self._present(at, room.empty_after_s, lambda v: max(v.here_at, v.welcome_at))
        if not present or any(who.sleep != "awake" for who in present):
            return self._rest(*off, present)
        if room.light_hours and not within(room.light_hours, at.clock):
            return Wish(*off, [Reason("it is outside light_hours", True)], _names(present))
        reasons, levels = [], []
        for who in present:
            liked = room.prefer_brightness.get(who.name, room.default_brightness)
            levels.append(who.preferences.get("brightness", liked))
            reasons.append(Reason(f"{self._whereabouts(who)} and likes {levels[-1]:g}%", True))
        level: float = round(self._settle(levels, reasons))
        if at.quiet and level > room.night_brightness:
            level = room.night_brightness
            reasons.append(Reason(f"at most {level:g}% in the quiet hours"))
        on = Order("turn_on", {"brightness": level}), f"Light {self._name} at {level:g}%"
        return Wish(*(on if level else off), reasons, _names(present))

    def _media(self, at: Moment) -> Wish | None:
        room, pause = self._room, (Order("pause"), f"Pause the player in {self._name}")
        present = self._present(at, room.empty_after_s, lambda v: v.here_at)
        if not present or any(who.sleep != "awake" for who in present):
            return self._rest(*pause, present)
        exercising = _names([who for who in present if who.has_exercised(at.steady)])
        chosen = [
            (name, music[name], why)
            for names, music, why in (
                (exercising, room.exercise_music, "has been exercising"),
                (_names(present), room.music, f"is {self._here}"),
            )
            for name in names
            if name in music
        ]
        if at.quiet or not chosen:
            return None
        volumes = {
            who.name: who.preferences.get("volume", room.prefer_volume.get(who.name))
            for who in present
        }
        stated = {name: volume for name, volume in volumes.items() if volume is not None}
        volume = min(min(stated.values(), default=_USUAL_VOLUME), room.max_volume)
        reasons = [Reason(f"{name} likes volume {each:g}%", True) for name, each in stated.items()]
        if not volume:
            return Wish(*pause, [*reasons, Reason("the quietest wish wins", True)], _names(present))
        name, media, why = chosen[0]
        reasons.insert(0, Reason(f"{name} {why}", True))
        order = Order("play", {"media": media, "volume": volume})
        return Wish(order, f"Play {name}'s music in {self._name}", reasons, _names(present))

    def _present(
        self, at: Moment, span_s: float, last: Callable[[Visit], float]
    ) -> list[Occupant] | None:
        """In order of precedence. None if it is too soon after a start to say that no one is."""
        ranked = [
            (rank, who)
            for who in at.occupants
            if (visit := who.visits.get(self._name))
            and at.steady - last(visit) < span_s
            and (rank := self._room.rank(who.name)) is not None
        ]
        if not ranked and at.watched_s < WARM_UP_S:
            return None
        return [who for _, who in sorted(ranked, key=lambda each: (each[0], each[1].name))]

    def _rest(self, order: Order, summary: str, present: list[Occupant] | None) -> Wish | None:
        """For a room that is empty, or in which someone may be asleep."""
        if present is None:
            return None
        if not present:
            why = f"no one {self._here} for {self._room.empty_after_s:g} s"
            return Wish(order, summary, [Reason(why, True)])
        sleepers = [who.name for who in present if who.sleep == "asleep"]
        reasons = [Reason(f"{name} is asleep", True) for name in sleepers]
        return Wish(order, summary, reasons, _names(present)) if sleepers else None

    def _whereabouts(self, who: Occupant) -> str:
        is_on_the_way = who.visits[self._name].is_on_the_way
        return f"{who.name} is {'on the way home' if is_on_the_way else self._here}"

    def _likes_c(self, who: Occupant) -> float | None:
        return who.preferences.get("celsius", self._room.prefer_c.get(who.name))

    def _wish_c(self, who: Occupant, at: Moment, reasons: list[Reason]) -> float:
        room = self._room
        celsius = self._likes_c(who) or room.default_c
        reasons.append(Reason(f"{self._whereabouts(who)} and likes {celsius:g} °C", True))
        if room.exercise_drop_c and who.has_exercised(at.steady):  # Sweat makes the skin cold.
            text = f"{who.name} has been exercising: take off {room.exercise_drop_c:g} °C"
            reasons.append(Reason(text, True))
            return celsius - room.exercise_drop_c
        if room.asleep_drop_c and who.sleep == "asleep":
            text = f"{who.name} is asleep: take off {room.asleep_drop_c:g} °C"
            reasons.append(Reason(text, True))
            celsius -= room.asleep_drop_c
        if cold := who.visits[self._name].cold:
            reasons.append(cold)
            celsius += room.cold_boost_c
        return celsius

    def _settle(self, wishes: Sequence[float], reasons: list[Reason]) -> float:
        if len(set(wishes)) > 1:
            reasons.append(Reason(f"settled on the {self._room.settle} of their wishes"))
        return _SETTLE[self._room.settle](wishes)


def _names(occupants: Sequence[Occupant]) -> list[str]:
    return [who.name for who in occupants]
