"""The alarm service, as outside plugins, responders and contacts meet it."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from vitalgate.api import (
    Alarm,
    Alert,
    Answered,
    Decision,
    Policy,
    Reason,
    RefusedError,
    VitalgateError,
    hookimpl,
)

COLD = Alarm(key="cold", text="too cold")
TARGETS = {"nurse": ["notify"], "guard": ["notify"], "bell": ["sound"], "bolt": ["unlock", "lock"]}
MISHAPS = ["nothing", "restart", "crash"]
PIN, DURESS_PIN = "406193", "730581"


def plugin(**hooks):
    policy = Policy(name="chill", reads=["skin_temp"], **hooks)
    return SimpleNamespace(vitalgate_policies=hookimpl(lambda: [policy]))


def raising(alarm=COLD, **hooks):
    """Under 20 °C it raises its alarm, and under 10 °C as a critical one."""

    def on_reading(world, wearer):
        celsius = world.value(wearer, "skin_temp")
        why = Reason(f"{celsius} °C", True)
        if celsius < 20:
            graded = replace(alarm, severity="critical") if celsius < 10 else alarm
            world.alarms.raise_(graded, wearer, why)
        else:
            world.alarms.clear(alarm.key, wearer, why)

    return plugin(on_reading=on_reading, **hooks)


def listing(*, from_the_journal=False):
    """The same through the `alerts` hook, with a dict by wearer id that a restart empties."""

    def policies():
        cold = {}

        def on_reading(world, wearer):
            cold[wearer.id] = world.now
            why = [Reason("under 20 °C", True)]
            yield Decision(
                action="alert", wearer=wearer.id, summary="Too cold", reasons=why, durable=True
            )

        def on_outcome(decision, outcome):
            if from_the_journal and decision.action == "alert":
                cold[decision.wearer] = decision.t

        def on_command(world, command):
            del cold[command.wearer]

        def on_clock_step(step_s):
            cold.update({id: since + step_s for id, since in cold.items()})

        def alerts(world):
            buttons = {"acknowledge": "Seen"}
            for id, since in cold.items():
                yield Alert(id=id, text=f"{id}: too cold", since=since, wearer=id, commands=buttons)

        hooks = (on_reading, on_outcome, on_command, on_clock_step, alerts)
        return [Policy(name="chill", reads=["skin_temp"], **{it.__name__: it for it in hooks})]

    return SimpleNamespace(vitalgate_policies=hookimpl(policies))


PLUGINS = {
    "world.alarms": raising(),
    "alerts": listing(),
    "alerts from the journal": listing(from_the_journal=True),
}


@pytest.fixture
def site(gateway):
    def make(chill=PLUGINS["world.alarms"], config="", also=()):
        only = ["chill", "care", *also]
        return gateway(config, plugins={"chill": chill}, only=only, targets=TARGETS, step_s=5)

    return make


def contacts(*tables):
    return f"[plugins.care]\ncontacts = [{', '.join(f'{{ {each} }}' for each in tables)}]\n"


def chills(site):
    return [each for each in site.alarms() if each.policy == "chill"]


def told(site):
    return [(each.target, each.params["alarm"]["state"]) for each in site.acts]


def befall(site, mishap):
    if mishap != "nothing":
        getattr(site, mishap)()


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("how", PLUGINS)
def test_an_alarm_stays_under_the_casualty_who_was_handed_over(site, how, mishap):
    site = site(PLUGINS[how], also=["ranking"])
    site.read("kit-1", skin_temp=15, triage="minor")
    site.advance(5)
    site.enter("kit-1", "casualty", tag="T-71")
    first = chills(site)[0].wearing
    site.hand_over("kit-1")
    site.read("kit-1", triage="minor")
    site.advance(5)
    site.step_clock(3600)
    site.advance(5)
    befall(site, mishap)
    site.advance(5)

    (left,) = chills(site)
    assert (left.wearer, left.wearing, left.urgent) == (f"kit-1@{first}", first, True)
    assert "T-71" in left.text
    assert left.text.endswith("has left the board")
    (answer,) = site.answer("acknowledge", left, by="Kim")
    assert (answer.wearing, answer.category) == (first, "answer")
    befall(site, mishap)
    assert [each for each in chills(site) if not each.answered] == []

    site.read("kit-1", skin_temp=15)
    (new,) = (each for each in chills(site) if not each.answered)
    assert new.wearer == "kit-1"
    assert new.wearing != first


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("how", PLUGINS)
def test_an_alarm_follows_a_pairing_and_goes_with_the_person(site, how, mishap):
    site = site(PLUGINS[how])
    site.read("band", skin_temp=15)
    site.advance(5)
    site.enroll("Ann", "band")
    befall(site, mishap)
    assert [each.wearer for each in chills(site)] == ["ann"]
    site.erase("Ann")
    assert chills(site) == []
    befall(site, mishap)
    assert (chills(site), site.decisions("chill")) == ([], [])


@pytest.mark.parametrize("mishap", MISHAPS[1:])
@pytest.mark.parametrize("how", PLUGINS)
def test_an_unanswered_alarm_outlasts_the_process(site, how, mishap):
    site = site(PLUGINS[how])
    site.read("band", skin_temp=15)
    site.advance(5)
    (before,) = chills(site)
    for _ in range(2):
        befall(site, mishap)
        site.advance(5)
    (after,) = chills(site)
    assert (after.id, after.text, after.since) == (before.id, "band: too cold", before.since)
    assert (after.wearer, after.urgent, after.answered) == ("band", True, None)
    site.answer("acknowledge")
    assert [each for each in chills(site) if not each.answered] == []


def test_an_alarm_whose_plugin_has_been_removed_can_still_be_answered(site):
    site = site()
    site.read("band", skin_temp=15)
    site.plugins = {}
    site.restart()
    site.answer("acknowledge")
    site.answer("close")
    assert site.alarms() == []


def test_raising_again_sounds_only_when_it_is_graver_or_has_lasted(site):
    site = site(config=contacts('target = "nurse"') + "remind_s = 60")
    site.keep_reading("band", every_s=5, skin_temp=15)
    site.advance(30)
    site.answer("acknowledge")
    site.advance(55)
    assert told(site) == [("nurse", "raised"), ("nurse", "acknowledged")]
    site.advance(10)
    site.answer("acknowledge")
    site.read("band", skin_temp=5)
    steps = [(each.action, each.category) for each in site.decisions("chill") if not each.target]
    answer, alarm = ("acknowledge", "answer"), ("alarm", "alarm")
    assert steps == [alarm, answer, ("remind", "follow_up"), answer, alarm]
    assert [(each.severity, each.answered) for each in site.alarms()] == [("critical", None)]


def test_everyone_who_was_called_hears_the_end_though_the_alarm_grew_graver(site):
    site = site(config=contacts('target = "nurse", wait_s = 10', 'target = "guard"'))
    site.read("band", skin_temp=15)
    site.advance(10)
    site.read("band", skin_temp=5)
    site.answer("acknowledge")
    assert told(site)[3:] == [("nurse", "acknowledged"), ("guard", "acknowledged")]


def test_only_those_who_were_called_hear_the_end_though_a_pairing_changed_the_chain(site):
    site = site(
        config=contacts(
            'target = "nurse", wearers = ["band"]', 'target = "guard", wearers = ["Ann"]'
        )
    )
    site.read("band", skin_temp=15)
    site.enroll("Ann", "band")
    site.answer("acknowledge")
    assert told(site) == [("nurse", "raised"), ("nurse", "acknowledged")]


def test_two_alarms_that_turn_out_to_be_one_stand_no_one_down(site):
    site = site(config=contacts('target = "nurse"'))
    site.enroll("Ann", "ring")
    for device in ("ring", "band"):
        site.read(device, skin_temp=15)
    site.pair("band", "Ann")
    assert [each.wearer for each in site.alarms()] == ["ann"]
    site.answer("acknowledge")
    assert [state for _, state in told(site)] == ["raised", "raised", "acknowledged"]


@pytest.mark.parametrize(
    ("fields", "keys", "called"),
    [
        ({}, "", True),
        ({"severity": "warning"}, "", False),
        ({"calls": False}, "", False),
        ({}, 'policies = ["care"]', False),
        ({}, 'policies = ["ch*"]', True),
        ({}, 'wearers = ["Ann"]', True),
        ({}, 'wearers = ["bob"]', False),
        ({"audience": "staff"}, "", True),
        ({"audience": "responders"}, "", False),
        ({"audience": "responders"}, "silent = true", True),
    ],
)
def test_who_is_called(site, fields, keys, called):
    contact = ", ".join(filter(None, ['target = "nurse"', keys]))
    site = site(raising(replace(COLD, **fields)), contacts(contact))
    site.enroll("Ann", "band")
    site.read("band", skin_temp=15)
    assert len(site.alarms()) == 1
    assert told(site) == [("nurse", "raised")] * called


def test_a_misspelt_policy_of_a_contact_is_refused(site):
    with pytest.raises(VitalgateError, match=r"no policy 'chil' is running; did you mean 'chill'"):
        site(config=contacts('target = "nurse", policies = ["chil"]'))


def test_the_contacts_of_a_dry_run_are_called_for_no_policy(site):
    site = site(config=contacts('target = "nurse"') + "dry_run = true")
    site.read("band", skin_temp=15, glucose=45)
    assert (len(site.alarms()), site.acts) == (2, [])
    assert [each.decision.policy for each in site.journal() if each.decision.target] == ["care"]
    site.restart()
    assert [each.policy for each in site.alarms()] == ["chill"]


@pytest.mark.parametrize("audience", ["everyone", "staff", "responders"])
def test_no_prompt_tells_the_wearer_of_what_they_may_not_see(site, audience):
    alarm = replace(COLD, asks=True, audience=audience)
    site = site(raising(alarm), '[plugins.care]\nprompts = [{ target = "bell" }]')
    site.read("band", skin_temp=15)
    assert [each.target for each in site.acts] == ["bell"] * (audience == "everyone")


def test_the_policy_is_told_of_an_answer_and_the_wearer_has_only_their_own_button(site):
    events = []
    alarm = replace(COLD, wearer_may="acknowledge", closes_after_s=30)
    site = site(raising(alarm, on_event=lambda _, event: events.append(event)))
    site.enroll("Ann", "band")
    site.read("band", skin_temp=15)
    with pytest.raises(RefusedError, match="does not apply"):
        site.answer("ok", own=True)
    site.answer("acknowledge", by="Ann", own=True)
    (event,) = (each for each in events if isinstance(each, Answered))
    assert (event.wearer.name, event.alarm.state, event.command.own) == (
        "Ann",
        "acknowledged",
        True,
    )
    site.advance(25)
    assert [(each.answered, each.commands) for each in site.alarms()] == [("Ann", {})]
    site.advance(5)
    assert site.alarms() == []


def test_an_answer_sends_a_reactions_message_but_sounds_no_siren(site):
    reactions = "".join(
        f'[[reactions]]\npolicy = "chill"\ndo = "{do}"\ntarget = "{target}"\n'
        for do, target in [("sound", "bell"), ("notify", "nurse")]
    )
    site = site(config=reactions)
    site.read("band", skin_temp=15)
    site.answer("acknowledge")
    assert sorted(each.target for each in site.acts) == ["bell", "nurse", "nurse"]


@pytest.fixture
def door(site):
    config = contacts('target = "nurse"', 'target = "guard", silent = true')
    config += '[plugins.access.doors.front]\nlock = "bolt"\nallow = ["Ann", "Bob"]'
    door = site(config=config, also=["access"])
    door.enroll("Ann", "band", pin=PIN)
    with door.store() as store:
        store.pins.set("Ann", DURESS_PIN, duress=True)
    return door


def enter_pin(door, pin, **params):
    door.read("band", live=True, worn_min=5.0, trust=0.995)
    return door.request("access", "front", "band", pin=pin, **params)


@pytest.mark.parametrize("mishap", MISHAPS[1:])
def test_a_duress_pin_gives_responders_a_banner_to_acknowledge(door, mishap):
    assert [(each.action, each.granted) for each in enter_pin(door, DURESS_PIN)] == [
        ("unlock", True)
    ]
    door.advance(5)
    befall(door, mishap)
    (banner,) = door.http("GET", "/api/live", role="responder").json()["alerts"]
    assert banner["text"] == "Silent alarm: Ann is under duress at front"
    assert (banner["audience"], list(banner["commands"])) == ("responders", ["acknowledge"])

    press = {"name": "acknowledge", "wearer": "ann", "params": {"alert": banner["id"]}}
    assert door.http("POST", "/api/policies/alarm/commands", press, role="responder").status == 200
    befall(door, mishap)
    assert [each.answered for each in door.alarms()] == ["responder"]
    messages = [each for each in door.acts if each.action == "notify"]
    assert [each.target for each in messages] == ["guard", "guard"]


def test_a_duress_pin_shows_nothing_to_a_viewer_or_to_the_person(door):
    def tries(id):
        return [
            door.http("POST", "/api/policies/alarm/commands", press, **login)
            for login in logins
            for name in ("acknowledge", "close", "hush")
            for press in (
                {"name": name, "wearer": "ann"},
                {"name": name, "wearer": "ann", "params": {"alert": id}},
            )
        ]

    logins = [{"role": "viewer"}, {"person": "ann"}]
    before = tries("1")
    enter_pin(door, DURESS_PIN)
    door.advance(5)
    assert tries(door.alarms()[0].id) == before
    assert all(each.status >= 400 for each in before)

    pages = [(login, path) for login in logins for path in ("/api/live", "/api/decisions")]
    pages += [(logins[0], "/metrics"), (logins[1], "/api/people/ann/export")]
    for _ in range(2):
        for login, path in pages:
            page = door.http("GET", path, **login)
            assert page.status == 200
            for sign in ("under duress", "duress PIN", "guard", '"policy":"alarm"', '="alarm"'):
                assert sign not in page.text.replace('": "', '":"'), (login, path)
        door.restart()
    assert "under duress" in door.http("GET", "/api/decisions", role="responder").text
    assert door.alarms()[0].answered is None


def test_a_duress_alarm_on_a_shared_band_goes_with_the_one_who_raised_it(door):
    door.enroll("Bob")
    door.pair("band", "Ann", "Bob")
    enter_pin(door, DURESS_PIN, person="Ann")
    assert len(door.alarms()) == 1
    door.erase("Ann")
    assert door.alarms() == []
    door.restart()
    assert door.alarms() == []
