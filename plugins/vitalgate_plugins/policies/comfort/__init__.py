"""Thermostats, lights and media that follow the people in a room. See docs/comfort.md."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo

from vitalgate.api import (
    Config,
    Decision,
    Event,
    Policy,
    RefusedError,
    Request,
    Settled,
    Wearer,
    World,
    hookimpl,
)
from vitalgate_plugins.policies.comfort.appliances import Appliance, Setting, Sort, Wish
from vitalgate_plugins.policies.comfort.occupants import OCCUPANT, Occupant
from vitalgate_plugins.policies.comfort.rooms import WARM_UP_S, Moment, RoomWishes
from vitalgate_plugins.policies.comfort.settings import FORM, ComfortSettings, Room, read_settings
from vitalgate_plugins.policies.hours import within
from vitalgate_plugins.values import number

_ACTIONS: dict[Sort, tuple[str, ...]] = {
    "thermostat": ("set_temperature",),
    "light": ("turn_on", "turn_off"),
    "player": ("play", "pause"),
}
_SORTS = {action: sort for sort, actions in _ACTIONS.items() for action in actions}
_LIGHT_REST_S, _PLAYER_REST_S = 5.0, 30.0


def _devices(room: Room) -> Iterator[tuple[Sort, str, float]]:
    """Each with its least time between changes."""
    if room.thermostat:
        yield "thermostat", room.thermostat, room.min_interval_s
    for light in room.lights:
        yield "light", light, _LIGHT_REST_S
    if room.media_player:
        yield "player", room.media_player, _PLAYER_REST_S


def _strongest(wishes: list[Wish | None]) -> Wish | None:
    """Of several rooms that share a device, one in use wins, and then the highest."""
    stated = [each for each in wishes if each]
    if len(stated) < len(wishes) and not any(each.people for each in stated):
        return None
    return max(
        stated, key=lambda it: (bool(it.people), it.order.setting.on, it.order.setting.level or 0)
    )


class _Comfort:
    def __init__(self, settings: ComfortSettings, zone: tzinfo) -> None:
        self._settings, self._zone = settings, zone
        self._watching_since = math.inf
        self.appliances: dict[tuple[str, str], Appliance] = {}
        self._served: dict[Appliance, list[RoomWishes]] = defaultdict(list)
        for name, room in settings.rooms.items():
            for sort, target, rest_s in _devices(room):
                each = self.appliances.setdefault((sort, target), Appliance(target, sort))
                each.rest_s = max(each.rest_s, rest_s)
                each.hold_s = max(each.hold_s, room.manual_hold_s)
                self._served[each].append(RoomWishes(name, room))

    def on_reading(self, world: World, wearer: Wearer) -> None:
        if person := world.people.get(wearer.owner or ""):
            who, at, home = world.state(OCCUPANT, person), self._moment(world), self._settings.home
            if at.quiet and at.watched_s < WARM_UP_S and who.seen_at < self._watching_since:
                who.may_be_asleep()  # A power cut in the night must not light up a bedroom.
            who.see(world, wearer, home, quiet=at.quiet)
            for name, room in self._settings.rooms.items():
                who.visit(world, wearer, name, room, home)

    def on_tick(self, world: World) -> Iterator[Decision]:
        at = self._moment(world, [who for _, who in world.person_states(OCCUPANT)])
        for appliance, rooms in self._served.items():
            wishes = [room.of(appliance.sort, at) for room in rooms]
            yield from appliance.follow(world, _strongest(wishes))

    def on_request(self, world: World, request: Request) -> Iterator[Decision]:
        """A device's report of its own state."""
        sort, on, level = (request.params.get(key) for key in ("sort", "on", "level"))
        if not isinstance(on, bool) or (level is not None and number(level) is None):
            raise RefusedError("params", "a report has on, true or false, and a level or null")
        if appliance := self.appliances.get((str(sort), request.target)):
            yield from appliance.hear(world, Setting(on, level))

    def on_event(self, world: World, event: Event) -> None:
        if isinstance(event, Settled):
            key = (str(_SORTS.get(event.decision.action)), str(event.decision.target))
            if appliance := self.appliances.get(key):
                appliance.learn(world, event.decision, event.outcome)

    def _moment(self, world: World, occupants: Sequence[Occupant] = ()) -> Moment:
        self._watching_since = min(self._watching_since, world.steady)
        clock = datetime.fromtimestamp(world.now, self._zone).time()
        quiet = within(self._settings.quiet_hours, clock)
        return Moment(world.steady, clock, quiet, world.steady - self._watching_since, occupants)


@hookimpl
def vitalgate_policies(config: Config) -> list[Policy]:
    settings = read_settings(config)
    comfort = _Comfort(settings, config.time_zone)
    policy = Policy(
        name="comfort",
        reads=["live", "room", "latitude", "heart_rate"],
        commands=[
            (action, each.target)
            for each in comfort.appliances.values()
            for action in _ACTIONS[each.sort]
        ],
        on_reading=comfort.on_reading,
        on_tick=comfort.on_tick,
        on_request=comfort.on_request,
        on_event=comfort.on_event,
        forms=[FORM],
    )
    return [policy] if settings.rooms else []
