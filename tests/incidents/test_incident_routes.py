"""Incidents over HTTP, and all that can befall a casualty who is in one."""

import asyncio

import pytest

from tests.incidents.scene import Scene

HOSPITAL = {"hospital": ["send_fhir"]}


def test_an_entry_opens_an_incident_and_a_resident_keeps_what_is_theirs(gateway):
    g = gateway("dry_run = true", targets=HOSPITAL, only=["ranking"])
    scene = Scene(lambda *_, **__: g)
    call, refusal = scene.call, scene.refusal
    g.enroll("Ann")

    long_note = {"text": "\u6551" * 2000}
    call("POST", "wearers/ann/facts/note", long_note)
    assert "not on the board" in refusal("POST", "wearers/no-one/casualty")
    assert call("GET", "incidents") == []
    for wearer in ("a", "b"):
        call("POST", f"wearers/{wearer}/facts/assessment", {"gcs": 8})
    assert len(call("GET", "incidents")) == 1
    assert call("POST", "incidents", {"name": "Fire"})["id"] == 1
    ids = {each["wearer"]: each["id"] for each in call("GET", "incidents/1/casualties")}
    assert ids.keys() == {"ann", "a", "b"}

    assert call("GET", "live?board=true")["board"]["casualties"] == ids
    assert g.http("GET", "/api/incidents/1/export/csv", role=None).status == 401
    assert "casualty with entries" in refusal("PUT", "wearers/a/sensors/b")
    assert "pairing" in refusal("PUT", "wearers/ann/sensors/clip")
    assert "no incident" in refusal("GET", f"incidents/{10**30}/export/csv")
    assert "still on the board" in refusal("POST", f"casualties/{ids['a']}/send")
    assert g.http("GET", "/api/incidents/1/export/mist?zone=../nowhere").status == 200

    call("POST", f"casualties/{ids['a']}/hand-over", {})
    assert "already left" in refusal("POST", f"casualties/{ids['a']}/hand-over", {})
    assert [each.outcome.state for each in g.journal("hand_over")] == ["dry_run"]
    call("POST", "incidents/1/close")
    assert "not open" in refusal("POST", "incidents/1/close")
    assert [len(call("GET", f"wearers/{id}/facts")) for id in ("ann", "a", "b")] == [1, 0, 0]
    kept = {r["wearer"]: r["facts"][0]["value"] for r in call("GET", "incidents/1/export/json")}
    assert kept == {"ann": long_note, "a": {"gcs": 8}, "b": {"gcs": 8}}
    assert g.acts == []


@pytest.mark.parametrize("head_start", [0, 5, 15, 40])
@pytest.mark.parametrize("first", ["form", "hand-over"])
def test_a_form_that_races_the_hand_over_is_in_the_record_or_refused(gateway, first, head_start):
    scene = Scene(gateway).enter("a", "casualty", tag="T-1")
    g, id = scene.g, scene.call("POST", "wearers/a/casualty")["id"]
    login = {"authorization": f"Bearer {g._token('responder', None)}"}

    async def post(what, path, body):
        for _ in range(head_start * (what != first)):
            await asyncio.sleep(0)
        return await g._http("POST", path, body, login)

    async def both():
        return await asyncio.gather(
            post("form", f"/api/wearers/a/facts/note?casualty={id}", {"text": "Ketamine"}),
            post("hand-over", f"/api/casualties/{id}/hand-over", {}),
        )

    entered, handed = g.run(both())
    assert (entered.status, handed.status) == (201 if "Ketamine" in scene.log(id) else 409, 204)
    assert scene.wait(2).rows() == []


def remove(g):
    with g.store() as store:
        store.admissions.remove("band-1")


FATES = {
    "paired": lambda g: g.pair("band-1", "Ann"),
    "shared": lambda g: g.pair("band-1", "Ann", "Bo"),
    "shared and unpaired": lambda g: (g.pair("band-1", "Ann", "Bo"), g.pair("band-1")),
    "removed": remove,
    "attached": lambda g: g.http("PUT", "/api/wearers/band-2/sensors/band-1"),
    "silent for hours": lambda g: g.restart(3 * 3600),
}


@pytest.mark.parametrize("silent_s", [0, 130])
@pytest.mark.parametrize("fate", FATES)
def test_no_end_of_a_wearing_loses_a_casualty_with_entries(gateway, fate, silent_s):
    scene = Scene(gateway, 'casualties = ["band-*"]', step_s=1)
    for name in ("Ann", "Bo"):
        scene.g.enroll(name)
    scene.send("band-2", 2, hr=70).send("band-1", 3, hr=80).wait(silent_s)
    scene.enter("band-1", "casualty", tag="T-1").enter("band-1", "treatment", what="tourniquet")
    FATES[fate](scene.g)  # At once, before the next second.
    scene.wait(3).g.crash()
    records = scene.wait(3).call("GET", "incidents/1/export/json")
    (record,) = (each for each in records if each["facts"])
    assert [each["name"] for each in record["facts"]] == ["casualty", "treatment"]
    # A shared band's id stands for its people, so a casualty who may be neither is archived.
    archived = fate == "shared and unpaired" or (fate == "shared" and silent_s > 0)
    assert (record["until"] is not None) == archived
    assert ("T-1" in [row["tag"] for row in scene.rows()]) != archived


def test_an_entry_on_a_sensor_that_was_left_on_makes_a_casualty_who_stays(gateway):
    scene = Scene(gateway)
    scene.g.keep_sending("band", hr=80)
    scene.wait(3).g.hand_over("band")
    scene.wait(3).enter("band", "casualty", tag="T-2").g.take_off("band")
    assert [row["tag"] for row in scene.wait(30).rows()] == ["T-2"]


def test_markers_follow_a_change_and_are_not_sent_again_without_one(gateway):
    scene = Scene(gateway, targets={"map": ["plot_casualties"]}, step_s=1)
    scene.send("a", 30, hr=80, position=[51.5, -0.1, 5]).send("a", 12, hr=150)
    markers = [each for act in scene.g.acts for each in act.params["markers"]]
    known = [(each["triage"], each["position"]) for each in markers if each["triage"] != "unknown"]
    assert known == [("delayed", (51.5, -0.1)), ("immediate", (51.5, -0.1))]
