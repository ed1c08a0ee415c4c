"""A simulated van: its CAN frames, and a gateway that rides in it."""

import json
from collections import deque

import can

FIT = {"live": True, "trust": 0.999, "worn_min": 30, "heart_rate": 70, "drowsiness": 0.2}
DROWSY = FIT | {"drowsiness": 0.9}
STRAP = {"heart_rate": 70, "hrv_rmssd": 35}
QUICK = {"hold_s": 2, "warn_s": 3, "pull_over_s": 5, "step_s": 5, "restart_s": 15}
QUICK |= {"recover_s": 30, "break_s": 50, "rest_s": 100}
"""Waits that reach a warning in 2 s, the dispatcher in 10, the limiter in 15 and a rest in 20."""
_SETTINGS = {"name": "Van", "drivers": ["*"], "buzzer": "cab", "interlock": "starter"}
_SETTINGS |= {"limiter": "telematics"}
_TARGETS = {"cab": ["sound"], "starter": ["inhibit_start", "allow_start"]}
_TARGETS |= {"telematics": ["send"], "office": ["notify"]}
_CAN = '[plugins.can]\ndevice = "van"\nprotocol = "j1939"\n'


def j1939(kph, rpm, sender=0):
    speed = b"\xff" + round(kph * 256).to_bytes(2, "little") + b"\xff" * 5
    engine = b"\xff" * 3 + round(rpm * 8).to_bytes(2, "little") + b"\xff" * 3
    return [
        can.Message(arbitration_id=0x18FEF100 | sender, data=speed),
        can.Message(arbitration_id=0x0CF00400 | sender, data=engine),
    ]


class Queue(deque):
    """The receiving end of a bus."""

    def recv(self, timeout):
        return self.popleft() if self else None


class Van:
    """The kit's gateway in a van that Ann and Bob drive. What this lacks is the gateway's own."""

    def __init__(self, gateway, *, config=_CAN, only=("vehicle",), **settings):
        keys = (f"{k} = {json.dumps(v)}" for k, v in (_SETTINGS | settings).items() if v)
        table = "\n".join(["[plugins.vehicle]", 'dispatchers = [{target = "office"}]', *keys])
        self.gateway = gateway(f"{config}\n{table}", only=only, targets=_TARGETS, step_s=1)
        self.enroll("Ann", "ann-band")
        self.enroll("Bob", "bob-band")
        self.advance(1)

    def __getattr__(self, name):
        return getattr(self.gateway, name)

    def drive(self, seconds, kph=80, engine=True, gps=None, proven=True, ann=FIT, **others):
        """The actions decided. With None, the bus or a sensor is silent."""
        bus = kph is not None and {"vehicle_speed": kph, "ignition": engine, "proven": proven}
        sending = {"van": bus, "gps": gps is not None and {"ground_speed": gps}}
        for id, values in {"ann": ann, **others}.items():
            sending[f"{id}-band" if id in ("ann", "bob") else id] = values
        for device, values in sending.items():
            if values:
                self.keep_reading(device, **values)
        decided = self.advance(seconds - 1)
        for device in sending:
            self.take_off(device)
        return [each.action for each in decided + self.advance(1)]

    def park(self, seconds, **options):
        return self.drive(seconds, kph=0, engine=False, **options)

    def tell(self, name, wearer=None, **params):
        return self.command("vehicle", name, wearer, by="Kim", **params)

    def ask(self, wearer=None, **params):
        return self.request("vehicle", "pad", wearer, **params)

    def rows(self, name):
        return [row for row in self.view("vehicle") if row["row"] == name]

    def all(self, action):
        return [each for each in self.decisions("vehicle") if each.action == action]

    def sent(self, target):
        return [each.params["about"] for each in self.acts if each.target == target]

    @property
    def cab(self):
        return self.rows("cab")[0]

    @property
    def held(self):
        orders = [each.action for each in self.acts if each.target == "starter"]
        return orders[-1] == "inhibit_start"

    @property
    def alerts(self):
        return [each.text for each in self.alarms("staff")]
