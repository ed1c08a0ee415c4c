"""An incident that was under way in a data folder of format 2."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from tests.incidents.scene import Scene

T = 1_800_000_000.0 - 120
A, B, GONE, NEXT = (f"{n}b0f6a52-0d6c-4c3e-9a57-1f0c6f1d2a10" for n in range(4))
ARCHIVED = {
    **{"format": 1, "id": GONE, "wearer": "c", "incident": "Fire", "since": T, "until": T + 30},
    **{"handed_to": "Ambulance 7", "left_by": "admin", "put_on": None},
    "row": {
        **{"name": "c", "wearer": "c", "tag": "T-3", "triage": "immediate", "position": None},
        "signs": {"spo2": {"value": 80.0, "t": T + 20, "source": "sensor", "lost": False}},
    },
    "facts": [{"name": "casualty", "value": {"tag": "T-3"}, "t": T + 5, "by": "admin"}],
    "history": [[T + 1, "spo2", 80.0]],
    "decisions": [[T + 2, "c is immediate: SpO2 80%: under 92"]],
}


def journalled(t, action, wearer, summary, **params):
    reasons = [{"text": summary, "passed": True, "reading": None}]
    about = {"action": action, "summary": summary, "reasons": reasons, "wearer": wearer}
    return (
        None,
        t,
        "ranking",
        None,
        json.dumps(about | {"params": params, "policy": "ranking", "t": t}),
        None,
    )


def alert(wearer):
    both = dict.fromkeys(("triage", "automatic"), "immediate")
    return journalled(
        T + 2, "alert", wearer, ARCHIVED["decisions"][0][1].replace("c", wearer, 1), **both
    )


ROWS = {
    "incidents": [(1, "Fire", T, None)],
    "casualties": [
        (A, 1, "a", T, None, 0, None),
        (B, 1, "b", T, None, 0, None),
        (GONE, 1, "c", T, T + 30, 0, json.dumps(ARCHIVED)),
        (NEXT, 1, "c", T + 30, None, 0, None),
    ],
    "facts": [
        (None, T + 5, "a", "casualty", '{"tag": "T-1"}', "admin"),
        (None, T + 6, "b", "override", '{"category": "expectant"}', "admin"),
    ],
    "history": [
        (T + 1, "a", "latitude", "51.5", 1),
        (T + 1, "a", "longitude", "-0.1", 1),
        (T + 1, "c", "spo2", "80.0", 1),
        (T + 40, "c", "heart_rate", "70.0", 1),
    ],
    "memos": [
        *((id, "triage_signs", json.dumps({"spo2": [80.0, T + 50]})) for id in "ab"),
        ("c", "triage_signs", json.dumps({"hr": [70.0, T + 40]})),
        ("a", "triage_since", str(T)),
    ],
    "attachments": [("clip", "a")],
    "journal": [
        *map(alert, "abc"),
        journalled(T + 6, "override", "b", "admin set b to expectant"),
        journalled(T + 9, "acknowledge", "a", "Acknowledged by admin", by="admin"),
    ],
}


def test_it_carries_on_after_the_upgrade(gateway, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/2", tmp_path / "gateway0/data")
    with closing(sqlite3.connect(folder / "vitalgate.db")) as db, db:
        db.execute("DELETE FROM facts")  # Its one entry would make a further casualty.
        for table, rows in ROWS.items():
            db.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)
    scene = Scene(gateway).wait(12).send("clip", 3, spo2=80)

    assert [(it["wearer"], it["triage"], it["stale"], it["position"]) for it in scene.rows()] == [
        ("a", "immediate", False, (51.5, -0.1)),
        ("c", "delayed", True, None),
        ("b", "expectant", True, None),
    ]
    (alarm,) = scene.alerts()
    assert (alarm.wearer, alarm.text) == ("b", "b is immediate: SpO2 80%: under 92")
    assert (len(scene.decided("alert")), len(scene.decided("override"))) == (3, 1)
    assert scene.acknowledge(alarm)[0].action == "acknowledge"

    assert scene.g.hand_over("a") == A
    records = {each["id"]: each for each in scene.call("GET", "incidents/1/export/json")}
    assert records.keys() == {A, B, GONE, NEXT}
    gone = records[GONE]
    assert gone["row"].items() >= ARCHIVED["row"].items()
    assert (gone | {"row": ARCHIVED["row"]}).items() >= ARCHIVED.items()
    assert (records[NEXT]["history"][0][1:], records[NEXT]["decisions"]) == (["heart_rate", 70], [])
    for format in ("csv", "log", "fhir", "mist"):
        text = scene.g.http("GET", f"/api/incidents/1/export/{format}").text
        assert all(each in text for each in ("T-1", "T-3", "Ambulance 7"))
