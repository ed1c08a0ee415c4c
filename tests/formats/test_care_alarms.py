"""The open alarms that format 2 kept only in its journal."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from vitalgate.api.testing import Gateway

T = 1_800_000_000.0
CONFIG = '[plugins.care]\ncontacts = [{ target = "a" }, { target = "b" }, { target = "c" }]'
FALL = {"cause": "fall", "text": "a fall", "kind": None}
RACING = {"cause": "heart_rate_high", "text": "heart rate high", "kind": "heart_rate"}
# Each step's wearer, action and target, and how its alarm differed from a fall that is raised.
STEPS = [
    ("fallen", "alarm", None, {}),
    ("fallen", "notify", "a", {"told": 1}),
    ("fallen", "notify", "b", {"told": 2, "wait_s": 100}),
    ("asked", "ask", None, {"state": "asking", "wait_s": 60}),
    ("asked", "sound", "bell", None),
    ("seen", "notify", "a", {**RACING, "told": 1}),
    ("seen", "acknowledge", None, {**RACING, "state": "acknowledged", "by": "Kim", "wait_s": 1800}),
    ("well", "recover", None, {**RACING, "state": "recovered"}),
    ("runner", "warn", None, {**RACING, "urgent": False, "effort": "hard"}),
    ("over", "alarm", None, {}),
    ("over", "close", None, {"state": "closed"}),
    ("rehearsed", "alarm", None, {}),
]


def write_old_journal(db):
    for serial, (wearer, action, target, changes) in enumerate(STEPS):
        alarm = {"id": f"id-{wearer}", "wearer": wearer, "person": None, "since": T, **FALL}
        alarm |= {"state": "raised", "urgent": True, "effort": "rest", "notes": ["why"], "by": ""}
        alarm |= {"waiting_since": T, "wait_s": 0, "told": 0, "serial": serial, **(changes or {})}
        decision = {"action": action, "summary": "", "target": target, "wearer": wearer, "t": T}
        decision |= {"reasons": [{"text": "why", "passed": True}], "policy": "care"}
        decision |= {"params": {} if changes is None else {"alarm": alarm}}
        decision |= {"durable": changes is not None}
        outcome = {"state": "dry_run" if wearer == "rehearsed" else "delivered"}
        row = (T, json.dumps(decision), json.dumps(outcome))
        db.execute("INSERT INTO journal VALUES (NULL, ?, 'care', NULL, ?, ?)", row)


def test_each_carries_on_from_its_place(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "2", tmp_path / "data")
    with closing(sqlite3.connect(folder / "vitalgate.db")) as db, db:
        write_old_journal(db)
    options = {"only": ["care"], "targets": dict.fromkeys("abc", ("notify",)), "step_s": 5}
    with Gateway(tmp_path, CONFIG, start_at=T + 20, **options) as gateway:
        shown = {each.wearer: each for each in gateway.alarms()}
        assert {wearer: (it.urgent, it.answered, *it.commands) for wearer, it in shown.items()} == {
            "fallen": (True, None, "acknowledge"),
            "asked": (True, None, "ok", "help"),
            "seen": (True, "Kim", "snooze", "close"),
            "well": (False, None, "close"),
            "runner": (False, None, "acknowledge", "snooze"),
        }
        assert shown["well"].text == "well: heart rate high · back within its limit · no signal"
        told = [(it.t - T, it.wearer, it.target) for it in gateway.advance(90) if it.target]
        assert told == [(60, "asked", "a"), (100, "fallen", "c")]

        answered = gateway.command("care", "acknowledge", alert="id-fallen")
        assert [each.target for each in answered] == [None, "a", "b", "c"]
        gateway.keep_reading("seen", every_s=5, heart_rate=70)
        closed = [(it.wearer, it.target) for it in gateway.advance(600) if it.action == "close"]
        assert closed == [("seen", None), ("runner", None)]
