"""A door that was unlocked, and not yet locked again, when the old gateway stopped."""

from vitalgate.store.format3.old_journal import OldJournal


def carry_over(journal: OldJournal) -> None:
    """The door's wait is in the config, so its timer runs out at once."""
    newest = {each["params"]["door"]: each for each in journal.carried_out("access")}
    opened = {door: each["t"] for door, each in newest.items() if each["action"] == "unlock"}
    for door, t in opened.items():
        journal.put_state("access", f"timer:{door}", None, t)
    if opened:
        journal.put_state("access", "opened", None, {"at": opened})
