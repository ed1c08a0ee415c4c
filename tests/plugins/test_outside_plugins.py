"""An outside plugin wins a name, the user is told, and no door loses a guard."""

import sys
from importlib.metadata import EntryPoint, entry_points
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from tests.detectors.test_falls import FLAT, fall, hold
from vitalgate.api import (
    Detector,
    FileHints,
    FileReader,
    Frame,
    Kind,
    Policy,
    Recording,
    Settings,
    Signal,
    VitalgateError,
    hookimpl,
)
from vitalgate.cli import gateway as commands
from vitalgate.cli.options import read_recording
from vitalgate.config import plugins
from vitalgate.config.file import ConfigFile

DOOR = """
[plugins.access.doors.front]
lock = "front"
allow = ["Ann"]
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a plugin whose hooks return these parts, or call these functions of the config."""

    def install(name="mine", text="", **hooks):
        module = ModuleType("outside")
        for hook, parts in hooks.items():
            give = parts if callable(parts) else lambda config, *, parts=parts: parts
            setattr(module, f"vitalgate_{hook}", hookimpl(give))
        monkeypatch.setitem(sys.modules, "outside", module)
        found = [*entry_points(group="vitalgate"), EntryPoint(name, "outside", "vitalgate")]
        monkeypatch.setattr(plugins, "entry_points", lambda group: found)
        (tmp_path / "c.toml").write_text(text)
        return plugins.Plugins(ConfigFile(tmp_path / "c.toml"))

    return install


def giving(kind, name="mine", label="Mine", reads=("heart_rate",)):
    gives = [Kind(kind, label=label)]
    return [Detector(name=name, gives=gives, every_s=1, reads=reads, track=lambda: lambda _: ())]


def notes(found):
    return "\n".join(note for each in found.installed for note in each.gave_way)


def test_with_no_clash_nothing_gives_way(install):
    assert notes(install(detectors=giving("tremor"))) == ""


@pytest.mark.parametrize("command", [commands.check, commands.plugins])
def test_the_user_is_told_what_gave_way_and_what_went_with_it(install, capsys, command):
    assert install(detectors=giving("near")).plan.kinds["near"].label == "Mine"
    command()
    assert (
        "the built-in detector 'proximity' gives only distance_m,"
        " as the plugin mine declares the kind 'near'"
    ) in capsys.readouterr().out
    found = install(detectors=giving("near", name="proximity"))
    assert "the detector 'proximity'; nothing gives distance_m" in notes(found)


def test_a_signal_keeps_the_meaning_that_the_outside_plugin_gives_it(install):
    found = install(signals=[Signal(name="glucose", unit="", label="A waveform here")])
    assert found.plan.signals["glucose"].waveform
    assert "detector 'glucose' is off" in notes(found)


class Own(Settings):
    colour: str


@pytest.mark.parametrize("name", ["webhook", "motion"])
def test_a_namesake_takes_the_table_and_leaves_the_built_ins_parts(install, name):
    def detectors(config):
        return giving("tremor", label=config.settings(name, Own).colour)

    found = install(name, f'[plugins.{name}]\ncolour = "red"', detectors=detectors)
    assert found.plan.kinds["tremor"].label == "red"
    assert "fake_motion" in found.plan.kinds
    assert f"[plugins.{name}] goes to the outside plugin" in notes(found)


@pytest.mark.parametrize("kind", ["activity", "asleep", "fall", "stress", "mets", "effort"])
def test_a_built_in_stops_reading_an_outside_kind_that_rests_on_it(install, kind):
    reads = ["trust", "drowsiness", "triage", "spo2"]
    found = install(detectors=giving(kind, reads=reads))
    assert found.plan.kinds[kind].label == "Mine"
    assert all("mine" in [each.name for each in found.plan.readers[name]] for name in reads)
    if kind == "activity":
        assert "'alertness' does without activity" in notes(found)


@pytest.mark.parametrize(
    "hooks",
    [
        *({"detectors": giving(kind)} for kind in ("live", "fake_motion", "gait_match")),
        *({"detectors": giving(kind)} for kind in ("pulse_match", "trust", "duress", "tap")),
        *({"detectors": giving(kind)} for kind in ("heart_rate", "spo2", "risk")),
        {"detectors": giving("tremor", name="gait")},
        {"signals": [Signal(name="accel", unit="m/s2", label="Mine", channels=3)]},
        {"policies": [Policy(name="access")], "text": DOOR},
    ],
)
def test_what_is_essential_is_never_displaced_unasked(install, hooks):
    with pytest.raises(VitalgateError, match=r"plugin mine .*safety rests on.*disabled_plugins"):
        install(**hooks)


def test_a_guard_can_be_replaced_on_purpose_but_never_loses_an_input(install):
    text = 'disabled_plugins = ["gait"]'
    found = install(text=text, detectors=giving("gait_match"))
    assert "trust" in [each.name for each in found.plan.readers["gait_match"]]
    with pytest.raises(VitalgateError, match="in a circle"):
        install(text=text, detectors=giving("gait_match", reads=["trust"]))


def test_a_reader_wins_a_suffix_and_gets_hints_only_if_it_takes_them(install, tmp_path):
    def plain(path, signals):
        return Recording(frames=[Frame("file", "hr", 0, np.array([70.0]))], duration_s=7)

    def hinted(path, signals, hints):
        return Recording(frames=[], duration_s=hints.rate_hz or 1)

    readers = [
        FileReader(name="plain", suffixes=[".csv"], read=plain),
        FileReader(name="hinted", suffixes=[".own"], read=hinted),
    ]
    found = install("a_first", file_readers=readers)
    (table := tmp_path / "a.csv").touch()
    (own := tmp_path / "a.own").touch()
    assert read_recording(table, found).duration_s == 7
    assert read_recording(own, found).duration_s == 1
    assert read_recording(own, found, FileHints(rate_hz=25)).duration_s == 25
    with pytest.raises(VitalgateError, match="the reader plain takes no --rate"):
        read_recording(table, found, FileHints(rate_hz=25))


def test_an_outside_impact_does_not_switch_off_falls(gateway):
    mine = SimpleNamespace(vitalgate_detectors=hookimpl(lambda: giving("impact")))
    g = gateway("", plugins={"mine": mine}, only=["care"])
    accel = np.vstack([hold(5), fall(), hold(9, FLAT)])[::2]
    g.keep_sending("band", accel=lambda t: accel[round(t) * 50 :][:50])
    g.advance(14)
    assert [each.key for each in g.alarms()] == ["fall"]
    assert "impact" not in {each.kind for each in g.readings}
