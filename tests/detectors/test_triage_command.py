import json

import pytest

from vitalgate.api import VitalgateError
from vitalgate_plugins.triage.command import triage


@pytest.fixture
def printed(tmp_path, capsys):
    def printed(text, as_json=False):
        path = tmp_path / "scene.csv"
        path.write_text(text, encoding="utf-8")
        triage(path, as_json)
        return capsys.readouterr()

    return printed


@pytest.fixture
def ranked(printed):
    return lambda text: [json.loads(line) for line in printed(text, True).out.splitlines()]


def test_casualties_come_worst_first_with_their_ids_as_given(ranked):
    rows = ranked(
        "id,hr,rr,sbp,spo2,gcs,avpu,temp,age,walking\n"
        "007,72,14,125,99,15,A,36.8,30,yes\n"
        "NA,88,18,130,97,15,,,30,no\n"
        "old,88,18,130,97,15,,,85,no\n"
        ",,,,,,,,40,\n"
        "1e3,130,32,85,,,V,,30,no\n"
        "arrest,0,0,,,,U,,30,\n"
    )
    assert [(row["id"], row["triage"]) for row in rows] == [
        ("arrest", "immediate"),
        ("1e3", "immediate"),
        ("4", "unknown"),
        ("old", "delayed"),
        ("NA", "delayed"),
        ("007", "minor"),
    ]
    assert list(rows[0]) == ["id", "triage", "risk", "reasons", "child", "scores"]
    assert rows[0]["reasons"][:2] == ["No pulse", "Not breathing"]


def test_the_protocols_and_scales_are_given_where_their_signs_are_known(ranked, printed):
    table = (
        "id,hr,rr,sbp,spo2,gcs,temp,age,walking,Major bleeding,on_oxygen\n"
        "bleeding,100,22,125,97,15,37,30,yes,yes,yes\n"
        "child,90,,,,,,9,,,\n"
    )
    bleeding, child = ranked(table)
    assert (bleeding["triage"], bleeding["child"], child["child"]) == ("immediate", False, True)
    assert set(child["scores"].values()) == {None}
    line = "Scores: START minor, SALT immediate, NEWS2 5, RTS 7.84, shock index 0.8"
    assert line in printed(table).out


@pytest.mark.parametrize(
    "text",
    [
        "Pulse;resp_rate;Systolic BP;SaO2;AVPU;temp_c;Ambulatory\n95;22;105;94;voice;38,5;TRUE",
        "HR (bpm),RR (/min),BP (mmHg),SpO₂ %,avpu,Temp °F,walking\n95,22,105/70,94%,v,101.3,1",
        "hr,rr,sbp,spo2,avpu,temp,walking\nbpm,/min,mmHg,%,,°C,\n95,22,105,94,V,38.5 °C,Y\n",
        'hr,rr,sbp,spo2,avpu,temp,walking\n="95",22,105,94,“V”,101.3 °F,„yes“',
        "|hr|rr|sbp|spo2|avpu|temp|walking|\n|--:|--:|--:|--:|:-:|--|--|\n|95|22|105|94|V|38.5|y|",
    ],
)
def test_other_names_and_spellings_give_the_same_answer(ranked, text):
    assert ranked(text) == ranked("hr,rr,sbp,spo2,avpu,temp,walking\n95,22,105,94,V,38.5,yes")


@pytest.mark.parametrize(
    ("column", "cell"),
    [("hr", "900"), ("hr", "-5"), ("gcs", "20"), ("gcs", "7.5"), ("rr", "fast"), ("avpu", "Z")],
)
def test_an_impossible_cell_spoils_only_itself(printed, ranked, column, cell):
    output = printed(f"id,sbp,{column}\nA,80,\nB,80,{cell}\n", True)
    empty, spoilt = map(json.loads, output.out.splitlines())
    assert (spoilt["triage"], spoilt["risk"]) == ("immediate", empty["risk"])
    assert spoilt["reasons"][-1] == f"Impossible entry: {column}"
    (warning,) = output.err.splitlines()
    assert f"scene.csv, line 3, column {column}: '{cell}'" in warning


def test_what_is_left_out_is_named(printed):
    output = printed("id,hr,rr_ms\nA,80,750\nid,hr,rr_ms\nA,90,666\nTotal,170,\n", True)
    assert len(output.out.splitlines()) == 2
    for warning in ("not used: rr_ms", "line 3: skipped", "also on line 2", "line 5: skipped"):
        assert warning in output.err


def test_an_id_stays_text_in_the_terminal(printed):
    output = printed("id,hr\n[bold]A[/bold]\x1b[2J\u202e,150\nB,\x1b[2J\n")
    assert "[bold]A[/bold]\\x1b[2J\\u202e  immediate" in output.out
    assert "\x1b" not in output.out + output.err


@pytest.mark.parametrize(
    ("text", "cause"),
    [("id,hr\n", "no casualties"), ("pulse,heart_rate\n80,150\n", "both 'pulse' and 'heart_rate'")],
)
def test_a_table_that_cannot_be_ranked_is_refused(printed, text, cause):
    with pytest.raises(VitalgateError, match=cause):
        printed(text)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1252", "José Núñez"), ("cp1251", "Пётр Иванович Смирнов")]
)
def test_a_guessed_code_page_is_named(tmp_path, capsys, encoding, name):
    (tmp_path / "scene.csv").write_text(f"id;hr\r\n{name};80\r\n", encoding)
    triage(tmp_path / "scene.csv", True)
    output = capsys.readouterr()
    assert json.loads(output.out)["id"] == name
    assert f"read as {encoding}" in output.err
