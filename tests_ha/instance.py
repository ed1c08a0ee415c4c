"""A real Home Assistant with its MQTT integration. It runs in .venv-ha until SIGTERM.

Usage: instance.py FOLDER MQTT_SETTINGS_AS_JSON. It prints what happens, one JSON object a line.
SIGUSR1 presses Ann's Acknowledge button.
"""

import asyncio
import json
import logging
import signal
import sys
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.helpers import device_registry
from homeassistant.setup import async_setup_component
from homeassistant.util.yaml import load_yaml
from isolation import require_only_loopback


def report(**fields):
    print(json.dumps(fields, default=str), flush=True)


class Complaints(logging.Handler):
    def emit(self, record):
        report(log=self.format(record), logger=record.name, level=record.levelname)


def watch(hass):
    @core.callback
    def on_state(event):
        new = event.data["new_state"]
        attributes = dict(new.attributes) if new else {}
        report(entity=event.data["entity_id"], state=new and new.state, attributes=attributes)

    @core.callback
    def on_devices(_=None):
        report(devices=[each.name for each in device_registry.async_get(hass).devices.values()])

    hass.bus.async_listen("state_changed", on_state)
    hass.bus.async_listen("device_registry_updated", on_devices)
    hass.bus.async_listen("welcome_home", lambda event: report(automation=dict(event.data)))
    on_devices()


async def main(folder, mqtt):
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    watch(hass)
    config = {"http": {"server_host": "127.0.0.1"}, **load_yaml(folder / "configuration.yaml")}
    for component in ("homeassistant", "http", "automation"):
        assert await async_setup_component(hass, component, config), component
    await hass.async_start()
    if hass.config_entries.async_entries("mqtt"):
        assert await async_setup_component(hass, "mqtt", config)
    else:
        flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
        done = await hass.config_entries.flow.async_configure(flow["flow_id"], mqtt)
        assert done["type"] == "create_entry", done

    def press():
        button = {"entity_id": "button.ann_acknowledge"}
        hass.async_create_task(hass.services.async_call("button", "press", button))

    asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, press)
    report(ready=True)
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    await stopping.wait()
    await hass.async_stop()


if __name__ == "__main__":
    require_only_loopback()
    logging.basicConfig(level=logging.WARNING, handlers=[Complaints()], format="%(message)s")
    asyncio.run(main(Path(sys.argv[1]), json.loads(sys.argv[2])))
