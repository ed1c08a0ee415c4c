"""What a check reports."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class Result:
    """This is what one check found, with the fix for a fault."""

    check: str
    status: Literal["ok", "warn", "fail"]
    detail: str
    fix: str | None = None


def quoted(path: Path) -> str:
    """For a command in a fix, which people will paste."""
    return shlex.quote(str(path))
