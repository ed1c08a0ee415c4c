"""A call for help, from someone's own page or from a button."""

from vitalgate.api import Alarm, Called, Command, Reason, RefusedError, Wearer, World

CALL = "call"
_ANSWERS = ("acknowledge", "snooze", "close", "ok", "help")
_KEY = "help"
_MAX_PLACES = 50
_LATE_S = 60.0


def on_press(world: World, press: Called) -> None:
    why = [Reason(f"the button of {press.device} was pressed", True)]
    if (late_s := world.now - press.t) >= _LATE_S:
        why.append(Reason(f"that was {late_s / 60:.0f} min ago"))
    if press.wearer:
        _call(world, press.wearer, why)
        return
    alarm = Alarm(key=f"{_KEY} {press.device}", text=f"Call for help: {press.device}")
    places = sum(each.wearing is None for each in world.alarms.all())
    if places >= _MAX_PLACES and not world.alarms.get(alarm.key, None):
        alarm = Alarm(key=_KEY, text="Calls for help from more buttons")
    _raise(world, alarm, None, why)


def on_command(world: World, command: Command) -> None:
    """It also gets the answers that fit no open alarm."""
    if command.name == CALL:
        if (wearer := world.wearer(command.wearer or "")) is None:
            raise RefusedError("wearer", "name a wearer who is enrolled, or who has a sensor on")
        _call(world, wearer, [Reason(f"called by {command.by or 'someone'}", True)])
    elif command.name not in _ANSWERS:
        known = ", ".join([*_ANSWERS, CALL])
        raise RefusedError("command", f"no command {command.name[:64]!r}; known: {known}")
    elif not isinstance(command.params.get("alert"), str):
        raise RefusedError("command", "params.alert must be the id of an alarm")
    else:
        raise RefusedError("alert", "no such alarm is open; someone may have closed it")


def _call(world: World, wearer: Wearer, why: list[Reason]) -> None:
    room = world.value(wearer, "room")
    text = f"calls for help in {room}" if room else "calls for help"
    _raise(world, Alarm(key=_KEY, text=text, wearer_may="ok"), wearer, why)


def _raise(world: World, alarm: Alarm, wearer: Wearer | None, why: list[Reason]) -> None:
    """A call after an answer sounds anew, since help may not have come."""
    if (open := world.alarms.get(alarm.key, wearer)) and open.unanswered:
        world.alarms.escalate(alarm.key, wearer, Reason("called again", True))
    else:
        world.alarms.raise_(alarm, wearer, *why, anew=True)
