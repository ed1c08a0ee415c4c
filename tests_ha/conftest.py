import json
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.conftest import cleanup, connect, daemon  # noqa: F401 (fixtures)
from tests.hass.manual import example
from tests.rig.processes import wait_until
from tests_ha.isolation import require_only_loopback

HERE = Path(__file__).parent
# What the tests bring about by stopping the broker.
_BROKER_LOSS = re.compile(
    "Error returned from MQTT server|Disconnected from MQTT|Failed to conn"
    "|Error talking to MQTT: The client is not currently connected"
)


def pytest_configure():
    require_only_loopback()


class HomeAssistant:
    """Starts instance.py, and reads what it has reported since its last start."""

    def __init__(self, folder):
        self._folder, self._process, self._earlier = folder, None, []
        folder.mkdir()
        (folder / "configuration.yaml").write_text(example("yaml"))
        (folder / "reports").touch()

    def start(self, port, **login):
        self._earlier += self.reports("log")
        mqtt = json.dumps({"broker": "127.0.0.1", "port": port, **login})
        command = [HERE.parent / ".venv-ha/bin/python", HERE / "instance.py", self._folder, mqtt]
        with (self._folder / "reports").open("w") as reports:
            self._process = subprocess.Popen(command, stdout=reports)

        def ready():
            assert self._process.poll() is None, self.reports("log")
            return self.reports("ready")

        wait_until(ready, "Home Assistant", 180)

    def acknowledge(self):
        self._process.send_signal(signal.SIGUSR1)

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait(90)

    def reports(self, key):
        lines = (self._folder / "reports").read_text().split("\n")[:-1]
        return [report for report in map(json.loads, lines) if key in report]

    def changes(self, entity):
        return [each for each in self.reports("entity") if each["entity"] == entity]

    def history(self, entity):
        return [each["state"] for each in self.changes(entity)]

    def events(self, entity):
        """The attributes of each event. An event entity's state is the time of its last."""
        fired = {each["state"]: each["attributes"] for each in reversed(self.changes(entity))}
        return [fired[at] for at in sorted(fired.keys() - {"unknown", "unavailable", None})]

    @property
    def states(self):
        latest = {each["entity"]: each["state"] for each in self.reports("entity")}
        return {entity: state for entity, state in latest.items() if state is not None}

    @property
    def devices(self):
        return sorted(self.reports("devices")[-1]["devices"])

    @property
    def complaints(self):
        """Every warning and error about MQTT, an entity, a template or an automation."""
        ours = re.compile(
            r"mqtt|sensor|button|event|template|entity|automation|device|^homeassistant$"
        )
        return [
            each["log"]
            for each in self._earlier + self.reports("log")
            if ours.search(each["logger"]) and not _BROKER_LOSS.match(each["log"])
        ]

    def shows(self, entity, state):
        wait_until(lambda: self.states.get(entity) == state, f"{entity} to be {state}", 60)
        return self.changes(entity)[-1]["attributes"]


@pytest.fixture
def hass(tmp_path):
    made = HomeAssistant(tmp_path / "hass")
    yield made
    made.stop()
    assert made.complaints == []
