"""Who may start, and what the interlock is told."""

from collections.abc import Iterator, Sequence

from vitalgate.api import Decision, Outcome, Reason, Request, Wearer, World
from vitalgate_plugins.policies.assurance import Verdict, is_revoked, judge
from vitalgate_plugins.policies.vehicle.driver import alertness
from vitalgate_plugins.policies.vehicle.ladder import Ladder, Rung
from vitalgate_plugins.policies.vehicle.motion import Motion
from vitalgate_plugins.policies.vehicle.settings import VehicleSettings
from vitalgate_plugins.policies.vehicle.trip import duration

INHIBIT, ALLOW = "inhibit_start", "allow_start"
START, TAKE_WHEEL = "start", "take_wheel"
PERMIT_S = 120
OVERRIDE_S = 600
_SETTLED_S = 3
_SURELY_ASLEEP = 0.7  # The heart alone, which is never surer, mistakes much rest for sleep.
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5, 900
_PROVEN = "the strap's samples are proven"
_UNPROVEN = (
    "the strap is not proven: it needs a bond, trust_bond and a signed pairing,"
    " and up to a minute after a power cut"
)


def _strap(world: World, wearer: Wearer, request: Request | None) -> Verdict | None:
    """A chest strap sends no pulse wave, so it earns no trust, and each start takes a PIN."""
    rate = world.latest(wearer, "heart_rate")
    if not (wearer.people and rate and rate.value) or world.latest(wearer, "live"):
        return None
    person, pin = (request and request.person) or wearer.owner, request and request.pin
    varies = world.latest(wearer, "hrv_rmssd")  # A strap that is off may repeat its last rate.
    alive = bool(varies and varies.value and varies.proven)
    reasons = [Reason(_PROVEN if rate.proven else _UNPROVEN, rate.proven)]
    if rate.proven:  # Otherwise no wait would help.
        heartbeat = "the heartbeat varies" if alive else "waiting for a heartbeat"
        reasons.append(Reason(heartbeat, alive, varies))
    if person and is_revoked(world, person):
        reasons.append(Reason(f"{person} is revoked", False))
    would_help = pin in (None, "wrong") and all(reason.passed for reason in reasons)
    reasons.append(Reason(f"the PIN is {pin}" if pin else "enter your PIN", pin == "right"))
    return Verdict(person, reasons, would_help)


class Starter:
    def __init__(self, settings: VehicleSettings) -> None:
        self._settings = settings
        self.permit_s = 0
        self.override_s = 0
        self.restart_s = 0
        self.hindrances: list[str] = []
        self.ordered: str | None = None
        self.fault: str | None = None
        self._ordered_at: float | None = None
        self._retry_in_s = self._retry_s = _FIRST_RETRY_S

    def judge(
        self, world: World, wearer: Wearer | None, ladder: Ladder, request: Request | None = None
    ) -> Verdict:
        settings = self._settings
        verdict = (wearer and _strap(world, wearer, request)) or judge(
            world, wearer, settings.false_accept, request, counts=request is not None
        )
        fitness = list(self._fitness(world, wearer, ladder)) if wearer else []
        fit = all(reason.passed is not False for reason in fitness)
        return Verdict(verdict.person, fitness + verdict.reasons, verdict.pin_would_help and fit)

    def _fitness(self, world: World, wearer: Wearer, ladder: Ladder) -> Iterator[Reason]:
        if ladder.rung == Rung.REST:
            yield Reason(f"a rest of {duration(self._settings.rest_s)} is due", False)
        asleep = world.latest(wearer, "asleep")
        if asleep and asleep.value and asleep.confidence > _SURELY_ASLEEP:
            yield Reason("the driver is asleep", False, asleep)
        now = alertness(world, wearer, self._settings.threshold)
        # A baseline is learned at the wheel, so a driver who had to have one could never start.
        yield Reason(now.text, None if now.drowsy is None else not now.drowsy, now.reading)

    @property
    def permitted(self) -> bool:
        return self.permit_s > 0 or self.override_s > 0

    def tick(self, motion: Motion) -> None:
        if motion.engine:  # Whoever was let start it may let it idle.
            self.restart_s = self._settings.restart_s
            self.permit_s = self.permit_s and max(self.permit_s, self.restart_s)
        else:
            self.permit_s = max(0, self.permit_s - 1)
            self.restart_s = max(0, self.restart_s - 1)
        if not (motion.engine and motion.stopped):  # It outlasts idling, but not a drive.
            self.override_s = max(0, self.override_s - 1)
        if self.fault and self._retry_in_s > 0:
            self._retry_in_s -= 1

    def order(self, world: World, motion: Motion, *, on_trip: bool) -> Iterator[Decision]:
        """Tell the interlock when what it should do has changed, or it failed to."""
        parked = motion.stopped_s >= _SETTLED_S and not motion.engine
        if not parked:
            yield from self._send(world, ALLOW, ["it is not known to be parked"], motion)
        elif self.permitted:
            why = "it is overridden" if self.override_s else "the driver passed the check"
            yield from self._send(world, ALLOW, [why], motion)
        elif on_trip or self.restart_s:
            yield from self._send(world, ALLOW, ["it has only just stopped"], motion)
        else:
            yield from self._send(world, INHIBIT, ["it is parked", *self.hindrances], motion)

    def on_outcome(self, decision: Decision, outcome: Outcome) -> None:
        current = (decision.action, decision.t) == (self.ordered, self._ordered_at)
        if current and outcome.state != "pending":
            self.fault = None if outcome.ok else outcome.detail or outcome.state

    def _send(
        self, world: World, action: str, why: Sequence[str], motion: Motion
    ) -> Iterator[Decision]:
        again = action == self.ordered
        if not self._settings.interlock or (again and not (self.fault and self._retry_in_s <= 0)):
            return
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S) if again else _FIRST_RETRY_S
        self._retry_in_s = self._retry_s
        self.ordered, self._ordered_at = action, world.now
        # Never durable: an order that waited would be about a moment that has passed.
        yield Decision(
            action=action,
            target=self._settings.interlock,
            summary=f"{self._settings.name}: {'hold' if action == INHIBIT else 'free'} the starter",
            reasons=[Reason(why[0], True, motion.reading), *map(Reason, why[1:])],
            valid_s=2 if action == INHIBIT else 30,
        )
