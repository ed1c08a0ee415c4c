"""Makes one series of readings of each kind out of several devices', as `Kind.combine` says."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from vitalgate.api import Combine, Reading
from vitalgate.engine.detect.plan import Plan

_BRIDGED_S = 10.0  # An abnormal value outlasts a moment in which its device cannot tell.
_QUIET_S = 75.0  # A device that has not measured for this long gives way, unless it saw worse.
_MAX_LAG_S = 60.0
_EVENTS_KEPT = 32


@dataclass(slots=True)
class _Claim:
    """One device's newest reading of one kind."""

    reading: Reading
    known: float
    excess: float
    rank: float
    heard_at: float
    until: float
    """By the gateway's clock, as is `heard_at`, since devices' times can differ."""


def excess_of(rule: Combine, reading: Reading) -> float:
    """How far a believable value is outside the normal range."""
    value = reading.value
    if not (rule.normal and isinstance(value, int | float) and rule.believed(reading)):
        return 0.0
    low, high = rule.normal
    if low > 0 and value > 0:  # By ratio, since a pulse of 28 is worse than one of 150.
        return max(low / value, value / high, 1.0) - 1
    return max(low - value, value - high, 0.0)


def _claim(rule: Combine, reading: Reading, lasts_s: float, now: float) -> _Claim:
    value, excess = reading.value, excess_of(rule, reading)
    if value in rule.order:
        known = float(rule.order.index(value))
    else:
        known = -1.0 if value is None else 0.0
    rank = rule.rank(reading) if rule.rank and value is not None else 0.0
    # A device that sends in bursts keeps its claim until its next one.
    until = now + lasts_s + min(max(now - reading.t, 0.0), _MAX_LAG_S)
    return _Claim(reading, known, excess, rank, now, until)


class Combiner:
    """One device leads for each kind, and its readings pass until another has a better claim."""

    def __init__(self, plan: Plan, proving: Collection[str], *, overrules: bool) -> None:
        """`proving` are the devices that have proved themselves. The caller keeps it up to date."""
        self._plan = plan
        self._proving = proving
        self._overrules = overrules
        self._claims: dict[tuple[str, str | None], dict[str, _Claim]] = defaultdict(dict)
        self._passed: dict[tuple[str, str | None], Reading] = {}
        self._events: dict[str, list[Reading]] = defaultdict(list)

    def add(self, reading: Reading, now: float) -> Reading | None:
        """Take in a device's reading, and give the wearer's, if there is a new one."""
        kind = self._plan.kinds[reading.kind]
        if kind.event:
            return reading if self._is_new_event(reading, kind.combine.same_s) else None
        key, every_s = (reading.kind, reading.person), self._plan.giver[reading.kind].every_s
        claims, passed = self._claims[key], self._passed.get(key)
        # A silent leader gives way a step before its reading expires, so that no gap opens.
        lasts_s = max(reading.expires - reading.t - every_s, 2 * every_s)
        claim, before = _claim(kind.combine, reading, lasts_s, now), claims.get(reading.device)
        rivals = [it for id, it in claims.items() if id != reading.device and it.until > now]
        if before and before.excess:
            doubtful = reading.value is None or not kind.combine.believed(reading)
            if doubtful and rivals and now - before.heard_at < _BRIDGED_S:
                return None
        if before:
            claim.until = max(claim.until, before.until)
        claims[reading.device] = claim
        leader = passed.device if passed else None
        best = self._best(kind.combine, [claim, *rivals], leader, now).reading
        if best is not reading:
            if best.device == leader or kind.internal:
                return None
            best = replace(best, t=max(best.t, reading.t))
        best = self._passed[key] = self._unless_overruled(kind.combine, best, now)
        return best

    def forget(self, device: str) -> None:
        for claims in self._claims.values():
            claims.pop(device, None)

    def _is_new_event(self, reading: Reading, same_s: float) -> bool:
        told = self._events[reading.kind]
        if any(it.device != reading.device and abs(it.t - reading.t) < same_s for it in told):
            return False
        if reading.value:
            told[:] = [*told[-_EVENTS_KEPT:], reading]
        return True

    def _best(self, rule: Combine, claims: list[_Claim], leader: str | None, now: float) -> _Claim:
        if len(claims) == 1:
            return claims[0]

        def standing(claim: _Claim) -> tuple[float, ...]:
            device = claim.reading.device
            proves = device in self._proving
            return (
                rule.proven_first and proves,
                bool(rule.among and self._has(device, rule.among, now)),
                claim.known,
                claim.excess,
                now - claim.heard_at < _QUIET_S,
                claim.rank,
                proves,
                device == leader,
            )

        return max(claims, key=standing)

    def _unless_overruled(self, rule: Combine, reading: Reading, now: float) -> Reading:
        for kind in rule.overruled_by if self._overrules and reading.value is False else ():
            for device in self._of(kind):
                if device != reading.device and self._has(device, kind, now):
                    note = f"not on {reading.device}, but {device} shows otherwise"
                    return replace(reading, value=None, confidence=0.0, notes=(note,))
        return reading

    def _of(self, kind: str) -> Mapping[str, _Claim]:
        return self._claims.get((kind, None), {})

    def _has(self, device: str, kind: str, now: float) -> bool:
        claim = self._of(kind).get(device)
        value = claim.reading.value if claim and claim.until > now else None
        return value is not None and value is not False
