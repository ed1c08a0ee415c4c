"""Each rule's runs, cool-downs and unanswered alerts, and the outputs that it had on."""

from collections import defaultdict
from typing import Any

from vitalgate.store.format3.old_journal import OldJournal


def carry_over(journal: OldJournal) -> None:
    by_rule = defaultdict(list)
    for entry in journal.carried_out("rule_*"):
        if entry["target"] is None and entry["wearer"]:
            by_rule[entry["policy"]].append(entry)
    running = {policy for policy, entries in by_rule.items() if _runs(journal, policy, entries)}
    # The old gateway left outputs off at a restart, so only those of a run under way are sure.
    journal.put_standing_orders(running)


def _runs(journal: OldJournal, policy: str, entries: list[dict[str, Any]]) -> int:
    """Gives how many are under way. The old gateway knew each by its wearer's id."""
    starts: dict[str, dict[str, Any]] = {}
    alerts: dict[str, dict[str, Any]] = {}
    active: set[str] = set()
    for entry in entries:
        wearer, action = entry["wearer"], entry["action"]
        if action == "start":
            starts[wearer] = entry
            active.add(wearer)
            if not entry["summary"].startswith(f"{policy.removeprefix('rule_')} started for "):
                alerts[wearer] = entry
        elif action == "end":
            active.discard(wearer)
        if action == "acknowledge" or entry["params"].get("cleared"):
            alerts.pop(wearer, None)
    for wearer, start in starts.items():
        run = {"active": wearer in active, "person": start["params"]["person"]}
        if journal.is_open(start["wearing"]):
            journal.put_state(policy, "run", start["wearing"], run | {"started_at": start["t"]})
    if active:  # One whose wearing is over is counted too, so that the rule ends it.
        journal.put_state(policy, "count", None, {"active": len(active)})
    # Only the config says whether it is urgent, unless an alert of its has gone by itself.
    urgent = not any(each["params"].get("cleared") for each in entries)
    for start in alerts.values():
        journal.put_alarm(_alarm(start, urgent))
    return len(active)


def _alarm(start: dict[str, Any], urgent: bool) -> dict[str, Any]:
    wearer, person, t = start["wearer"], start["params"]["person"], start["t"]
    return {
        "id": f"{wearer}/{t:.3f}",
        "policy": start["policy"],
        "alarm": {
            "key": "alert",
            "text": start["summary"],
            "severity": "urgent" if urgent else "warning",
            "prefix": False,
            "wearer_may": None if urgent else "acknowledge",
            "calls": False,
            "closes_after_s": 0,
            "params": {"person": person},
        },
        "since": t,
        "began": t,
        "wearing": start["wearing"],
        "wearer": wearer,
        "person": person,
        "name": person or wearer,
    }
