"""A vehicle's log, its drivers' ladders, its open trip and its unanswered alerts.

Each of the old policy's own entries carried the driver's ladder and the trip so far.
"""

import re
from collections import defaultdict
from typing import Any

from vitalgate.store.format3.old_journal import OldJournal

_Entry = dict[str, Any]

_CHECKPOINT_S = 300  # A trip may have gone on for this long after its last entry.
_RESTART_S = 180  # The default. A trip ends if the gateway has been off for longer.
_SPEED_LIMIT = 4
_TRIPS, _EVENTS, _DAYS = 30, 40, 14
_DAY_TOTALS = ("driven_s", "km", "drowsy_s", "unmonitored_s", "warnings")


def carry_over(journal: OldJournal) -> None:
    entries = [each for each in journal.carried_out("vehicle") if "ladder" in each["params"]]
    if entries:
        _cab_and_drivers(journal, entries)
        _log(journal, entries)
        _alarms(journal, entries)


def _on_trip(entry: _Entry) -> bool:
    return entry["params"]["trip"] is not None and entry["action"] != "trip_end"


def _cab_and_drivers(journal: OldJournal, entries: list[_Entry]) -> None:
    newest = {each["wearing"]: each for each in entries if each["wearing"]}
    for wearing, entry in newest.items():
        ladder, t = dict(entry["params"]["ladder"]), entry["t"]
        rested_s = ladder.pop("rested_s")
        ladder["rest_began"] = t + _CHECKPOINT_S if _on_trip(entry) else t - rested_s
        if journal.is_open(wearing):
            driver = {"person": entry["params"]["person"], "ladder": ladder}
            journal.put_state("vehicle", "driver", wearing, driver)
            journal.put_state("vehicle", "timer:needed", wearing, t)
    rungs = (each["params"]["ladder"]["rung"] for each in newest.values())
    cab: dict[str, Any] = {"limited": max(rungs, default=0) >= _SPEED_LIMIT}
    if _on_trip(last := entries[-1]):
        trip = last["params"]["trip"]
        cab["trip"] = {key: trip[key] for key in trip.keys() - {"wearer", "person"}}
        cab["seat"] = {each["wearer"]: id for id, each in newest.items()}.get(trip["wearer"])
        for each in entries:
            if each["action"] in ("not_monitored", "monitored", "trip_end"):
                lost = each["action"] == "not_monitored"
                cab["unmonitored"] = {"told_at": each["t"] if lost else None}
        journal.put_state("vehicle", "timer:trip", None, last["t"] + _CHECKPOINT_S + _RESTART_S)
    journal.put_state("vehicle", "cab", None, cab)


def _log(journal: OldJournal, entries: list[_Entry]) -> None:
    """A text is kept in pieces, with a person's lasting id in place of each name."""
    ids = journal.person_ids()
    names = "|".join(map(re.escape, sorted(ids, key=len, reverse=True)))
    ends = [each for each in entries if each["action"] == "trip_end"]
    rows = [(it, it["params"]["trip"] | {"row": "trip", "open": False}) for it in ends[-_TRIPS:]]
    for entry in [each for each in entries if each["action"] != "trip_so_far"][-_EVENTS:]:
        text, urgent = entry["params"]["text"], entry["params"]["urgent"]
        pieces = re.split(rf"(?<!\w)({names})(?!\w)", text) if ids else [text]
        pieces[1::2] = [ids[name] for name in pieces[1::2]]
        event = {"t": entry["t"], "action": entry["action"], "text": pieces, "urgent": urgent}
        rows.append((entry, event | {"row": "event"}))
    logs = defaultdict(list)
    for number, (entry, row) in enumerate(rows, 1):
        wearing = entry["wearing"] if journal.is_open(entry["wearing"]) else None
        about = {"number": number, "wearer": entry["wearer"], "person": entry["params"]["person"]}
        if wearing or not about["person"]:
            logs[wearing].append(row | about)
    for wearing, log in logs.items():
        journal.put_state("vehicle", "log", wearing, {"rows": log})
    days: dict[str, dict[str, float]] = {}
    for trip in (each["params"]["trip"] for each in ends):
        before = days.get(trip["day"], {})
        days[trip["day"]] = {name: before.get(name, 0) + trip[name] for name in _DAY_TOTALS}
    journal.put_state("vehicle", "days", None, {"totals": dict(list(days.items())[-_DAYS:])})


def _alarms(journal: OldJournal, entries: list[_Entry]) -> None:
    unanswered: dict[str, _Entry] = {}
    for entry in entries:
        if entry["action"] == "acknowledge":
            unanswered.pop(entry["params"]["alert"], None)
        elif entry["params"]["urgent"]:
            unanswered[entry["action"]] = entry
    for action, entry in unanswered.items():
        params, t = entry["params"], entry["t"]
        alarm = {
            **{"key": action, "action": action, "text": entry["summary"], "prefix": False},
            **{"audience": "staff", "calls": False, "closes_after_s": 0},
            "severity": "critical" if action == "emergency" else "urgent",
            "params": {key: params[key] for key in ("vehicle", "person", "text", "urgent")},
            "valid_s": entry["valid_s"],
        }
        about = {"wearing": entry["wearing"], "wearer": entry["wearer"], "person": params["person"]}
        times = {"since": t, "began": t, "due": t}
        journal.put_alarm({"id": action, "policy": "vehicle", "alarm": alarm} | about | times)
