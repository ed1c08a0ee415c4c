"""Checks a rule that a user wrote against what the installed plugins give and can do."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol, runtime_checkable

from vitalgate.api import Actuator, Kind
from vitalgate.config.settings import NEEDS_ASSURANCE
from vitalgate.engine.detect.plan import suggest


@runtime_checkable
class UsersRule(Protocol):
    """A policy made from the config. Any other may read a kind that no one gives."""

    table: str
    dry_run: bool
    reads: Sequence[str]
    commands: Sequence[tuple[str, str]]

    def misfits(self, kinds: Mapping[str, Kind]) -> Iterator[str]: ...


def mistakes_in(
    rule: UsersRule, kinds: Mapping[str, Kind], actuators: Sequence[Actuator]
) -> Iterator[str]:
    for action, target in rule.commands:
        able = {
            each for actuator in actuators if actuator.target == target for each in actuator.actions
        }
        if action in NEEDS_ASSURANCE:
            yield f"only a policy that checks who is asking may {action}"
        elif not able:
            yield f"no target {target!r}; {suggest(target, {each.target for each in actuators})}"
        elif action not in able:
            yield f"{target!r} cannot {action}; {suggest(action, able - {*NEEDS_ASSURANCE})}"
    public = {name: kind for name, kind in kinds.items() if not kind.internal}
    unknown = [name for name in rule.reads if name not in public]
    yield from (f"no plugin gives the kind {name!r}; {suggest(name, public)}" for name in unknown)
    if not unknown:
        yield from rule.misfits(public)
