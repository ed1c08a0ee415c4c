"""A vehicle reports as a wearer does, and must not be taken for one."""

import pytest

from vitalgate.api import Kind, Reading
from vitalgate.api.testing import wearer, world
from vitalgate.config.file import ConfigFile
from vitalgate.config.plugins import Plugins
from vitalgate.config.settings import HomeAssistant
from vitalgate.engine.roster import Roster
from vitalgate.features.home_assistant.discovery import Announced
from vitalgate.features.home_assistant.exposed_wearers import ExposedWearers, Latest
from vitalgate.runtime.clock import Clock
from vitalgate_plugins.triage.ranking import vitalgate_policies

IDS = ("van", "roof", "strap")


@pytest.fixture
def config(tmp_path):
    tables = (
        'can = {device = "van", protocol = "obd2"}\ngpsd.device = "roof"\nvehicle.drivers = ["*"]'
    )
    (tmp_path / "c.toml").write_text(f"[plugins]\n{tables}")
    return ConfigFile(tmp_path / "c.toml")


def test_it_is_not_ranked(config):
    (policy,) = vitalgate_policies(config)
    assert [row["wearer"] for row in policy.view(world(*map(wearer, IDS)))] == ["strap"]


def test_it_is_not_in_home_assistant(config):
    kinds = {"speed": Kind("speed", label="Speed")}
    exposed_wearers = ExposedWearers(
        HomeAssistant(), kinds, Announced("g"), Clock(), Plugins(config).equipment
    )
    readings = {"speed": Reading(wearer="", kind="speed", value=1.0, t=0, expires=1)}
    nodes = exposed_wearers.nodes(Roster(), dict.fromkeys(IDS, Latest(readings, steady=True)), {})
    assert [each.name for each in nodes] == ["strap"]


def test_a_paired_phone_that_gives_the_speed_is_still_a_person(config, gateway, tmp_path):
    g = gateway((tmp_path / "c.toml").read_text(), only=[])
    g.enroll("Ann", "roof")
    for id in IDS:
        g.read(id, heart_rate=70)
    assert [each["name"] for each in g.http("GET", "/api/reports").json()["wearers"]] == [
        "Ann",
        "strap",
    ]
