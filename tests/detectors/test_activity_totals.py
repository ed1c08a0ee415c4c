"""Whom the day's work is credited to, and which day. The detectors before it are scripted."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalgate.api import Detector, Fact, Finding, Kind, Memo, Reading, Step
from vitalgate.api.testing import frame, run
from vitalgate_plugins.detectors.activity.kinds import BODY, WORK
from vitalgate_plugins.detectors.activity.totals import ActivitySettings, totals_detector
from vitalgate_plugins.detectors.activity.tracker import Work

ZONE = ZoneInfo("Europe/Berlin")
NOON = datetime(2026, 6, 1, 12, tzinfo=ZONE).timestamp()
KINDS = {name: Kind(name, label=name) for name in ("identity", "fake_motion", "live")}
STRIDE = Work(steps=4, metres=3.0, mets=4.0)
REST = {"work": None, "identity": None}


def day(*spells, start=NOON, owner="ada", memos=None, facts=(), **settings):
    """The last reading of each kind. A spell is seconds, and how it differs from Ada walking."""
    script = []
    for seconds, differences in spells:
        usual = {"work": STRIDE, "identity": "ada", "fake_motion": False, "live": True}
        script += [usual | differences] * (seconds // 2)

    def play(step):
        for now in script[round(step.t - start) // 2 - 1 :][:1]:
            yield from (Finding(kind, now[name]) for name, kind in KINDS.items())
            if now["work"]:
                yield Finding(WORK, now["work"])

    gives = [WORK, *KINDS.values()]
    scripted = Detector(
        name="s", gives=gives, every_s=2, spots=["hr"], track=lambda: play, forms=[BODY]
    )
    detectors = [scripted, totals_detector(ActivitySettings(**settings), ZONE)]
    clock = frame("hr", [60] * len(script), 0.5, t=start)
    readings = run(detectors, [clock], owner=owner, memos=memos, facts=facts)
    return {each.kind: each for each in readings}


def counts(last):
    return last["steps_today"].value, last["steps_left_out_today"].value


def test_a_recognised_walk_counts_from_before_it_was_recognised():
    facts = [Fact(BODY.name, {"weight_kg": 100, "step_goal": 1000})]
    last = day((40, {"identity": None}), (80, {}), (40, REST), facts=facts)
    assert counts(last) == (240, 0)
    assert last["distance_today"].value == 180
    assert last["calories_today"].value == 10  # 3 METs above rest, for 100 kg and 2 minutes.
    assert last["active_min_today"].value == 2
    assert last["goal_percent"].value == 24


@pytest.mark.parametrize(
    ("differences", "cause"),
    [
        ({"identity": None}, "not recognised"),
        ({"identity": "bob"}, "someone else"),
        ({"fake_motion": True}, "not a person's"),
        ({"live": False}, "not on a living body"),
    ],
)
def test_what_is_left_out_says_why(differences, cause):
    last = day((60, differences), (130, REST))
    assert counts(last) == (0, 120)
    assert last["calories_today"].value == last["distance_today"].value == 0
    (note,) = last["steps_left_out_today"].notes
    assert note.startswith("120 steps") and cause in note


def test_a_machine_takes_back_the_steps_that_it_made_before_it_was_caught():
    assert counts(day((16, {}), (44, {"fake_motion": True}), (40, REST))) == (0, 120)


def test_being_recognised_does_not_vouch_for_an_earlier_walk():
    assert counts(day((20, {"identity": None}), (40, REST), (30, {}), (130, REST))) == (60, 40)


def test_a_home_without_enrolled_walks_can_count_by_pairing_but_not_fakes():
    spells = (60, {"identity": None}), (40, REST), (20, {"fake_motion": True}), (40, REST)
    assert counts(day(*spells, totals_for="paired")) == (120, 40)


def test_an_unpaired_device_has_totals_only_if_anyone_may():
    spells = (60, {"identity": None}), (40, REST)
    last = day(*spells, owner=None, totals_for="paired")
    assert "steps_today" not in last
    assert "not paired" in last["steps_left_out_today"].notes[0]
    assert counts(day(*spells, owner=None, totals_for="anyone")) == (120, 0)


def test_a_restart_loses_no_step_and_counts_none_twice():
    memos = {}
    shown, _ = counts(day((60, {}), memos=memos))
    assert 0 < shown <= 80
    for later_s in (600, 1200):
        assert counts(day((40, REST), start=NOON + later_s, memos=memos)) == (80, 40)


@pytest.mark.parametrize(("month", "date", "hours"), [(3, 29, 23), (6, 1, 24), (10, 25, 25)])
def test_a_day_runs_from_one_local_midnight_to_the_next(month, date, hours):
    memos, midnight = {}, datetime(2026, month, date, tzinfo=ZONE).timestamp()
    assert counts(day((60, {}), (40, REST), start=midnight - 20, memos=memos)) == (80, 0)
    ends = midnight + hours * 3600
    assert counts(day((40, REST), start=ends - 60, memos=memos)) == (80, 0)
    assert counts(day((80, REST), start=ends - 60, memos=memos)) == (0, 0)


def test_a_spell_with_a_wrong_clock_costs_the_day_nothing():
    memos = {}
    for start in (NOON, NOON + 400 * 86_400, NOON - 400 * 86_400):
        assert counts(day((60, {}), (40, REST), start=start, memos=memos)) == (120, 0)
    assert counts(day((40, REST), start=NOON + 600, memos=memos)) == (120, 0)


def test_a_shared_band_keeps_each_persons_steps_apart():
    track, shown = totals_detector(ActivitySettings(), ZONE).track(), []
    for index, name in enumerate(["ada"] * 2 + [None] * 4 + ["bob"] + [None] * 4):
        t = NOON + 10 * index
        values = {"identity": name, WORK.name: STRIDE} if name else {}
        new = [Reading(wearer="w", kind=k, value=v, t=t, expires=t) for k, v in values.items()]
        found = [
            e for e in track(Step(t=t, people=("ada", "bob"), _new=new)) if not isinstance(e, Memo)
        ]
        shown += [(e.value, *e.notes) for e in found if e.kind.name == "steps_today"]
    assert (8, "for ada") in shown
    assert shown[-1] == (4, "for bob")


_SPELLS = [
    {},
    REST,
    {"identity": None},
    {"identity": "bob"},
    {"fake_motion": True},
    {"live": False},
]


@given(st.lists(st.tuples(st.sampled_from([2, 14, 50]), st.sampled_from(_SPELLS)), max_size=6))
def test_every_step_is_credited_or_left_out(spells):
    credited, left_out = counts(day(*spells, (140, REST)))
    assert credited + left_out == sum(2 * s for s, each in spells if each is not REST)
    assert credited <= sum(2 * s for s, each in spells if each in ({}, {"identity": None}))
