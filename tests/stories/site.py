"""One gateway that runs every policy, and a model of which body wears which device.

Each body has its own number, which shows in its skin temperature, its SpO2 and its notes. So
whatever a screen or a route shows can be traced to the body that it came from.
"""

import re
from collections import Counter
from contextlib import suppress
from itertools import count

import vitalgate_tremor
import vitalgate_tremor_alarm
from vitalgate.api import RefusedError, testing

CONFIG = """
[plugins.care]
contacts = [{ target = "carer" }]
answer_s = 5

[plugins.ranking]
casualties = ["*"]

[plugins.drowsiness]
drivers = ["*"]
hold_s = 2

[plugins.team]
members = ["*"]

[plugins.rules.low_oxygen]
when = [{ kind = "spo2", below = 80 }]
unpaired = true
alert = "{person} has an SpO2 of {spo2}"
urgent = true
do = [{ action = "turn_on", target = "lamp" }]
on_end = [{ action = "turn_off", target = "lamp" }]

[plugins.comfort.rooms.lounge]
thermostat = "heating"
prefer_c = { Ann = 21 }

[plugins.vehicle]
drivers = ["*"]
gps = "van"
dispatchers = [{ target = "office" }]

[plugins.access.doors.front]
lock = "bolt"
allow = ["Ann", "Bob"]

[plugins.payment.tills.cafe]
currency = "eur"
max_amount = 100
daily_limit = 100_000
"""
TARGETS = {
    "carer": ["notify"],
    "office": ["notify"],
    "lamp": ["turn_on", "turn_off"],
    "heating": ["set_temperature"],
    "bolt": ["unlock", "lock"],
    "stripe": ["charge", "hold", "capture", "cancel", "refund"],
}
PIN, DURESS_PIN = "406193", "718205"
BANDS = {"band-a": "Ann", "band-b": "Bob"}
SENSORS = ("s1", "s2")
DEVICES = (*BANDS, *SENSORS)
_TRUSTED = {"live": True, "worn_min": 30.0, "trust": 0.9999}


class Site:
    def __init__(self, folder):
        plugins = {"tremor": vitalgate_tremor, "tremor_alarm": vitalgate_tremor_alarm}
        self.gateway = testing.Gateway(folder, CONFIG, plugins, TARGETS, step_s=0.5)
        self._numbers = count(1)
        self.body_on, self.owner, self.body_of = {}, {}, {}
        self.unwell, self.erased = set(), set()
        self._alarm_bodies, self._wearing_bodies, self._unanswered = {}, {}, set()
        self._requests = []
        for band, name in BANDS.items():
            self._enroll(name, band)
        for sensor in SENSORS:
            self._put_on(sensor, next(self._numbers))
        self.gateway.keep_reading("van", ground_speed=60.0)
        self.wait(3)

    def close(self):
        self.gateway.close()

    def label(self, device):
        return self.owner[device].lower() if device in self.owner else device

    # What can happen.

    def wait(self, seconds):
        self.gateway.advance(seconds)
        self.check()

    def collapse(self, device, seconds=8):
        """Signs that every policy which raises alarms has something to say about."""
        if device in self.body_on:
            self.unwell.add(self.body_on[device])
            self._put_on(device, self.body_on[device])
            self.gateway.read(device, fall=True)
            self.wait(seconds)

    def note(self, device):
        if device in self.body_on:
            self.gateway.enter(device, "note", text=f"body {self.body_on[device]}")
            self.check()

    def acknowledge(self, place):
        if open_ := [each for each in self.gateway.alarms() if "acknowledge" in each.commands]:
            alarm = open_[place % len(open_)]
            self.gateway.answer("acknowledge", alarm)
            self._unanswered.discard(self._identity(alarm))
            self.check()

    def ask(self, policy, device, pin=None):
        target, params = ("front", {}) if policy == "access" else ("cafe", {"amount": 50})
        params |= {"id": f"r{len(self._requests)}", "t": self.gateway.now}
        self._requests.append((policy, target, device, params | ({"pin": pin} if pin else {})))
        self.ask_again()

    def ask_again(self):
        """As a terminal does that has had no answer. A till may do so much later."""
        for policy, target, device, params in self._requests[-2:]:
            later = {"t": self.gateway.now} if policy == "payment" else {}
            with suppress(RefusedError):
                self.gateway.request(policy, target, device, **params | later)
        self.check()

    def restart(self, after_s=0, clock_step_s=0):
        self.gateway.restart(after_s, clock_step_s=clock_step_s)
        self.wait(2)

    def crash(self):
        self.gateway.crash()
        self.wait(2)

    def step_clock(self, seconds):
        self.gateway.step_clock(seconds)
        self.wait(2)

    def reuse(self, sensor, still_on_s=0):
        """Hand its casualty over. It comes off, perhaps late, and goes on someone else."""
        if sensor in self.owner or sensor not in self.body_on:
            return
        self.wait(2)
        self.gateway.hand_over(sensor)
        self.wait(still_on_s)
        self._take_off(sensor)
        self.gateway.advance(6)
        self._put_on(sensor, next(self._numbers))
        self.wait(3)

    def erase(self, name):
        """A namesake is enrolled in the same instant, and given their devices."""
        devices = [device for device, owner in self.owner.items() if owner == name]
        for device in devices:
            self._take_off(device)
        self.gateway.advance(1)
        self.gateway.erase(name)
        self.erased.add(self.body_of[name])
        self._enroll(name, *devices[:1])
        for device in devices[1:]:
            del self.owner[device]
        self.wait(3)

    def swap_bands(self):
        """Each band is taken off, paired with the other person, and put on them."""
        owners = [self.owner.get(band) for band in BANDS]
        if all(owners):
            for band in BANDS:
                self._take_off(band)
            self.gateway.advance(1)
            for band, name in zip(BANDS, reversed(owners), strict=True):
                self.gateway.pair(band, name)
                self.owner[band] = name
                self._put_on(band, self.body_of[name])
            self.wait(3)

    def adopt(self, sensor):
        """A stranger is enrolled, and the sensor that they have on is paired with them."""
        if sensor not in self.owner and sensor in self.body_on:
            self.wait(2)
            name = f"Guest{self.body_on[sensor]}"
            self.gateway.enroll(name, sensor)
            self.owner[sensor], self.body_of[name] = name, self.body_on[sensor]
            self.wait(3)

    # What must always hold.

    def check(self):
        bodies = {self.label(device): body for device, body in self.body_on.items()}
        self._check_readings(bodies)
        self._check_alarms(bodies)
        done = Counter(
            each.key for each in self.gateway.acts if each.action in ("unlock", "charge")
        )
        assert set(done.values()) <= {1}, "something was paid or unlocked twice"

    def check_routes(self):
        """Slower, since it reads everything back."""
        bodies = {self.label(device): body for device, body in self.body_on.items()}
        for label, body in bodies.items():
            facts = self.gateway.http("GET", f"/api/wearers/{label}/facts").json()
            history = self.gateway.http("GET", f"/api/history/{label}").json()
            assert {each["value"]["text"] for each in facts} <= {f"body {body}"}
            assert {_body(each["kind"], each["value"]) for each in history} <= {body, None}
        for entry in self.gateway.journal():
            assert self._wearing_bodies.get(entry.decision.wearing) not in self.erased

    def alarms_of(self, body):
        """The policies and keys of their open alarms, whatever id they are under now."""
        found = map(self._identity, self.gateway.alarms())
        return {(policy, key) for policy, key, whose in found if whose == body}

    def _identity(self, alarm):
        return alarm.policy, alarm.key, self._alarm_bodies.get((alarm.policy, alarm.id))

    def _check_alarms(self, bodies):
        alarms = [each for each in self.gateway.alarms() if each.wearer]
        for alarm in alarms:
            wearer = bodies.get(alarm.wearer, self._wearing_bodies.get(alarm.wearing))
            body = self._alarm_bodies.setdefault((alarm.policy, alarm.id), wearer)
            assert body not in self.erased, f"{alarm.text!r} outlived an erasure"
            assert bodies.get(alarm.wearer, body) == body, f"{alarm.text!r} is under another body"
            for spo2 in re.findall(r"SpO2 of ([\d.]+)", alarm.text):
                assert body in (None, _body("spo2", float(spo2)))
        shown = set(map(self._identity, alarms))
        lost = {each for each in self._unanswered - shown if each[-1] not in self.erased}
        assert not lost, "an open alarm was lost"
        loud = [each for each in alarms if each.urgent and not each.answered]
        twice = Counter((each.policy, each.key, each.wearing) for each in loud)
        assert set(twice.values()) <= {1}, "one alarm sounds twice"
        self._unanswered = set(map(self._identity, loud))

    def _check_readings(self, bodies):
        for reading in self.gateway.readings:
            if body := _body(reading.kind, reading.value):
                assert self._wearing_bodies.setdefault(reading.wearing, body) == body
        self.gateway.readings.clear()
        for row in self.gateway.view("ranking"):
            if "spo2" in row["signs"] and row["wearer"] in bodies:
                assert _body("spo2", row["signs"]["spo2"]["value"]) == bodies[row["wearer"]]

    def _enroll(self, name, *devices):
        self.gateway.enroll(name, *devices)
        self.body_of[name] = next(self._numbers)
        for device in devices:
            self.owner[device] = name
            self._put_on(device, self.body_of[name])

    def set_pins(self, name):
        with self.gateway.store() as store:
            store.pins.set(name, PIN)
            store.pins.set(name, DURESS_PIN, duress=True)

    def _put_on(self, device, body):
        self.body_on[device], unwell = body, body in self.unwell
        # Only someone who is unwell sends an SpO2, so that one left behind would show.
        spo2 = {"spo2": 40 + body} if unwell else {}
        self.gateway.keep_sending(
            device, hr=170 if unwell else 70, skin_temp=30 + body / 10, **spo2
        )
        signs = {"drowsiness": 0.9, "tremor": 0.3} if unwell else {"drowsiness": 0.1, "tremor": 0}
        self.gateway.keep_reading(device, **signs, **_TRUSTED)

    def _take_off(self, device):
        self.gateway.take_off(device)
        self.body_on.pop(device, None)


def _body(kind, value):
    if value and kind in ("skin_temp", "spo2"):
        return round(value - 40 if kind == "spo2" else (value - 30) * 10)
    return None
