"""One file being read: what was asked, and what has been found out so far."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from vitalgate.api import FileHints, Signal, VitalgateError

NO_HINTS = FileHints()


@dataclass(frozen=True, eq=False)
class ReadJob:
    """The reading of one file: what was asked, and the warnings and details found so far."""

    path: Path
    signals: Mapping[str, Signal]
    hints: FileHints
    warnings: list[str] = field(default_factory=list)
    details: dict[str, str] = field(default_factory=dict)

    def error(self, cause: str, line: float = 0) -> VitalgateError:
        return VitalgateError(f"{self.path}{f', line {line:.0f}' if line else ''}: {cause}")

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def leave_out(self, signal: str, error: VitalgateError) -> None:
        cause = str(error).removeprefix(str(self.path)).lstrip(":, ")
        self.warn(f"{signal} is left out: {cause}")

    def ignore_hints(self, *options: str) -> None:
        """Warn of any of these options that was given, as the format leaves it nothing to do."""
        given = {"--rate": self.hints.rate_hz, "--columns": self.hints.columns}
        for option in options:
            if given[option]:
                self.warn(f"{option} is not used, as this kind of file settles that itself")


def channels_of(signal: Signal) -> list[str]:
    """The names of a signal's columns."""
    if signal.channels == 1:
        return [signal.name]
    suffixes = "xyz" if signal.channels == 3 else range(1, signal.channels + 1)
    return [f"{signal.name}_{suffix}" for suffix in suffixes]
