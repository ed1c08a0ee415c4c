"""Finds the installed plugins and collects what they bring."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from importlib.metadata import Distribution, EntryPoint, entry_points
from typing import Any

import pluggy

from vitalgate.api import (
    Actuator,
    BleProfile,
    Detector,
    FileReader,
    Form,
    Policy,
    Signal,
    Source,
    VitalgateError,
    _hooks,
)
from vitalgate.api._signals import OPTIONAL_SIGNALS
from vitalgate.config.circles import without_circles
from vitalgate.config.file import ConfigFile
from vitalgate.config.rules import UsersRule, mistakes_in
from vitalgate.config.vehicles import speed_limiter
from vitalgate.engine.detect.plan import Plan, check_name, suggest, waveforms_of

ALARM = "alarm"
"""The policy name under which the silent alarm is journalled and published."""
REACTION = "reaction"
# Any later built-in gives way to an outside plugin that had one of its names first.
_FIRST_BUILT_INS = {
    *("pulse", "gait", "pulse_identity", "motion", "duress", "trust", "vitals", "alertness"),
    *("triage", "access", "payment", "comfort", "drowsiness", "ranking", "zigbee2mqtt", "nuki"),
    *("stripe", "payment_webhook", "mqtt", "files"),
}
_ROLES = {
    "signals": Signal,
    "sources": Source,
    "ble_profiles": BleProfile,
    "file_readers": FileReader,
    "detectors": Detector,
    "policies": Policy,
    "actuators": Actuator,
}


@dataclass(frozen=True)
class Plugin:
    name: str
    package: str
    parts: Sequence[Any] = ()
    disabled: bool = False
    error: str | None = None
    """Why it could not be loaded. The rest carry on without it."""

    @property
    def names(self) -> set[tuple[str, str]]:
        return {("plugin", self.name)}.union(*map(_names, self.parts))

    def without(self, taken: set[tuple[str, str]]) -> "Plugin":
        """Less the parts that clash with those names, or rest on a signal that does."""
        own = [*OPTIONAL_SIGNALS, *(part for part in self.parts if isinstance(part, Signal))]
        redefined = {each.name for each in own if ("Signal", each.name) in taken}
        return replace(
            self,
            parts=[
                part
                for part in self.parts
                if not (_names(part) & taken or redefined.intersection(_signals_of(part)))
            ],
        )


def _signals_of(part: Any) -> list[str]:
    return [*waveforms_of(part), *part.spots] if isinstance(part, Detector) else []


def _names(part: Any) -> set[tuple[str, str]]:
    """Those that must be unique, each with what it names."""
    if isinstance(part, Detector):
        return {("detector", part.name), *(("kind", kind.name) for kind in part.gives)}
    return (
        {(type(part).__name__, part.name)} if isinstance(part, Policy | Source | Signal) else set()
    )


def _is_built_in(entry: EntryPoint) -> bool:
    return entry.module.partition(".")[0] in ("vitalgate_plugins", "vitalgate_hardware")


class Plugins:
    def __init__(self, config: ConfigFile) -> None:
        self._config = config
        found = sorted(entry_points(group="vitalgate"), key=lambda each: each.name)
        later = [e for e in found if _is_built_in(e) and e.name not in _FIRST_BUILT_INS]
        self.installed = [self._load(entry) for entry in found if entry not in later]
        taken = {name for each in self.installed for name in each.names}
        for entry in later:
            if ("plugin", entry.name) not in taken:
                self.installed.append(self._load(entry).without(taken))
        self.installed.sort(key=lambda each: each.name)
        self.sources: list[Source] = self._all(Source)
        self.ble_profiles: list[BleProfile] = self._all(BleProfile)
        self.file_readers: list[FileReader] = self._all(FileReader)
        self.policies: list[Policy] = self._all(Policy)
        self.actuators: list[Actuator] = self._all(Actuator)
        outside = {entry.name for entry in found if not _is_built_in(entry)}
        built_in = {
            part.name
            for each in self.installed
            for part in each.parts
            if isinstance(part, Detector) and each.name not in outside
        }
        self.plan = Plan(without_circles(self._all(Detector), built_in), self._all(Signal))
        self.forms: dict[str, Form] = dict(self.plan.forms)
        for form in (form for policy in self.policies for form in policy.forms):
            check_name("form", form.name, self.forms)
            self.forms[form.name] = form
        self.dry_run = {
            part.name
            for each in self.installed
            for part in each.parts
            if isinstance(part, Policy) and (config.gateway.dry_run or each.name in config.dry_run)
        }
        """The policies that decide and log without acting."""
        self._check_names()
        self._check_rules()
        self._check_commands()
        self._check_dry_run()

    def _all(self, role: type) -> list[Any]:
        return [part for each in self.installed for part in each.parts if isinstance(part, role)]

    def _load(self, entry: EntryPoint) -> Plugin:
        package = _package(entry.dist) if entry.dist else ""
        if entry.name in self._config.gateway.disabled_plugins:
            return Plugin(entry.name, package, disabled=True)
        try:
            return Plugin(entry.name, package, self._collect(entry))
        except VitalgateError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            if entry.name in self._config.gateway.plugins:  # The user is relying on this one.
                raise self._config.error(f"plugins.{entry.name}", f"cannot load: {cause}") from None
            return Plugin(entry.name, package, error=cause)

    def _collect(self, entry: EntryPoint) -> list[Any]:
        # A manager each, because in pluggy one plugin's exception stops the others' hooks.
        manager = pluggy.PluginManager("vitalgate")
        manager.add_hookspecs(_hooks)
        manager.register(entry.load(), entry.name)
        manager.check_pending()
        parts = []
        for hook, role in _ROLES.items():
            for result in getattr(manager.hook, f"vitalgate_{hook}")(config=self._config):
                for part in result:
                    if not isinstance(part, role):
                        raise TypeError(f"vitalgate_{hook} must return {role.__name__} objects")
                    parts.append(part)
        return parts

    def _check_names(self) -> None:
        gateway, names = self._config.gateway, [each.name for each in self.installed]
        for name in gateway.disabled_plugins:
            if name not in names:
                problem = f"no plugin {name!r}; {suggest(name, names)}"
                raise self._config.error("disabled_plugins", problem)
        for name in gateway.plugins.keys() - self._config.tables_read:
            if name not in gateway.disabled_plugins:
                problem = (
                    f"no plugin takes these settings; {suggest(name, self._config.tables_read)}"
                )
                raise self._config.error(f"plugins.{name}", problem)
        for index, policy in enumerate(self.policies):
            check_name("policy", policy.name, [each.name for each in self.policies[:index]])

    def _check_rules(self) -> None:
        for policy in self.policies:
            if isinstance(policy, UsersRule):
                if problem := next(mistakes_in(policy, self.plan.kinds, self.actuators), None):
                    raise self._config.error(policy.table, problem)
                if policy.dry_run:
                    self.dry_run.add(policy.name)

    def _check_commands(self) -> None:
        served = [(action, each.target) for each in self.actuators for action in each.actions]
        for action, target in served:
            if served.count((action, target)) > 1:
                raise self._config.error("plugins", f"two actuators can {action} {target!r}")
        wanted = [(f"plugins.{p.name}", each) for p in self.policies for each in p.commands]
        causes = [ALARM, *(each.name for each in self.policies)]
        for index, rule in enumerate(self._config.gateway.reactions):
            wanted.append((f"reactions.{index}", (rule.do, rule.target)))
            if rule.target == speed_limiter(self._config.gateway):
                problem = "limits the vehicle's speed, which only its own policy may do"
                raise self._config.error(f"reactions.{index}", f"{rule.target!r} {problem}")
            if rule.policy not in causes:
                problem = f"no policy {rule.policy!r} is running; {suggest(rule.policy, causes)}"
                raise self._config.error(f"reactions.{index}", problem)
        for key, (action, target) in wanted:
            if (action, target) not in served:
                able = [name for can, name in served if can == action]
                problem = f"no actuator can {action} {target!r}; {suggest(target, able)}"
                raise self._config.error(key, problem)

    def _check_dry_run(self) -> None:
        """On an actuator's table it would do nothing, and the lock would open."""
        for plugin in self.installed:
            acts = any(isinstance(part, Actuator) for part in plugin.parts)
            if plugin.name in self._config.dry_run and acts:
                problem = "set it on the policy that drives this actuator, such as plugins.access"
                raise self._config.error(f"plugins.{plugin.name}.dry_run", problem)


@lru_cache(maxsize=8)  # Each question parses its metadata, and it has dozens of entry points.
def _package(distribution: Distribution) -> str:
    return f"{distribution.name} {distribution.version}"
