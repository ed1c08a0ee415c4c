"""What comfort knows of one person: where they are and have been, and how they are."""

import math
from dataclasses import dataclass, field
from statistics import median
from typing import Literal

from vitalgate.api import Reason, State, Wearer, World
from vitalgate_plugins.policies.comfort.settings import FORM, Place, Room
from vitalgate_plugins.values import distance_m, number

LONG_AGO = -1e12  # Finite, so that a person's export is valid JSON.

_ASLEEP_AFTER_S = 300.0
_AWAKE_AFTER_S = 600.0
_EXERCISE_AFTER_S = 60.0
_EXERCISE_LASTS_S = 900.0  # The body goes on shedding heat.
_EXERCISE_METS = 5.0  # Above a brisk walk.
_EXERCISE = ("running", "cycling")
_ON_FOOT = ("walking", "running", "stairs")
_WARM_AGAIN_C = 1.0  # Skin must recover by this much, so that the setpoint does not hunt.

_MIN_FIX_CONFIDENCE = 0.2
_FIX_EVERY_S, _JOURNEY_S = 10.0, 600.0
_CLOSED_M = 200.0  # Well beyond the wander of a phone's fix, and three minutes on foot.
_DETOUR_M = 100.0


@dataclass
class Visit:
    """When someone was last in a room, and last near enough to warm it or to light it."""

    here_at: float = LONG_AGO
    coming_at: float = LONG_AGO
    welcome_at: float = LONG_AGO
    cold: Reason | None = None

    @property
    def is_on_the_way(self) -> bool:
        return max(self.coming_at, self.welcome_at) > self.here_at


@dataclass
class Journey:
    """Someone's recent distances from home, which tell whether they are on their way there."""

    fixes: list[tuple[float, float]] = field(default_factory=list)
    is_closing: bool = False

    def add(self, steady: float, metres: float) -> None:
        if self.fixes and steady - self.fixes[-1][0] < _FIX_EVERY_S:
            return
        self.fixes = [*(it for it in self.fixes if steady - it[0] <= _JOURNEY_S), (steady, metres)]
        raw = [metres for _, metres in self.fixes]
        # Medians of three, so that one wild fix is no journey.
        track = [median(raw[end - 3 : end]) for end in range(3, len(raw) + 1)] or [metres]
        homeward = track[track.index(max(track)) :]
        closed_m, strayed_m = homeward[0] - track[-1], track[-1] - min(homeward)
        self.is_closing = closed_m >= _CLOSED_M and strayed_m <= _DETOUR_M


@dataclass
class Occupant:
    """One person, as comfort remembers them. Its times are by `World.steady`."""

    name: str = ""
    seen_at: float = LONG_AGO
    preferences: dict[str, float] = field(default_factory=dict)
    visits: dict[str, Visit] = field(default_factory=dict)
    """By the name of the room's table."""
    room: str | None = None
    last_room: str | None = None
    sleep: Literal["awake", "unsure", "asleep"] = "awake"
    slept: bool = False
    reads_asleep: bool | None = None
    reads_since: float = LONG_AGO
    effort_since: float | None = None
    exercised_at: float = LONG_AGO
    distance_m: float | None = None
    fix_t: float | None = None
    fix_proven: bool = False
    journey: Journey = field(default_factory=Journey)

    def see(self, world: World, wearer: Wearer, home: Place | None, *, quiet: bool) -> None:
        facts, room = world.facts(wearer, FORM.name), world.value(wearer, "room")
        self.name, self.seen_at = wearer.name, world.steady
        entered = facts[-1].value if facts else {}
        self.preferences = {key: value for key, value in entered.items() if value is not None}
        self.room = room.casefold() if isinstance(room, str) else None
        self._see_sleep(world, wearer, quiet)
        self._see_effort(world, wearer)
        if home:
            self._see_position(world, wearer, home)

    def visit(
        self, world: World, wearer: Wearer, name: str, room: Room, home: Place | None
    ) -> None:
        """Note it if they are in this room, or on their way to it."""
        here = self._is_in(world, wearer, room, home)
        left_m = self._left_to_come_m(room, home)
        coming, welcome = left_m <= (room.approach_m or 0), left_m <= (room.welcome_m or 0)
        if not (here or coming or welcome) or room.rank(self.name) is None:
            return
        visit = self.visits.setdefault(name, Visit())
        if here:
            was_cold = bool(visit.cold) and world.steady - visit.here_at < room.away_after_s
            visit.here_at, visit.cold = world.steady, self._cold(world, wearer, room, was_cold)
        if coming:
            visit.coming_at = world.steady
        if welcome:
            visit.welcome_at = world.steady

    def may_be_asleep(self) -> None:
        self.sleep, self.slept = "asleep" if self.sleep == "asleep" else "unsure", True

    def has_exercised(self, steady: float) -> bool:
        return steady - self.exercised_at < _EXERCISE_LASTS_S

    def _see_sleep(self, world: World, wearer: Wearer, quiet: bool) -> None:
        """Sleep is often misjudged for minutes, and a light at night is worse than none."""
        asleep = world.value(wearer, "asleep") is True
        if asleep != self.reads_asleep:
            self.reads_asleep, self.reads_since = asleep, world.steady
        held_s = world.steady - self.reads_since
        changed_room = self.room and self.last_room and self.room != self.last_room
        self.last_room = self.room or self.last_room
        if world.value(wearer, "activity") in _ON_FOOT or (changed_room and not asleep):
            self.sleep, self.slept = "awake", False
        elif asleep and held_s >= _ASLEEP_AFTER_S:
            self.sleep, self.slept = "asleep", True
        elif asleep:
            self.sleep = "asleep" if self.sleep == "asleep" else "unsure"
        elif not self.slept or (held_s >= _AWAKE_AFTER_S and not quiet):
            self.sleep, self.slept = "awake", False

    def _see_effort(self, world: World, wearer: Wearer) -> None:
        mets = number(world.value(wearer, "mets")) or 0
        if mets < _EXERCISE_METS and world.value(wearer, "activity") not in _EXERCISE:
            self.effort_since = None
        elif self.effort_since is None:
            self.effort_since = world.steady
        elif world.steady - self.effort_since >= _EXERCISE_AFTER_S:
            self.exercised_at = world.steady

    def _see_position(self, world: World, wearer: Wearer, home: Place) -> None:
        fix, longitude = world.latest(wearer, "latitude"), number(world.value(wearer, "longitude"))
        latitude = number(fix.value) if fix and fix.confidence >= _MIN_FIX_CONFIDENCE else None
        if fix is None or latitude is None or longitude is None:
            self.distance_m = None
            return
        self.distance_m = distance_m((home.latitude, home.longitude), (latitude, longitude))
        if fix.t != self.fix_t:
            self.journey.add(world.steady, self.distance_m)
        self.fix_t, self.fix_proven = fix.t, fix.proven

    def _is_in(self, world: World, wearer: Wearer, room: Room, home: Place | None) -> bool:
        place = room.room.casefold() if room.room else None
        if place and self.room != place:
            return False
        unsigned = room.allow_unsigned
        live = world.latest(wearer if unsigned else wearer.as_proven, "live")
        is_out = home and (self.distance_m or 0) > home.radius_m and not place
        if live is None and not place:  # A strap or a phone, which has no pulse wave.
            is_about = self.distance_m is not None or bool(world.value(wearer, "heart_rate"))
            return unsigned and is_about and not is_out
        if live is None or live.value is None:
            return bool(place) and unsigned
        # A band on a table is in a room, and has cold "skin" too.
        return bool(live.value) and (live.proven or unsigned) and not is_out

    def _left_to_come_m(self, room: Room, home: Place | None) -> float:
        believed = self.fix_proven or room.allow_unsigned
        if believed and home and self.distance_m and self.journey.is_closing:
            return self.distance_m if self.distance_m > home.radius_m else math.inf
        return math.inf

    def _cold(self, world: World, wearer: Wearer, room: Room, was_cold: bool) -> Reason | None:
        skin = world.latest(wearer, "skin_temp")
        skin_c = number(skin.value) if skin else None
        if skin_c is None or skin_c >= room.cold_skin_c + _WARM_AGAIN_C * was_cold:
            return None
        text = f"{self.name}'s skin is cold at {skin_c:.1f} °C: add {room.cold_boost_c:g} °C"
        return Reason(text, True, skin)


OCCUPANT = State("occupant", Occupant, drifts=True)
