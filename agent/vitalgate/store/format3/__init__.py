"""Fills format 3's tables of state and alarms from the journal, where formats 1 and 2 kept them.

Each module reads one policy's entries as those formats laid them out, and writes plain values, so
that no later change to a policy changes what an old data folder becomes.
"""

import sqlite3
from collections.abc import Callable

from vitalgate.store.format3 import access, care, comfort, ranking, rules, vehicle
from vitalgate.store.format3.old_journal import OldJournal

_STEPS: list[Callable[[OldJournal], None]] = [
    access.carry_over,
    comfort.carry_over,
    rules.carry_over,
    care.carry_over,
    vehicle.carry_over,
    ranking.carry_over,
]


def carry_over(db: sqlite3.Connection) -> None:
    """Inside the migration's transaction."""
    for step in _STEPS:
        step(OldJournal(db))
