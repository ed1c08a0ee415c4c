"""Keeps a faulty plugin from harming the rest."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from vitalgate.engine.notices import Notice, Notify

T = TypeVar("T")
_FIRST_PAUSE_S = 10.0
_FIRST_AFTER_HANG_S = 30.0  # Each try may hold every other plugin up again.
_LONGEST_PAUSE_S = 600.0


class OverranError(Exception):
    """A plugin took too long. If it `hung`, it may be running still."""

    def __init__(self, message: str, *, hung: bool) -> None:
        super().__init__(message)
        self.hung = hung


class Runner(Protocol):
    """Calls plugin code. The host may supply one that has a clock and raises `OverranError`."""

    def __call__(self, plugin: str, work: Callable[[], T]) -> T: ...


def run_directly(plugin: str, work: Callable[[], T]) -> T:
    return work()


@dataclass(frozen=True)
class Fault:
    """A plugin's latest failure, and until when it sits out for that."""

    plugin: str
    wearer: str | None
    """The wearer whose data it failed on. The plugin goes on for everyone else."""
    detail: str
    until: float
    pause_s: float

    @property
    def is_grave(self) -> bool:
        """It has hung, or has failed more than once."""
        return self.pause_s > _FIRST_PAUSE_S


class Quarantine:
    """A plugin that raises or overruns sits out for a time that doubles, then is tried again."""

    def __init__(self, notify: Notify | None, runner: Runner = run_directly) -> None:
        """With no one to `notify`, a plugin's errors are raised instead."""
        self._notify = notify
        self._runner = runner
        self.faults: dict[tuple[str, str | None], Fault] = {}

    def holds(self, plugin: str, wearer: str | None, now: float) -> bool:
        if not self.faults:
            return False
        faults = (self.faults.get((plugin, None)), self.faults.get((plugin, wearer)))
        return any(fault and now < fault.until for fault in faults)

    def call(self, plugin: str, now: float, work: Callable[[], T]) -> T | None:
        """The result of `work`, or None if the plugin failed and is now held."""
        try:
            return self._runner(plugin, work)
        except (Exception, SystemExit) as error:
            self.admit(plugin, None, error, now)
            return None

    def admit(self, plugin: str, wearer: str | None, error: BaseException, now: float) -> None:
        if self._notify is None:
            raise error
        earlier = self.faults.get((plugin, wearer))
        pause_s = min(2 * earlier.pause_s, _LONGEST_PAUSE_S) if earlier else _FIRST_PAUSE_S
        if isinstance(error, OverranError):
            detail, pause_s = str(error), max(pause_s, _FIRST_AFTER_HANG_S * error.hung)
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            detail = f"{type(error).__name__}: {error!s:.200} ({place.name}, line {place.lineno})"
        self.faults[plugin, wearer] = Fault(plugin, wearer, detail, now + pause_s, pause_s)
        self._notify(Notice(plugin, "quarantined", detail, refused=False))

    def complain(self, plugin: str, error: Exception) -> None:
        """Report a fault that is no reason to stop calling the plugin."""
        if self._notify is None:
            raise error
        self._notify(Notice(plugin, "state", str(error), refused=False))

    def pardon(self, wearer: str) -> None:
        self.faults = {key: fault for key, fault in self.faults.items() if fault.wearer != wearer}

    def pardon_old(self, now: float) -> None:
        self.faults = {
            key: fault
            for key, fault in self.faults.items()
            if now <= fault.until + _LONGEST_PAUSE_S
        }
