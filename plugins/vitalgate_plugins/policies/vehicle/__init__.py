"""Escalates a drowsy driver, checks who starts, and logs trips. See docs/fleet.md."""

from collections.abc import Iterator
from functools import partial
from zoneinfo import ZoneInfo

from vitalgate.api import (
    Command,
    Config,
    Decision,
    Outcome,
    Policy,
    RefusedError,
    Request,
    VitalgateError,
    World,
    hookimpl,
)
from vitalgate_plugins.policies.vehicle import desk, memory, view, voice
from vitalgate_plugins.policies.vehicle.cab import Cab
from vitalgate_plugins.policies.vehicle.motion import Motion
from vitalgate_plugins.policies.vehicle.settings import VehicleSettings, speed_sources


class _Vehicle:
    def __init__(self, cab: Cab) -> None:
        self._cab = cab
        self._resumed = False
        self._unfinished = memory.Unfinished()

    def on_tick(self, world: World) -> Iterator[Decision]:
        if not self._resumed:
            self._resumed = True
            yield from memory.resume(self._cab, world, self._unfinished)
        yield from self._ready(world).tick(world)

    def on_request(self, world: World, request: Request) -> Iterator[Decision]:
        return desk.answer(self._ready(world), world, request)

    def on_command(self, world: World, command: Command) -> Iterator[Decision]:
        return desk.obey(self._ready(world), world, command)

    def on_outcome(self, decision: Decision, outcome: Outcome) -> None:
        if self._resumed:
            self._cab.starter.on_outcome(decision, outcome)
            return
        self._unfinished.recall(decision)
        if "ladder" in decision.params:
            self._cab.logbook.enter(decision, decision.t)

    def _ready(self, world: World) -> Cab:
        if not self._resumed:
            raise RefusedError("unavailable", "the gateway is starting; ask again in a second")
        memory.forget_erased(self._cab, world)
        return self._cab


def vehicle(settings: VehicleSettings, bus: str | None, gps: str | None, zone: ZoneInfo) -> Policy:
    cab = Cab(settings, Motion(bus, gps, settings.silence_means_off), zone)
    state = _Vehicle(cab)
    return Policy(
        name="vehicle",
        commands=voice.commands(settings),
        owns={settings.limiter: "limits the vehicle's speed"} if settings.limiter else {},
        equipment=[id for id in (bus, gps) if id],
        on_tick=state.on_tick,
        on_request=state.on_request,
        on_command=state.on_command,
        on_outcome=state.on_outcome,
        alerts=partial(view.alerts, cab),
        view=partial(view.rows, cab),
    )


@hookimpl
def vitalgate_policies(config: Config) -> list[Policy]:
    settings = config.settings("vehicle", VehicleSettings)
    if not settings.model_fields_set:
        return []
    if not settings.drivers:
        raise VitalgateError('plugins.vehicle: add drivers, such as ["*"] for anyone')
    return [vehicle(settings, *speed_sources(config, settings), config.time_zone)]
