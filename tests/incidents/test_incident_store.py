"""What is kept of incidents, and for how long."""

import json

from tests.incidents.scene import Scene
from vitalgate.api import Decision, Reason
from vitalgate.store import incidents, privacy


def test_a_record_starts_where_the_sensors_last_one_ended(gateway):
    scene = Scene(gateway).send("band", 2, hr=70)
    scene.g.hand_over("band")
    scene.wait(10).send("band", 2, hr=130).send("band", 2, hr=0)
    ids = [each["id"] for each in scene.call("GET", "incidents/1/casualties")]
    observed = [scene.call("GET", f"casualties/{id}")["observations"] for id in ids]
    assert [{each["value"] for each in all} for all in observed] == [{70}, {130}]


def test_a_record_keeps_a_silent_alarm_silent(gateway):
    scene = Scene(gateway).enter("a", "note", text="Here")
    casualty = scene.call("POST", "wearers/a/casualty")
    about = {"action": "x", "reasons": [Reason("", True)], "t": scene.g.now, "policy": "other"}
    about |= {"wearer": "a", "wearing": casualty["wearing"]}
    with scene.g.store() as store:
        audiences = ("responders", "staff")
        store.journal.record([Decision(audience=it, summary=it, **about) for it in audiences])
    assert scene.log(casualty["id"]) == ["Here", "staff"]
    scene.wait(1).g.hand_over("a")
    assert {*audiences} & {*scene.log(casualty["id"])} == {"staff"}


def test_old_records_go_but_no_one_who_is_still_here(gateway):
    scene = Scene(gateway).enter("first", hr=80)
    scene.wait(5).call("POST", "incidents/1/close")
    scene.enter("second", hr=80).enter("third", hr=80).g.hand_over("second")

    def left_after(before):
        with scene.g.store() as store:
            incidents.prune(store.db, before)
        return [each["id"] for each in scene.call("GET", "incidents")]

    assert left_after(scene.g.now - 1) == [2, 1]
    assert left_after(scene.g.now + 1) == [2]
    assert scene.casualties(2) == [("third", "On the board")]


def test_a_persons_records_are_exported_and_erased_with_them(gateway):
    scene = Scene(gateway)
    scene.g.enroll("Ann")
    scene.enter("ann", "note", text="of last month").g.restart(30 * 86_400)
    scene.enter("ann", "note", text="takes warfarin").g.hand_over("ann")
    with scene.g.store() as store:
        exported = json.dumps(privacy.export(store, "Ann", "responders")["incidents"])
    assert ("warfarin" in exported, "last month" in exported) == (True, False)
    scene.g.erase("Ann")
    assert scene.wait(2).casualties() == []
    files = scene.g.data_dir.glob("vitalgate.db*")
    assert not any(b"warfarin" in each.read_bytes() for each in files)
