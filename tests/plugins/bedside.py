"""The care policy on the test kit, with `ann` enrolled and two contacts to hand."""

import json

import pytest

CHAIN = [{"target": "carer", "wait_s": 100}, {"target": "desk", "do": "send", "wait_s": 200}]
_TARGETS = {"carer": ["notify"], "son": ["notify"], "desk": ["send"], "bell": ["sound"]}
_SENSORS = """
[plugins]
presence = { rooms = ["Hall", "Bedroom"], devices = { ann-band = ["watch:ann"] } }
falls = { worn_on = { helmet = "head" } }
"""


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list) else json.dumps(value)


class Ward:
    def __init__(self, gateway):
        self.gateway = gateway
        gateway.enroll("ann", "ann-band")

    @property
    def alerts(self):
        return [each for each in self.gateway.alarms() if each.policy == "care"]

    @property
    def journal(self):
        return self.gateway.decisions("care")

    @property
    def actions(self):
        return [each.target or each.action for each in self.journal]

    def read(self, who="ann", **values):
        self.gateway.read(who, **values)

    def spend(self, seconds, who="ann", every_s=5, **values):
        """Readings come at the end of each `every_s`. A callable is given the seconds so far."""
        if values and seconds:
            self.gateway.advance(every_s)
            later = {
                kind: (lambda spent, value=value: value(round(spent) + every_s))
                for kind, value in values.items()
                if callable(value)
            }
            self.gateway.keep_reading(who, every_s=every_s, **values | later)
            seconds -= every_s
        self.gateway.advance(seconds)
        self.gateway.take_off(who)

    def press(self, name, alert=None, *, own=False):
        alert = alert or self.alerts[0]
        self.gateway.answer(name, alert, by="ann" if own else "Kim", own=own)


@pytest.fixture(name="ward")
def ward_fixture(gateway):
    """Makes a ward from the keys of `[plugins.care]`."""

    def make(start_at=1.8e9, time_zone="UTC", step_s=5, also=(), **settings):
        settings.setdefault("come_and_go", ["*"])  # Her silences are no part of these tests.
        config = f'time_zone = "{time_zone}"\n{_SENSORS}care = {_toml(settings)}'
        return Ward(
            gateway(
                config, only=["care", *also], targets=_TARGETS, start_at=start_at, step_s=step_s
            )
        )

    return make
