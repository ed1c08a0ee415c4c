"""Ann and Bob at home, on the test kit."""

import json
import shutil
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

NOON = datetime.fromisoformat("2027-01-04T12:00Z").timestamp()  # A Monday.
AFTER_FORMAT_2 = NOON + 14 * 86_400  # Later than all that its folder holds.
SWITCH = ["turn_on", "turn_off"]
LED = "plugins.gpio.leds.led.pin = 21\n"


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def moved_in(gateway, config, **options):
    home = gateway(config, **{"start_at": NOON, "step_s": 1} | options)
    with home.store() as store:
        for name in ("Ann", "Bob"):
            store.people.enroll_by_name(name)
            store.devices.pair(f"{name}-band", [name], signed=False)
    return home


def spend(home, seconds, **readings):
    """Each keyword is a person or a sensor, with their readings. Gives what was decided."""
    devices = {f"{who}-band" if who.istitle() else who: it for who, it in readings.items()}
    for device, values in devices.items():
        home.keep_reading(device, every_s=5, **values)
    decided = home.advance(seconds - 1)
    for device in devices:
        home.take_off(device)
    return decided + home.advance(1)


def upgrade(home, *entries):
    """Start again on a folder of format 2, whose journal has these decisions too."""
    home.stop()
    shutil.rmtree(home.data_dir)
    shutil.copytree(Path(__file__).parents[1] / "formats/2", home.data_dir)
    with closing(sqlite3.connect(home.data_dir / "vitalgate.db")) as db, db:
        for entry in entries:
            reasons = [{"text": "so it was", "passed": True, "reading": None}]
            fields = {"summary": "", "reasons": reasons, "target": None, "wearer": None}
            decision = fields | {"params": {}, "valid_s": 3600} | entry
            outcome = json.dumps({"state": "confirmed", "ok": True})
            row = (decision["t"], decision["policy"], json.dumps(decision), outcome)
            db.execute("INSERT INTO journal VALUES (NULL, ?, ?, NULL, ?, ?)", row)
    home.start()
