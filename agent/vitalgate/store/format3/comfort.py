"""What comfort last told each thermostat, light and player, and which it had yielded."""

from typing import Any

from vitalgate.store.format3.old_journal import OldJournal

_SORTS = {
    "set_temperature": "thermostat",
    **dict.fromkeys(("turn_on", "turn_off"), "light"),
    **dict.fromkeys(("play", "pause"), "player"),
}


def carry_over(journal: OldJournal) -> None:
    devices: dict[str, dict[str, Any]] = {}
    held_until: dict[str, float] = {}
    for entry in journal.carried_out("comfort"):
        action, params = entry["action"], entry["params"]
        if action == "yield":
            name = f"{params['sort']} {params['device']}"
            devices.setdefault(name, {}).update(stands=False, confirmed=False)
            held_until[name] = entry["t"] + entry["valid_s"]
        elif action in _SORTS:
            name, ok = f"{_SORTS[action]} {entry['target']}", entry["outcome"]["ok"]
            people = params.pop("people", None)
            before = devices.get(name, {}).get("order", {}).get("params", {})
            if action == "play" and "media" in before:  # A change of volume leaves it out.
                params.setdefault("media", before["media"])
            devices[name] = {
                "order": {"action": action, "params": params},
                "stands": True,
                "confirmed": ok,
                "failures": int(not ok),
                "told_at": entry["t"],
                "occupied": bool(people),
                "served": True,
            }
            held_until.pop(name, None)
    for name, control in devices.items():
        journal.put_state("comfort", name, None, control)
    for name, t in held_until.items():
        journal.put_state("comfort", f"timer:hold {name}", None, t)
    journal.put_standing_orders({"comfort"})
