"""The care policy's open alarms, each at its place in the chain of contacts."""

from typing import Any

from vitalgate.store.format3.old_journal import OldJournal

_FALL_KINDS = ["fall", "head_impact", "tap", "still_s", "lying"]
_LAPSES_S = 600.0


def carry_over(journal: OldJournal) -> None:
    """Each decision carried its whole alarm, and the newest of a wearer and cause stood."""
    steps: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for each in journal.carried_out("care"):
        if each["durable"]:  # Else it is a prompt.
            old = each["params"]["alarm"]
            steps.setdefault((old["wearer"], old["cause"]), []).append(each)
    for history in steps.values():
        history.sort(key=lambda each: each["params"]["alarm"]["serial"])
        if history[-1]["params"]["alarm"]["state"] != "closed":
            journal.put_alarm(_open_alarm(history))


def _open_alarm(history: list[dict[str, Any]]) -> dict[str, Any]:
    old = history[-1]["params"]["alarm"]
    called: list[str] = []
    for each in history:
        if each["params"]["alarm"]["state"] != "raised":
            called.clear()
        elif each["target"] and each["target"] not in called:
            called.append(each["target"])
    return {name: old[name] for name in ("id", "since", "state", "wearer", "person", "by")} | {
        "policy": "care",
        "alarm": _description(old),
        "wearing": history[-1]["wearing"],
        "name": old["person"] or old["wearer"],
        "notes": ["back within its limit"] if old["state"] == "recovered" else old["notes"],
        "told": old["told"] if old["state"] == "raised" else 0,
        "called": called,
        "began": old["since"],
        "due": old["waiting_since"] + old["wait_s"],
    }


def _description(old: dict[str, Any]) -> dict[str, Any]:
    cause, effort = old["cause"], old["effort"]
    alarm = {
        "key": cause,
        "text": old["text"],
        "severity": "urgent" if old["urgent"] else "warning",
    }
    if old["kind"] is None:
        return alarm | {"asks": cause != "head_impact", "rests_on": _FALL_KINDS}
    of_exercise = (cause == "heart_rate_high" and effort not in ("rest", "asleep")) or (
        cause in ("heat", "strain") and effort in ("light", "hard")
    )
    return alarm | {
        "snoozable": True,
        "rests_on": [old["kind"]],
        "lapses_s": _LAPSES_S if of_exercise and not old["urgent"] else None,
        "params": {"effort": effort},
    }
