"""Where each purchase stands, worked out from the journal's decisions and their outcomes."""

from dataclasses import dataclass, field

from vitalgate.api import Decision, Outcome

_DAY_S = 86_400.0


def _undecided(outcome: Outcome) -> bool:
    return outcome.retry or outcome.state in ("pending", "unknown")


@dataclass
class Purchase:
    """A charge or a hold, and all that has been done to it since."""

    opening: Decision
    """The charge or the hold."""
    steps: dict[str, tuple[Decision, Outcome]] = field(default_factory=dict)
    """By key: the opening first, then each capture, cancel or refund."""

    @property
    def reference(self) -> str | None:
        return self.steps[self.opening.key or ""][1].reference

    @property
    def state(self) -> str:
        if any(_undecided(outcome) for _, outcome in self.steps.values()):
            return "unsettled"
        done = {decision.action for decision, outcome in self.steps.values() if outcome.ok}
        if done & {"charge", "capture"}:
            return "paid"
        return "cancelled" if "cancel" in done else "held" if done else "declined"

    @property
    def balance(self) -> int:
        """What the person is, or may yet turn out to be, out of pocket."""
        balance = 0
        for decision, outcome in self.steps.values():
            amount: int = decision.params["amount"]
            if decision.action in ("charge", "hold"):
                balance = amount if outcome.ok or _undecided(outcome) else 0
            elif outcome.ok:
                balance = amount if decision.action == "capture" else balance - amount
        return balance


class Ledger:
    """Every purchase in the journal, by its key."""

    def __init__(self) -> None:
        self.purchases: dict[str, Purchase] = {}
        self.decisions: dict[str, Decision] = {}
        self.erased: set[str] = set()
        """The keys of erased people's decisions. A till's repeat must not charge again."""

    def note(self, decision: Decision, outcome: Outcome) -> None:
        key, opening_key = decision.key or "", decision.params["purchase"]
        if key in self.erased:  # It was on its way when the erasure was forced.
            return
        if key == opening_key and self.decisions.get(key) != decision:
            self.purchases[key] = Purchase(decision)
        self.decisions[key] = decision
        if purchase := self.purchases.get(opening_key):  # The journal may have dropped an old one.
            purchase.steps[key] = decision, outcome

    def erase(self, person: str) -> None:
        """Let go of their purchases, as the journal has."""
        self.erased |= {key for key, d in self.decisions.items() if d.params["person"] == person}
        self.decisions = {k: d for k, d in self.decisions.items() if k not in self.erased}
        self.purchases = {k: p for k, p in self.purchases.items() if k not in self.erased}

    def spent_today(self, person: str, currency: str, now: float) -> int:
        return sum(
            purchase.balance
            for purchase in self.purchases.values()
            if purchase.opening.t > now - _DAY_S
            and purchase.opening.params["person"] == person
            and purchase.opening.params["currency"] == currency
        )
