"""Warns a driver whose drowsiness stays high. It never acts on the vehicle."""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from vitalgate.api import Alarm, Config, Policy, Reason, Settings, State, Wearer, World, hookimpl
from vitalgate_plugins.policies.names import is_listed

_KEY, _REPEAT = "drowsy", "repeat"
_RECOVERED_AFTER_S = 60.0  # A score that hovers at the threshold must not clear the warning.
_LAPSES_S = 600.0  # A shift often ends with the band taken off.


class DrowsinessSettings(Settings):
    """The table `[plugins.drowsiness]`."""

    drivers: list[str] = []
    """Wearer ids; `*` matches anything."""
    threshold: Annotated[float, Field(gt=0, le=1)] = 0.7
    hold_s: Annotated[float, Field(ge=0)] = 10
    repeat_s: Annotated[float, Field(ge=1)] = 120


@dataclass
class _Run:
    """An unbroken run of readings on one side of the threshold."""

    drowsy: bool | None = None
    since: float = 0.0
    known_until: float = -math.inf


_RUN = State("run", _Run, saved=False)


def drowsiness(settings: DrowsinessSettings) -> Policy:
    def on_reading(world: World, wearer: Wearer) -> None:
        reading = world.latest(wearer, "drowsiness")
        if reading is None or not is_listed(settings.drivers, wearer.id):
            return
        run = world.state(_RUN, wearer)
        drowsy = None if reading.value is None else reading.value >= settings.threshold
        if drowsy != run.drowsy or world.now > run.known_until:
            run.drowsy, run.since = drowsy, world.now
        run.known_until, held_s = reading.expires, world.now - run.since
        if drowsy is False and held_s >= _RECOVERED_AFTER_S:
            world.alarms.clear(_KEY, wearer, Reason("alert again", True, reading))
            world.timers.cancel(_REPEAT, wearer)
        elif drowsy and held_s >= settings.hold_s and not world.timers.left(_REPEAT, wearer):
            world.timers.start(_REPEAT, settings.repeat_s, wearer)
            warning = Alarm(
                key=_KEY,
                text="drowsy, take a break",
                severity="warning",
                wearer_may="acknowledge",
                rests_on=["drowsiness"],
                lapses_s=_LAPSES_S,
                params={"drowsiness": reading.value},
            )
            level = f"drowsiness {reading.value:.2f}, limit {settings.threshold:g}"
            lasted = f"for {held_s:.0f} s, needs {settings.hold_s:g}"
            why = Reason(level, True, reading), Reason(lasted, True), *map(Reason, reading.notes)
            world.alarms.raise_(warning, wearer, *why, anew=True)

    return Policy(
        name="drowsiness", reads=["drowsiness"], on_reading=on_reading, raises_alarms=True
    )


@hookimpl
def vitalgate_policies(config: Config) -> list[Policy]:
    settings = config.settings("drowsiness", DrowsinessSettings)
    return [drowsiness(settings)] if settings.drivers else []
