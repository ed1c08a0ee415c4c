"""Calls policies on readings, ticks and requests, and checks what they decide."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import msgspec

from vitalgate.api import (
    Alert,
    Command,
    Decision,
    Outcome,
    Policy,
    RefusedError,
    Request,
    Wearer,
    World,
)
from vitalgate.engine.detect.plan import suggest
from vitalgate.engine.quarantine import Quarantine
from vitalgate.engine.wearers import Wearers

T = TypeVar("T")
MAX_REQUEST_AGE_S = 10.0


class Decider:
    def __init__(
        self, policies: Sequence[Policy], wearers: Wearers, quarantine: Quarantine
    ) -> None:
        self._policies = {policy.name: policy for policy in policies}
        self._wearers = wearers
        self._quarantine = quarantine
        self.not_before: float | None = None

    def on_readings(self, news: Collection[tuple[Wearer, set[str]]], now: float) -> list[Decision]:
        """`news` is each wearer with the kinds that they have new readings of."""
        decisions: list[Decision] = []
        for policy in self._policies.values():
            wearers = [wearer for wearer, kinds in news if not kinds.isdisjoint(policy.reads)]
            if policy.on_reading and wearers:
                world = self._world(now)
                asks = [partial(policy.on_reading, world, wearer) for wearer in wearers]
                decisions += self._ask(policy, now, *asks)
        return decisions

    def on_tick(self, now: float) -> list[Decision]:
        world = self._world(now)
        return [
            decision
            for policy in self._policies.values()
            if policy.on_tick
            for decision in self._ask(policy, now, partial(policy.on_tick, world))
        ]

    def on_outcomes(self, outcomes: Iterable[tuple[Decision, Outcome]], now: float) -> None:
        """Even a quarantined policy is told, so that its memory is whole when it returns."""
        for decision, outcome in outcomes:
            if (policy := self._policies.get(decision.policy)) and policy.on_outcome:
                self._quarantine.call(
                    policy.name, now, partial(policy.on_outcome, decision, outcome)
                )

    def on_clock_step(self, step_s: float, now: float) -> None:
        for policy in self._policies.values():
            if policy.on_clock_step:
                self._quarantine.call(policy.name, now, partial(policy.on_clock_step, step_s))

    def check_request(self, request: Request, now: float) -> Policy:
        """The policy that can weigh a request, or `RefusedError`."""
        policy = self._policies.get(request.policy)
        if policy is None or policy.on_request is None:
            takers = [name for name, each in self._policies.items() if each.on_request]
            name = request.policy[:64]
            raise RefusedError("policy", f"no policy {name!r}; {suggest(name, takers)}")
        if not abs(now - request.t) <= MAX_REQUEST_AGE_S:
            raise RefusedError("stale", f"t is more than {MAX_REQUEST_AGE_S:.0f} s from now")
        self._check_not_held(policy, now)
        return policy

    def on_request(self, request: Request, now: float) -> list[Decision]:
        policy = self.check_request(request, now)
        assert policy.on_request is not None
        answers = self._answer(policy, now, partial(policy.on_request, self._world(now), request))
        return [replace(answer, request=request.id) for answer in answers]

    def on_command(self, name: str, command: Command, now: float) -> list[Decision]:
        """What a policy makes of a command, or `RefusedError`."""
        policy = self._policies.get(name)
        if policy is None or policy.on_command is None:
            takers = [name for name, each in self._policies.items() if each.on_command]
            raise RefusedError("policy", f"no policy {name[:64]!r}; {suggest(name[:64], takers)}")
        return self._answer(policy, now, partial(policy.on_command, self._world(now), command))

    def alerts(self, now: float) -> list[tuple[str, Alert]]:
        """Each with the name of its policy."""
        return [
            (policy.name, alert)
            for policy in self._policies.values()
            if policy.alerts
            for alert in self._look(policy, now, policy.alerts)
        ]

    def views(self, now: float) -> dict[str, list[Mapping[str, Any]]]:
        return {
            policy.name: self._look(policy, now, policy.view)
            for policy in self._policies.values()
            if policy.view
        }

    def _look(self, policy: Policy, now: float, show: Callable[[World], Iterable[T]]) -> list[T]:
        def work() -> list[T]:
            rows = list(show(self._world(now)))
            msgspec.json.encode(rows)  # One plugin's bad row must not end the stream for all.
            return rows

        held = self._quarantine.holds(policy.name, None, now)
        return [] if held else self._quarantine.call(policy.name, now, work) or []

    def _answer(
        self, policy: Policy, now: float, answer: Callable[[], Iterable[Decision]]
    ) -> list[Decision]:
        refusals = []

        def decide() -> list[Decision]:
            try:
                return list(answer())
            except RefusedError as error:  # The sender's fault, not the plugin's.
                refusals.append(error)
                return []

        decisions = self._ask(policy, now, decide)
        if refusals:
            raise refusals[0]
        self._check_not_held(policy, now)
        return decisions

    def _check_not_held(self, policy: Policy, now: float) -> None:
        if self._quarantine.holds(policy.name, None, now):
            raise RefusedError("unavailable", f"the policy {policy.name!r} is quarantined")

    def _world(self, now: float) -> World:
        return World(now, self._wearers.views, self._wearers.roster.people, self.not_before)

    def _ask(
        self, policy: Policy, now: float, *asks: Callable[[], Iterable[Decision]]
    ) -> list[Decision]:
        if self._quarantine.holds(policy.name, None, now):
            return []
        decided: list[Decision] = []

        def work() -> None:
            for ask in asks:  # A failure on one wearer takes back nothing decided for another.
                decided.extend([_stamp(policy, decision, now) for decision in ask()])

        self._quarantine.call(policy.name, now, work)
        return decided.copy()  # A hung thread may go on adding to it.


def _stamp(policy: Policy, decision: Decision, now: float) -> Decision:
    if not decision.reasons:
        raise ValueError("a decision needs at least one reason")
    command = (decision.action, decision.target)
    if decision.granted and decision.target is not None and command not in policy.commands:
        raise ValueError(f"{command} is not among the commands that {policy.name} declares")
    stamped = replace(decision, policy=policy.name, t=float(now), reasons=tuple(decision.reasons))
    msgspec.json.encode(stamped)  # What cannot be journalled fails here, as the plugin's fault.
    return stamped
