"""One thermostat, light or player: when it may be told, and when a person has taken it over."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from vitalgate.api import Decision, Outcome, Reason, State, World
from vitalgate_plugins.policies.comfort.occupants import LONG_AGO
from vitalgate_plugins.values import number

Sort = Literal["thermostat", "light", "player"]
_LEVELS = ("celsius", "brightness", "volume")
_VALID_S = 15.0
_SETTLE_S = 30.0  # A lamp fades, a player buffers, and Home Assistant is only polled.
_NO_OUTCOME_S = 60.0  # Longer than an order and its actuator can take together.
_FIRST_RETRY_S, _LAST_RETRY_S = 15.0, 900.0
_MAX_UNCONFIRMED = 3
# How far a report may be from the order. Half a degree Fahrenheit is 0.28 °C.
_SLACK: Mapping[Sort, float] = {"thermostat": 0.3, "light": 3.0, "player": 3.0}
_COARSE_STEP_C = 0.5  # A thermostat that holds whole degrees rounds the order by this much.


@dataclass(frozen=True)
class Setting:
    """How a device stands: on or off, and at what level, in degrees or per cent."""

    on: bool
    level: float | None = None

    def is_near(self, other: "Setting", slack: float) -> bool:
        if self.on and other.on and self.level is not None and other.level is not None:
            return abs(self.level - other.level) <= slack
        return self.on == other.on


@dataclass(frozen=True)
class Order:
    """What a device is to be told. It names no one."""

    action: str
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def setting(self) -> Setting:
        level = next((self.params[key] for key in _LEVELS if key in self.params), None)
        return Setting(self.action not in ("turn_off", "pause"), number(level))


@dataclass(frozen=True)
class Wish:
    """The order that a room would like, why, and for whom. With no `people`, the room is empty."""

    order: Order
    summary: str
    reasons: Sequence[Reason]
    people: Sequence[str] = ()


@dataclass
class _Control:
    order: Order | None = None
    """The last that was sent, or that a manual change overruled."""
    stands: bool = False
    """That order was sent, and no one has changed the device since."""
    confirmed: bool = False
    failures: int = 0
    told_at: float = LONG_AGO
    """By `World.steady_at_least`, so that no wrong clock shortens a boiler's rest."""
    occupied: bool = False
    served: bool = False
    """Someone has been there. Until then the device is not touched."""


class Appliance:
    """A thermostat, light or player that follows wishes, and yields to changes made by hand."""

    def __init__(self, target: str, sort: Sort) -> None:
        self.target, self.sort = target, sort
        self.rest_s = self.hold_s = 0.0
        self._control = State(f"{sort} {target}", _Control)
        self._hold, self._retry = f"hold {sort} {target}", f"retry {sort} {target}"
        self._reported: Setting | None = None
        """Not saved, since it may have changed unheard."""

    def follow(self, world: World, wish: Wish | None) -> Iterator[Decision]:
        """With no wish, it is left as it is."""
        it, is_thermostat = world.state(self._control), self.sort == "thermostat"
        it.served |= bool(wish and wish.people)
        if wish is None or not it.served:
            return
        emptied, it.occupied = it.occupied and not wish.people, bool(wish.people)
        if emptied and not (is_thermostat or it.stands):
            world.timers.cancel(self._hold)
            it.order = None
        if world.timers.left(self._hold) or self._was_switched_off(it, wish):
            it.order = wish.order  # So that no light or music comes on just because a hold ran out.
        elif wish.order == it.order and (it.stands or not is_thermostat):
            if it.failures and it.stands and not world.timers.left(self._retry):
                yield self._send(world, it, wish, [Reason("the last attempt was not confirmed")])
        elif world.steady_at_least - it.told_at >= self.rest_s:
            it.failures = 0
            yield self._send(world, it, wish, [])

    def hear(self, world: World, setting: Setting) -> Iterator[Decision]:
        """The device's own report. A change that we did not order is someone's choice."""
        it, before, self._reported = world.state(self._control), self._reported, setting
        if self._is_obeyed(it, setting):
            it.failures = 0
        elif self._is_on_its_way(world, it, setting, before):
            return
        elif self.hold_s and (setting != before if before else it.confirmed):
            it.stands = it.confirmed = False
            world.timers.start(self._hold, self.hold_s)
            yield Decision(
                action="yield",
                summary=f"Leave {self.target} alone for {self.hold_s / 60:.3g} min",
                reasons=[Reason(f"someone else set it to {self._in_words(setting)}", True)],
                params={"device": self.target, "sort": self.sort},
            )

    def learn(self, world: World, decision: Decision, outcome: Outcome) -> None:
        """What came of an order. One that a newer order or a person has overtaken is ignored."""
        it, sent = world.state(self._control), Order(decision.action, dict(decision.params))
        if not (it.stands and it.order and sent.setting == it.order.setting):
            return
        it.confirmed = outcome.ok
        hopeless = outcome.state == "dry_run" or (outcome.state == "failed" and not outcome.retry)
        mute = outcome.state == "unconfirmed" and it.failures >= _MAX_UNCONFIRMED
        if outcome.ok or hopeless or mute:
            it.failures = 0
        else:
            wait_s = min(_FIRST_RETRY_S * 2 ** min(it.failures, 10), _LAST_RETRY_S)
            world.timers.start(self._retry, wait_s - (world.steady_at_least - it.told_at))

    def _send(self, world: World, it: _Control, wish: Wish, remarks: list[Reason]) -> Decision:
        params = dict(wish.order.params)
        playing = it.order.params.get("media") if it.order and it.confirmed else None
        if playing and playing == params.get("media"):
            del params["media"]  # A change of volume must not start the music again.
        it.order, it.stands, it.confirmed = wish.order, True, False
        it.told_at = world.steady_at_least
        it.failures += 1  # It counts as one until its outcome says otherwise.
        world.timers.start(self._retry, _NO_OUTCOME_S)
        # Not durable: the gateway's own retries would go on through a manual change.
        return Decision(
            action=wish.order.action,
            target=self.target,
            summary=wish.summary,
            reasons=[*wish.reasons, *remarks],
            params={**params, "people": list(wish.people)},
            valid_s=_VALID_S,
            standing=wish.order.setting.on,
        )

    def _was_switched_off(self, it: _Control, wish: Wish) -> bool:
        """A new level is no reason to turn on what someone turned off."""
        is_off = not (it.stands or (self._reported and self._reported.on))
        stays_on = it.order is not None and it.order.setting.on and wish.order.setting.on
        return self.sort != "thermostat" and is_off and stays_on

    def _is_obeyed(self, it: _Control, setting: Setting, more_slack: float = 0.0) -> bool:
        slack = max(_SLACK[self.sort], more_slack)
        return it.stands and it.order is not None and setting.is_near(it.order.setting, slack)

    def _is_on_its_way(
        self, world: World, it: _Control, setting: Setting, before: Setting | None
    ) -> bool:
        """Whether the device is still fading to our order, or has rounded it."""
        if before and self._is_obeyed(it, before):  # It had obeyed, so this is something new.
            return False
        settling = world.steady_at_least - it.told_at < _SETTLE_S
        if self.sort == "thermostat":
            return (settling or before is None) and self._is_obeyed(it, setting, _COARSE_STEP_C)
        return settling and self._is_obeyed(it, setting, math.inf)

    def _in_words(self, setting: Setting) -> str:
        if not setting.on or setting.level is None:
            return "on" if setting.on else "off"
        return f"{setting.level:.1f} °C" if self.sort == "thermostat" else f"{setting.level:.0f}%"
