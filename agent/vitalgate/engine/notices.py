"""How the engine tells its host what it turned away or worked around."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True, slots=True)
class Notice:
    """A report of one sender's trouble, for the log, the metrics and the dashboard."""

    sender: str
    cause: str
    """A short fixed label, fit for a metric."""
    detail: str
    refused: bool = True
    """Whether input was dropped. Otherwise it is a warning about input that was used."""


Notify: TypeAlias = Callable[[Notice], None]
