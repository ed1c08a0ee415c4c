"""Buzzers and LEDs."""

from vitalgate.api import Decision, Outcome
from vitalgate_hardware.gpio.pins import GpioPins

_PATTERNS: dict[str, tuple[float, ...]] = {  # Seconds on, off, on, ...
    "steady": (),
    "slow": (0.5, 0.5),
    "fast": (0.1, 0.1),
    "double": (0.1, 0.1, 0.1, 0.7),
    "sos": (*(0.2, 0.2) * 2, 0.2, 0.6, *(0.6, 0.2) * 2, 0.6, 0.6, *(0.2, 0.2) * 2, 0.2, 1.4),
}
_MAX_S = 600
_DEFAULTS: dict[str, dict[str, object]] = {  # Which are also the params that each action takes.
    "sound": {"pattern": "fast", "seconds": 3},
    "blink": {"pattern": "slow", "seconds": 10},
    "turn_on": {"seconds": None},
    "turn_off": {},
    "silence": {},
}


async def indicate(pins: GpioPins, pin: int, decision: Decision) -> Outcome:
    defaults = _DEFAULTS[decision.action]
    # A policy may keep notes of its own among its params. In a reaction, a stray key is a typo.
    if "event" in decision.params and (stray := decision.params.keys() - {"event", *defaults}):
        known = f"here {decision.action} takes {', '.join(defaults) or 'none'}"
        return Outcome("failed", f"unknown param {min(stray)!r}; {known}")
    if not defaults:
        await pins.drive(decision, pin, 0)
        return Outcome("sent", "off", ok=True)
    wish = {name: decision.params.get(name, default) for name, default in defaults.items()}
    pattern, seconds = wish.get("pattern", "steady"), wish["seconds"]
    if not isinstance(pattern, str) or pattern not in _PATTERNS:
        return Outcome("failed", f"params.pattern: it should be one of {', '.join(_PATTERNS)}")
    if seconds is None and decision.action == "turn_on":
        await pins.drive(decision, pin, None)
        return Outcome("sent", "on", ok=True)
    if isinstance(seconds, bool) or not (
        isinstance(seconds, int | float) and 0 < seconds <= _MAX_S
    ):
        return Outcome("failed", f"params.seconds: it should be a number above 0, up to {_MAX_S}")
    await pins.drive(decision, pin, seconds, _PATTERNS[pattern])
    return Outcome("sent", f"{pattern} for {seconds:g} s", ok=True)
