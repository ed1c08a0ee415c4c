"""A simulated casualty's record, as FHIR, CSV and a MIST sheet."""

import csv
import io
import json
from dataclasses import replace
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import pytest
from fhir.resources.R4B.bundle import Bundle
from hypothesis import given
from hypothesis import strategies as st

from vitalgate.api import Fact
from vitalgate.features.incidents import exports, fhir, mist
from vitalgate.features.incidents.records import LastValue, Record, Row

T = 1_800_000_000.0  # 08:00 UTC on 15 January 2027.
BARE = Record(id="5b0f6a52-0d6c-4c3e-9a57-1f0c6f1d2a10", wearer="band", incident="Drill", since=T)
RECORD = replace(
    BARE,
    until=T + 600,
    handed_to="Ambulance 7",
    row=Row(triage="immediate", signs={"hr": LastValue(value=131, t=T + 590)}),
    facts=[
        Fact("casualty", {"tag": "T-14", "name": "Zoë", "sex": "female"}, T + 1, "medic"),
        Fact("casualty", {"mechanism": "Fall", "injuries": "Left thigh"}, T + 2, "medic"),
        Fact("assessment", {"gcs": 13, "avpu": "V", "sbp": 84.0, "rr": 0.0}, T + 60, "medic"),
        Fact("treatment", {"what": "tourniquet", "detail": "left thigh"}, T + 120, "medic"),
    ],
    history=[(T, "heart_rate", 96.0), (T, "triage", "delayed"), (T + 60, "triage", "immediate")],
)


def saying(text):
    details = dict.fromkeys(("tag", "name", "mechanism", "injuries"), text)
    facts = [Fact("casualty", details, T, text), Fact("note", {"text": text}, T + 1, text)]
    return replace(RECORD, facts=facts, incident=text, handed_to=text)


def resources(record, type):
    bundle = json.loads(json.dumps(fhir.bundle([record])))
    Bundle.model_validate(bundle)
    return [e["resource"] for e in bundle["entry"] if e["resource"]["resourceType"] == type]


def coded(record, loinc):
    return [
        each
        for each in resources(record, "Observation")
        if loinc in [coding["code"] for coding in each["code"].get("coding", ())]
    ]


def rows(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"), newline="")))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += f"{data} "


def test_the_bundle_has_the_patient_their_signs_and_their_treatment():
    (patient,) = resources(RECORD, "Patient")
    assert (patient["name"], patient["gender"]) == ([{"text": "Zoë"}], "female")
    assert [each["valueQuantity"]["value"] for each in coded(RECORD, "8867-4")] == [96, 131]
    assert coded(RECORD, "9279-1")[0]["valueQuantity"]["value"] == 0  # Not breathing is a finding.
    systolic, diastolic = coded(RECORD, "85354-9")[0]["component"]
    assert (systolic["valueQuantity"]["code"], "valueQuantity" in diastolic) == ("mm[Hg]", False)
    assert coded(RECORD, "2708-6") == []
    assert resources(RECORD, "Procedure")[0]["performedDateTime"] == "2027-01-15T08:02:00+00:00"


def test_each_resource_has_an_identity_of_its_own_and_every_reference_resolves():
    other = replace(RECORD, id="0e0f6a52-0d6c-4c3e-9a57-1f0c6f1d2a10")
    entries = fhir.bundle([RECORD, other])["entry"]
    urls = [entry["fullUrl"] for entry in entries]
    assert len(set(urls)) == len(urls)
    for resource in (entry["resource"] for entry in entries):
        assert all(resource[k]["reference"] in urls for k in {"subject", "encounter"} & {*resource})


def test_a_long_stay_is_thinned_but_ends_with_the_newest_value():
    history = [(T + 60 * n, "heart_rate", 60.0 + n % 50) for n in range(1000)]
    pulses = coded(replace(BARE, history=history), "8867-4")
    assert 100 < len(pulses) <= 120
    assert pulses[-1]["valueQuantity"]["value"] == 109


def test_a_casualty_of_whom_nothing_is_known_is_not_made_normal():
    assert resources(BARE, "Observation") == []
    (row,) = rows(exports.summary([BARE]))
    assert (row["triage"], row["hr"], row["gcs"]) == ("unknown", "", "")
    assert "Mechanism not recorded" in Page(mist.sheets([BARE])).text


def test_the_tables_have_the_last_values_and_every_value():
    (row,) = rows(exports.summary([RECORD]))
    assert (row["name"], row["hr"], row["status"]) == ("Zoë", "131", "Handed over to Ambulance 7")
    logged = [(each["what"], each["value"], each["by"]) for each in rows(exports.log([RECORD]))]
    assert {("hr", "96.0", "sensor"), ("gcs", "13", "medic")} < set(logged)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@A1", "\t=1", "\r\n=1", "\uff1d1"])
def test_no_cell_is_a_formula(text):
    record = replace(saying(text), row=Row(position=(-33.9, 18.4)))
    (row,) = rows(exports.summary([record]))
    assert (row["name"], row["tag"], row["latitude"]) == ("", f"'{text}", "-33.9")
    assert [r["value"] for r in rows(exports.log([record])) if r["what"] == "note"] == [f"'{text}"]


@given(st.text(st.sampled_from("<>&\"'/=;,\n\x00\x1b bé\U0001f691"), min_size=1))
def test_what_was_typed_stays_text(text):
    record = saying(f"<b>{text}<script>")
    page = Page(mist.sheets([record]))
    assert page.tags == Page(mist.sheets([saying("plain")])).tags
    assert f"<b>{text}<script>" in page.text
    assert rows(exports.summary([record]))[0]["injuries"] == f"<b>{text}<script>"
    assert "\\u00" not in json.dumps(resources(record, "Condition"), ensure_ascii=False)


def test_the_sheet_tells_the_time_as_the_tablet_does_and_an_override_wins():
    override = Fact("override", {"category": "expectant"}, T + 300, "medic")
    record = replace(RECORD, facts=[*RECORD.facts, override])
    text = Page(mist.sheets([record], zone=ZoneInfo("Asia/Kolkata"))).text
    assert "13:32 tourniquet, left thigh" in text
    assert "expectant Category set by medic at 13:35" in text


def test_a_further_sensor_is_no_casualty_but_what_it_measured_is_in_the_log():
    clip = replace(RECORD, id=BARE.id[::-1].replace("-", ""), facts=[], put_on="band")
    both = [RECORD, clip]
    assert [row["id"] for row in rows(exports.summary(both))] == [RECORD.id]
    assert (fhir.bundle(both), mist.sheets(both)) == (fhir.bundle([RECORD]), mist.sheets([RECORD]))
    assert "Counted as a sensor of band" in exports.log(both)


@pytest.mark.parametrize(("age", "warned"), [(0, True), (15, True), (16, False)])
def test_a_sheet_made_without_the_board_still_warns_of_a_child(age, warned):
    record = replace(BARE, facts=[Fact("assessment", {"age": age}, T, "medic")])
    assert ("A child" in mist.sheets([record])) == warned
