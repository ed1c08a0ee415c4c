"""The start interlock: who may start, for how long, and what the relay is told."""

from collections.abc import Iterator

from vitalgate.api import Decision, Reason, Request, Settled, Wearer, World
from vitalgate_plugins.policies.assurance import Verdict, is_revoked, judge
from vitalgate_plugins.policies.vehicle.driver import Driver, Rung, alertness
from vitalgate_plugins.policies.vehicle.log import duration
from vitalgate_plugins.policies.vehicle.motion import Motion
from vitalgate_plugins.policies.vehicle.settings import VehicleSettings

INHIBIT, ALLOW = "inhibit_start", "allow_start"
# Timers. A pass is one driver's. The other two are the vehicle's.
_PASS, _OVERRIDE, _RESTART = "pass", "override", "restart"
_PASS_S, _OVERRIDE_S = 120, 600
_SETTLED_S = 3
_SURELY_ASLEEP = 0.7  # The heart alone, which is never surer, mistakes much rest for sleep.
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5, 900
_PROVEN = "the strap's samples are proven"
_UNPROVEN = (
    "the strap is not proven: it needs a bond, trust_bond and a signed pairing,"
    " and up to a minute after a power cut"
)


def _judge_strap(world: World, wearer: Wearer, request: Request | None) -> Verdict | None:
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


class Interlock:
    """The starter's interlock. Its fields say what this process has told the relay, and why."""

    def __init__(self, settings: VehicleSettings, motion: Motion) -> None:
        self._settings, self._motion = settings, motion
        self.hindrances: list[str] = []
        self.fault: str | None = None
        self._order: tuple[str, float] | None = None
        """The last action, and its time."""
        self._retry_in_s = self._retry_s = _FIRST_RETRY_S

    @property
    def holding(self) -> bool:
        return self._order is not None and self._order[0] == INHIBIT

    def judge(
        self, world: World, wearer: Wearer | None, rung: int, request: Request | None = None
    ) -> Verdict:
        verdict = (wearer and _judge_strap(world, wearer.as_proven, request)) or judge(
            world, wearer, self._settings.false_accept, request, counts=request is not None
        )
        fitness = list(self._fitness(world, wearer, rung)) if wearer else []
        fit = all(reason.passed is not False for reason in fitness)
        return Verdict(verdict.person, fitness + verdict.reasons, verdict.pin_would_help and fit)

    def check(self, world: World, driver: Driver) -> None:
        """A driver who needs no PIN gets a pass without asking."""
        if self._settings.interlock:
            wearer = world.wearers.get(driver.id or "")
            verdict = self.judge(world, wearer, driver.rung)
            failed = [reason.text for reason in verdict.reasons if reason.passed is False]
            self.hindrances = failed if wearer else ["no driver's sensor is sending"]
            if verdict.passed:
                self.give_pass(world, driver)

    def give_pass(self, world: World, driver: Driver, seconds: float = _PASS_S) -> None:
        world.timers.start(_PASS, seconds, driver.wearer, permits=True)

    def has_pass(self, world: World, driver: Driver) -> bool:
        return bool(world.timers.left(_PASS, driver.wearer))

    def take_pass(self, world: World, driver: Driver) -> None:
        world.timers.cancel(_PASS, driver.wearer)

    def override(self, world: World) -> None:
        world.timers.start(_OVERRIDE, _OVERRIDE_S, permits=True)
        self._order = None  # Whatever the relay was last told, it is told again.

    def is_overridden(self, world: World) -> bool:
        return bool(world.timers.left(_OVERRIDE))

    def drive_off(self, world: World, driver: Driver) -> list[str]:
        """Use up the pass and the override. Gives the reasons why this start was not cleared."""
        why, self.hindrances = self.hindrances, []
        if driver.rung == Rung.REST and not self.is_overridden(world):
            why = ["a rest was due"]
        elif self.is_overridden(world) or self.has_pass(world, driver):
            why = []
        self.take_pass(world, driver)
        world.timers.cancel(_OVERRIDE)
        return why

    def tick(self, world: World, driver: Driver) -> None:
        timers, restart_s = world.timers, self._settings.restart_s
        if self._motion.engine:  # Whoever was let start it may let it idle.
            timers.start(_RESTART, restart_s, permits=True)
            if left_s := timers.left(_PASS, driver.wearer):
                self.give_pass(world, driver, max(left_s, restart_s + 1))
            if self._motion.stopped and (left_s := timers.left(_OVERRIDE)):
                timers.start(_OVERRIDE, left_s + 1, permits=True)
        if self.fault and self._retry_in_s > 0:
            self._retry_in_s -= 1

    def order(self, world: World, driver: Driver, *, on_trip: bool) -> Iterator[Decision]:
        """Tell the relay when what it should do has changed, or it failed to."""
        action = ALLOW
        if self._motion.stopped_s < _SETTLED_S or self._motion.engine:
            why = ["it is not known to be parked"]
        elif self.is_overridden(world):
            why = ["it is overridden"]
        elif self.has_pass(world, driver):
            why = ["the driver passed the check"]
        elif on_trip or world.timers.left(_RESTART):
            why = ["it has only just stopped"]
        else:
            action, why = INHIBIT, ["it is parked", *self.hindrances]
        again = self._order is not None and action == self._order[0]
        if not self._settings.interlock or (again and not (self.fault and self._retry_in_s <= 0)):
            return
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S) if again else _FIRST_RETRY_S
        self._retry_in_s, self._order = self._retry_s, (action, world.now)
        # Neither durable nor standing: an order that waited would be about a moment now past.
        yield Decision(
            action=action,
            target=self._settings.interlock,
            summary=f"{self._settings.name}: {'hold' if action == INHIBIT else 'free'} the starter",
            reasons=[Reason(why[0], True, self._motion.reading), *map(Reason, why[1:])],
            valid_s=2 if action == INHIBIT else 30,
        )

    def follow(self, settled: Settled) -> None:
        decision, outcome = settled.decision, settled.outcome
        if (decision.action, decision.t) == self._order:
            self.fault = None if outcome.ok else outcome.detail or outcome.state

    def _fitness(self, world: World, wearer: Wearer, rung: int) -> Iterator[Reason]:
        if rung == Rung.REST:
            yield Reason(f"a rest of {duration(self._settings.rest_s)} is due", False)
        asleep = world.latest(wearer, "asleep")
        if asleep and asleep.value and asleep.confidence > _SURELY_ASLEEP:
            yield Reason("the driver is asleep", False, asleep)
        now = alertness(world, wearer, self._settings.threshold)
        # A baseline is learned at the wheel, so a driver who had to have one could never start.
        yield Reason(now.text, None if now.drowsy is None else not now.drowsy, now.reading)
