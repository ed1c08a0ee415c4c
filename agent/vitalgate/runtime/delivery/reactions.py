"""The config's `[[reactions]]`: a buzzer, a light or a message when something is decided."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from vitalgate.api import Decision, Outcome, Reason
from vitalgate.config.plugins import REACTION, SILENT_ALARM
from vitalgate.config.settings import Reaction

_ONE_ATTEMPT_S = 10.0
_MESSAGES = ("notify", "send")
_MESSAGE_RETRY_S = 3600.0


def reactions_to(
    cause: Decision, outcome: Outcome | None, rules: Sequence[Reaction], now: float
) -> Iterator[Decision]:
    """To a decision as it is made, or else to its outcome. A reaction never sets off another."""
    if cause.policy == REACTION or (cause.policy == SILENT_ALARM and cause.target):
        return
    for number, rule in enumerate(rules, 1):
        # An acknowledgement is worth a message, but must not set the siren off again.
        unasked = rule.action is None and (cause.category != "answer" or rule.do in _MESSAGES)
        about = rule.policy == cause.policy and (unasked or rule.action == cause.action)
        moment = outcome.state in rule.outcome if outcome else not rule.outcome
        if about and moment and rule.granted == cause.granted:
            yield _reaction(number, rule, cause, outcome, now)


def cause_of(decision: Decision) -> str:
    """The policy that a decision comes from in the end."""
    policy = decision.params["event"]["policy"] if decision.policy == REACTION else decision.policy
    return str(policy)


def _reaction(
    number: int, rule: Reaction, cause: Decision, outcome: Outcome | None, now: float
) -> Decision:
    event: dict[str, Any] = msgspec.to_builtins(cause)
    event |= {"granted": cause.granted, "outcome": msgspec.to_builtins(outcome)}
    what = f"{cause.summary}: {outcome.state}" if outcome else cause.summary
    retry_s = rule.retry_s
    if retry_s is None:
        retry_s = max(cause.valid_s * cause.durable, _MESSAGE_RETRY_S * (rule.do in _MESSAGES))
    return Decision(
        policy=SILENT_ALARM if cause.policy == SILENT_ALARM else REACTION,
        audience=cause.audience,  # What is hidden of an alarm stays hidden of its consequences.
        category="routine" if cause.category == "routine" else "follow_up",
        wearing=cause.wearing,
        t=now,
        action=rule.do,
        target=rule.target,
        wearer=cause.wearer,
        summary=f"{what} ({rule.do.replace('_', ' ')} {rule.target})",
        reasons=[Reason(f"reaction {number} of the config follows {cause.policy}", True)],
        params={**rule.params, "event": event},
        valid_s=retry_s or _ONE_ATTEMPT_S,
        durable=retry_s > 0,
        standing=rule.do == "turn_on" and rule.params.get("seconds") is None,
        key=f"{number}/{cause.policy}/{cause.key}" if cause.key and cause.granted else None,
    )
