"""What the vehicle says: to the journal, the log, the dispatchers, the limiter and the buzzer."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from vitalgate.api import Alarm, Category, Decision, Reason, World
from vitalgate_plugins.policies.vehicle.driver import Alertness, Driver, Rung
from vitalgate_plugins.policies.vehicle.log import Log, duration
from vitalgate_plugins.policies.vehicle.settings import VehicleSettings

NOT_PULLED_OVER = "tell_dispatcher"
_OUT_OF_COVERAGE_S = 7 * 86_400.0
_LIMIT_VALID_S = 60.0  # Later than this it may no longer be wanted. Its withdrawal always is.
_CRITICAL = ("emergency", "crash")
_ALARMS = (*_CRITICAL, NOT_PULLED_OVER, "unchecked_start")
_CATEGORIES: dict[str, Category] = {
    **dict.fromkeys(_ALARMS, "alarm"),
    **dict.fromkeys(("warn", "pull_over", "limit_speed", "require_rest"), "warning"),
    **dict.fromkeys(("not_monitored", "speed_unknown"), "warning"),
    **dict.fromkeys(("stand_down", "lift_limit", "monitored"), "answer"),
}
_TOLD = ("limit_speed", "require_rest", "not_monitored", "monitored", "speed_unknown", "override")


class Messages:
    """Makes decisions and alarms of what happens to one driver."""

    def __init__(self, world: World, settings: VehicleSettings, driver: Driver) -> None:
        self._world, self._settings, self._driver = world, settings, driver

    def announce(
        self, action: str, text: str, *why: Reason, tell: bool = False, **params: Any
    ) -> Iterator[Decision]:
        """With `tell`, the dispatchers get it even if they are not always told of this action."""
        Log(self._world).add_event(self._driver, action, text)
        entry = self._entry(action, text, why, self._driver.state.person)
        entry = replace(entry, params={**entry.params, **params})
        yield replace(entry, valid_s=_LIMIT_VALID_S) if action == "limit_speed" else entry
        yield from self._to_dispatchers(entry) if tell or action in _TOLD else ()
        if self._settings.limiter and action == "limit_speed":  # Routine orders never go late.
            order = _message(entry, "send", self._settings.limiter)
            yield replace(order, category="routine", valid_s=_LIMIT_VALID_S)

    def raise_alarm(
        self, action: str, text: str, *why: Reason, **params: Any
    ) -> Iterator[Decision]:
        """It sounds in the office, and not in the cab, until someone acknowledges it."""
        wearer = self._driver.wearer
        Log(self._world).add_event(self._driver, action, text, urgent=True)
        # On a shared band an alarm outlives the erasure of anyone but its owner, so names no other.
        entry = self._entry(action, text, why, wearer.owner if wearer else None)
        alarm = Alarm(
            key=action,
            action=action,
            text=entry.summary,
            prefix=False,
            severity="critical" if action in _CRITICAL else "urgent",
            audience="staff",
            calls=False,  # The dispatchers are told instead, and may be contacts too.
            closes_after_s=0,
            params={**entry.params, **params},
            valid_s=_OUT_OF_COVERAGE_S,
        )
        self._world.alarms.raise_(alarm, wearer, *why, anew=True)
        entry = self._entry(action, text, why, self._driver.state.person)
        entry = replace(entry, audience="staff", params={**entry.params, **params})
        yield from self._to_dispatchers(entry)

    def escalate(self, now: Alertness) -> Iterator[Decision]:
        """What is said on the rung that the driver has just reached."""
        it, rung = self._settings, self._driver.rung

        def why(text: str, seconds: int) -> list[Reason]:
            waited = Reason(text.format(duration(seconds)), True)
            return [waited, Reason(now.text, None, now.reading)]

        if rung == Rung.BUZZER:
            return self.announce("warn", "drowsy, and warned", *why("drowsy for {}", it.hold_s))
        if rung == Rung.PULL_OVER:
            text = f"told to pull over within {duration(it.pull_over_s)}"
            reasons = why("drowsy for {} since the warning", it.warn_s)
            return self.announce("pull_over", text, *reasons)
        if rung == Rung.DISPATCHER:
            reasons = why("driven for {} since being told to pull over", it.pull_over_s)
            return self.raise_alarm(NOT_PULLED_OVER, "drowsy, and has not pulled over", *reasons)
        reasons = why("driven for a further {}", it.step_s)
        if rung == Rung.SPEED_LIMIT:
            text = f"a limit of {it.limit_kph} km/h is requested"
            return self.announce("limit_speed", text, *reasons, limit_kph=it.limit_kph)
        text = f"no restart until after {duration(it.rest_s)} of rest"
        return self.announce("require_rest", text, *reasons)

    def lift_limit(self, why: Reason) -> Iterator[Decision]:
        """The limiter's order is about no one, so that no erasure takes it out of the outbox."""
        text = "the speed limit is withdrawn"
        yield from self.announce("lift_limit", text, why)
        if limiter := self._settings.limiter:
            of_no_one = Messages(self._world, self._settings, Driver())
            yield _message(of_no_one._entry("lift_limit", text, [why], None), "send", limiter)

    def buzz(self, why: str, *, hard: bool) -> Decision:
        """One attempt, since a buzzer that sounds late only startles."""
        return Decision(
            action="sound",
            target=self._settings.buzzer,
            summary=f"{self._settings.name}: sound the buzzer",
            reasons=[Reason(why, True)],
            wearer=self._driver.id,
            params={"pattern": "fast" if hard else "double", "seconds": 3},
        )

    def _entry(self, action: str, text: str, why: Sequence[Reason], person: str | None) -> Decision:
        """It is retried, since a broker at the depot may be out of reach."""
        vehicle, wearer, urgent = self._settings.name, self._driver.id, action in _ALARMS
        return Decision(
            action=action,
            summary=f"{', '.join(filter(None, [vehicle, person or wearer]))}: {text}",
            reasons=why,
            wearer=wearer,
            params={"vehicle": vehicle, "person": person, "text": text, "urgent": urgent},
            category=_CATEGORIES.get(action, "routine"),
            valid_s=_OUT_OF_COVERAGE_S,
            durable=True,
        )

    def _to_dispatchers(self, entry: Decision) -> list[Decision]:
        return [_message(entry, each.do, each.target) for each in self._settings.dispatchers]


def _message(entry: Decision, action: str, target: str) -> Decision:
    category: Category = "routine" if entry.category == "routine" else "follow_up"
    params = {**entry.params, "about": entry.action}
    return replace(entry, action=action, target=target, params=params, category=category)
