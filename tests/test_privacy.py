"""Sealing at rest, PINs, export and erasure."""

import base64
import json

import pytest

from vitalgate.api import Decision, Reading, Reason, Template, VitalgateError
from vitalgate.store import open_store, privacy

WALK = b"the way that Zoe walks"


def about(summary, **fields):
    reasons = [Reason(summary, True)]
    return Decision(action="do", summary=summary, reasons=reasons, policy="p", t=5, **fields)


def on_disk(folder):
    return b"".join(path.read_bytes() for path in folder.glob("vitalgate.db*"))


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path) as store:
        store.people.enroll("Zoë Quill", [("gait", Template("m", WALK))])
        store.people.enroll("Zoë Quill Jr", [("gait", Template("m", b"another walk"))])
        store.devices.pair("quill-band", ["Zoë Quill"], signed=True)
        store.devices.pair("spare", ["Zoë Quill", "Zoë Quill Jr"], signed=True)
        store.pins.set("Zoë Quill", "406193")
        store.people.admit_guest("Zoë Quill", "front", 99)
        store.history.add(
            Reading(wearer=wearer, kind=kind, value=value, t=t, expires=0)
            for t in range(500)
            for wearer, kind, value in [
                ("zoe-quill", "heart_rate", 61.237),
                ("quill-band", "heart_rate", 61.237),
                ("strap", "identity", "Zoë Quill"),
                ("zoe-quill-jr", "heart_rate", 70),
            ]
        )
        store.journal.record(
            [
                about("Unlock for Zoë Quill", wearer="zoe-quill"),
                about("Rank", params={"order": [{"wearer": "zoe-quill"}, {"wearer": "strap"}]}),
                about("Zoë Quill Jr came with Zoë Quill", wearer="zoe-quill-jr"),
            ]
        )
        yield store


def test_no_template_key_or_pin_hash_is_readable_in_the_file(store, tmp_path):
    for secret in (WALK, store.roster().devices["quill-band"].key, b"argon2", b"406193"):
        assert secret not in on_disk(tmp_path)


def test_a_missing_or_wrong_key_is_refused_and_never_replaced(store, tmp_path):
    key = tmp_path / "vitalgate.key"
    key.write_text("00" * 32)
    with pytest.raises(VitalgateError, match="not this database's key"), open_store(tmp_path) as it:
        it.roster()
    key.unlink()
    with (
        pytest.raises(VitalgateError, match="cannot be read without it"),
        open_store(tmp_path) as it,
    ):
        it.people.enroll("New", [("gait", Template("m", b""))])
    assert not key.exists()


def test_a_template_moved_to_another_person_does_not_open(store):
    store.db.execute("UPDATE templates SET person = 'zoe-quill-jr'")
    with pytest.raises(VitalgateError, match="gait template of zoe-quill-jr is damaged"):
        store.roster()


@pytest.mark.parametrize(
    "pin", ["1234", "123456", "654321", "111111", "121212", "abcdef", "٤٠٦١٩٣"]
)
def test_a_weak_pin_is_refused(store, pin):
    with pytest.raises(VitalgateError, match="PIN"):
        store.pins.set("Zoë Quill", pin)


def test_the_duress_pin_is_told_from_the_usual_one_and_must_differ(store):
    assert store.pins.get("Zoë Quill").check("406193") == (True, False)
    with pytest.raises(VitalgateError, match="must differ"):
        store.pins.set("Zoë Quill", "406193", duress=True)
    store.pins.set("Zoë Quill", "731905", duress=True)
    checks = map(store.pins.get("Zoë Quill").check, ["406193", "731905", "406194"])
    assert list(checks) == [(True, False), (False, True), (False, False)]


def test_an_export_holds_the_persons_data_and_no_one_elses(store):
    exported = json.loads(json.dumps(privacy.export(store, "Zoë Quill", "responders")))
    assert [base64.b64decode(each["data"]) for each in exported["templates"]] == [WALK]
    assert [each["value"] for each in exported["history"]] == [61.237] * 500
    assert [each["summary"] for each in exported["decisions"]] == ["Unlock for Zoë Quill"]
    assert "strap" not in str(exported)


def test_erasure_leaves_nothing_in_the_file_even_while_another_connection_is_open(store, tmp_path):
    sealed = store.db.execute("SELECT sealed_data FROM templates ORDER BY id").fetchone()[0]
    assert sealed in on_disk(tmp_path)
    with open_store(tmp_path) as other:
        privacy.erase(other, "Zoë Quill")

    left = on_disk(tmp_path).replace(b"Quill Jr", b"").replace(b"quill-jr", b"")
    for trace in (b"Quill", b"quill", b"61.237", sealed):
        assert trace not in left
    assert store.roster().devices["spare"].people == ("Zoë Quill Jr",)
    assert len(store.history.of("zoe-quill-jr")) == 500
    assert [e.decision.summary for e in store.journal.all("responders")] == [
        "Zoë Quill Jr came with [erased]"
    ]


def test_erasure_finds_a_former_band_and_spares_others_purchases_on_a_shared_one(store):
    store.history.add([Reading(wearer="spare", kind="heart_rate", value=70, t=1, expires=0)])
    theirs = about("Charge the son", wearer="spare", params={"person": "Zoë Quill Jr"})
    store.journal.record([theirs, about("Refuse someone", wearer="spare")])
    store.devices.unpair("spare")
    privacy.erase(store, "Zoë Quill")
    assert store.history.of("spare") == []
    assert [
        e.decision for e in store.journal.all("responders") if e.decision.wearer == "spare"
    ] == [theirs]


def test_erasure_waits_for_an_unsettled_payment_unless_forced(store):
    store.journal.record([about("Refund", wearer="zoe-quill", durable=True)])
    with pytest.raises(VitalgateError, match="'Refund' is not settled"):
        privacy.erase(store, "Zoë Quill")
    privacy.erase(store, "Zoë Quill", force=True)
    assert store.people.find("Zoë Quill") is None


def test_erasing_a_second_time_spares_a_namesake(store):
    first = store.people.get("Zoë Quill")
    privacy.erase(store, first.name)
    namesake = store.people.enroll(first.name)
    privacy.begin_erasure(store, first, {first.id})
    privacy.finish_erasures(store)
    assert store.people.find(first.name) == namesake
