"""An example policy. It has no code for restarts, erasure or reused sensors, and needs none."""

from dataclasses import dataclass

from vitalgate.api import Alarm, Policy, Reason, State, Wearer, World, hookimpl


@dataclass
class Shaking:
    seconds: float = 0.0


SHAKING = State("shaking", Shaking)
ALARM = Alarm(key="tremor", text="shaking for a minute")


def on_reading(world: World, wearer: Wearer) -> None:
    tremor, shaking = world.latest(wearer, "tremor"), world.state(SHAKING, wearer)
    if tremor is None or tremor.value is None:
        return
    reason = Reason(f"tremor of {tremor.value} g, limit 0.1", True, tremor)
    shaking.seconds = shaking.seconds + 4 if tremor.value > 0.1 else 0  # One reading in 4 s.
    if shaking.seconds >= 60:
        world.alarms.raise_(ALARM, wearer, reason)
    elif not shaking.seconds:
        world.alarms.clear(ALARM.key, wearer, reason)


@hookimpl
def vitalgate_policies() -> list[Policy]:
    return [Policy(name="tremor_alarm", reads=["tremor"], on_reading=on_reading)]
