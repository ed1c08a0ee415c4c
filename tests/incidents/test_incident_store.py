"""What is kept of incidents, and for how long."""

import json
from dataclasses import replace

import pytest

from vitalgate.api import Decision, Fact, Reading, Reason
from vitalgate.features.incidents.records import records_of
from vitalgate.store import open_store, privacy


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as opened:
        yield opened


def join(store, wearer, since):
    store.incidents.join(store.incidents.open("Drill", since).id, {wearer: since})
    return store.incidents.present()[-1]


def leave(store, casualty, until):
    (record,) = records_of(store, [casualty], {})
    with store.db:
        store.incidents.archive(replace(record, until=until).as_json(), to_send=False)


def pulse(store, t, value):
    store.history.add([Reading(wearer="band", kind="heart_rate", value=value, t=t, expires=t)])


def test_a_record_starts_where_the_sensors_last_one_ended(store):
    pulse(store, 110, 70)
    leave(store, join(store, "band", 100), 200)
    pulse(store, 210, 130)
    pulse(store, 220, None)
    incident = join(store, "band", 150).incident
    records = records_of(store, store.incidents.casualties(incident), {})
    assert [[each.value for each in record.observations()] for record in records] == [[70], [130]]


def test_a_record_keeps_a_silent_alarm_silent(store):
    about = {"action": "x", "reasons": [Reason("", True)], "wearer": "band", "t": 150}
    store.journal.record([Decision(policy=p, summary=p, **about) for p in ("alarm", "ranking")])
    assert records_of(store, [join(store, "band", 100)], {})[0].decisions == [(150, "ranking")]


def test_old_records_go_but_no_one_who_is_still_here(store):
    leave(store, join(store, "first", 100), 200)
    with store.db:
        store.incidents.close(300)
    leave(store, join(store, "second", 400), 500)
    staying = join(store, "third", 400)
    store.incidents.prune(150)
    assert len(store.incidents.all()) == 2
    store.incidents.prune(1000)
    (incident,) = store.incidents.all()
    assert store.incidents.casualties(incident.id) == [staying]


def test_a_persons_records_are_exported_and_erased_with_them(store, tmp_path):
    store.people.enroll("Ann")
    id = store.people.get("Ann").id
    store.facts.add(id, Fact("note", {"text": "of last year"}, 50))
    store.facts.add(id, Fact("note", {"text": "takes warfarin"}, 150))
    leave(store, join(store, id, 100), 200)
    exported = json.dumps(privacy.export(store, "Ann", "responders")["incidents"])
    assert ("warfarin" in exported, "last year" in exported) == (True, False)
    privacy.erase(store, "Ann")
    assert not any(b"warfarin" in each.read_bytes() for each in tmp_path.glob("vitalgate.db*"))
