"""Checks what detectors declare, and puts them in order."""

import difflib
import graphlib
import re
from collections.abc import Collection, Iterable, Sequence, Set

from vitalgate.api import Detector, Form, Kind, Signal, VitalgateError
from vitalgate.api._signals import SIGNALS

_NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
MAX_WINDOW_S = 600
MAX_BRIDGE_S = 2.5
MAX_LATE_S = 300.0
"""How far back a detector that catches up goes over late samples."""


def waveforms_of(detector: Detector) -> dict[str, float]:
    return {**detector.wants, **detector.needs_any, **detector.needs}


def _runs_per_device(detector: Detector) -> bool:
    if detector.scope:
        return detector.scope == "device"
    may_span_devices = len(detector.needs) + bool(detector.needs_any) > 1
    takes_samples = bool(waveforms_of(detector) or detector.spots)
    return takes_samples and not (may_span_devices or detector.forms)


def check_name(role: str, name: str, taken: Collection[str]) -> None:
    """Names end up in topics and file formats, so they are plain and unique."""
    if not _NAME.fullmatch(name):
        raise VitalgateError(f"{role} {name!r}: a name is lower-case letters, digits and _")
    if name in taken:
        raise VitalgateError(f"two plugins declare the {role} {name!r}; disable one of them")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message about an unknown word."""
    choices = sorted(known)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"known: {', '.join(choices) or 'none'}"


class Plan:
    """The detectors, each after those it reads. A kind that none gives is simply never read."""

    def __init__(self, detectors: Sequence[Detector], signals: Sequence[Signal] = ()) -> None:
        self.extra_signals = signals
        for index, signal in enumerate(signals):
            check_name("signal", signal.name, [each.name for each in signals[:index]])
        self.signals = {each.name: each for each in (*SIGNALS, *signals)}

        self.kinds: dict[str, Kind] = {}
        self.forms: dict[str, Form] = {}
        self.giver: dict[str, Detector] = {}
        for index, detector in enumerate(detectors):
            check_name("detector", detector.name, [each.name for each in detectors[:index]])
            self._check(detector)
            for kind in detector.gives:
                check_name("kind", kind.name, self.kinds)
                self.kinds[kind.name] = kind
                self.giver[kind.name] = detector
            for form in detector.forms:
                check_name("form", form.name, self.forms)
                self.forms[form.name] = form

        self.kind_with_role = {kind.role: kind.name for kind in self.kinds.values() if kind.role}
        self.detectors = self._in_order(detectors)
        self.upstream: dict[Detector, frozenset[str]] = {}
        """Every signal that a detector rests on, directly or through other detectors."""
        self.upstream_forms: dict[Detector, frozenset[str]] = {}
        for detector in self.detectors:
            told = (self.upstream_forms[giver] for giver in self._givers(detector.reads))
            self.upstream_forms[detector] = frozenset(f.name for f in detector.forms).union(*told)
            needed = (kind for kind in detector.reads if kind not in detector.optional)
            inherited = (self.upstream[giver] for giver in self._givers(needed))
            own = frozenset([*waveforms_of(detector), *detector.spots])
            self.upstream[detector] = own.union(*inherited)
        self.per_device = frozenset(filter(_runs_per_device, self.detectors))
        self.readers = {
            kind: [each for each in self.detectors if kind in each.reads] for kind in self.kinds
        }

    def only(self, kinds: Collection[str]) -> "Plan":
        """The plan cut down to the detectors that these kinds need."""
        needed = set(self._givers(kinds))
        for detector in reversed(self.detectors):
            if detector in needed:
                needed.update(self._givers(detector.reads))
        return Plan([each for each in self.detectors if each in needed], self.extra_signals)

    def enrolling_from(self, signals: Set[str]) -> list[Detector]:
        """The detectors that can learn a person from any of these signals."""
        return [
            detector
            for detector in self.detectors
            if detector.enroll and not signals.isdisjoint([*detector.needs, *detector.needs_any])
        ]

    def _givers(self, kinds: Iterable[str]) -> list[Detector]:
        return [self.giver[kind] for kind in kinds if kind in self.giver]

    def _in_order(self, detectors: Sequence[Detector]) -> list[Detector]:
        by_name = sorted(detectors, key=lambda each: each.name)  # Not the order of installation.
        graph = {detector: self._givers(detector.reads) for detector in by_name}
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(each.name for each in error.args[1])
            raise VitalgateError(f"detectors read each other in a circle: {circle}") from None

    def _check(self, detector: Detector) -> None:
        def require(condition: object, problem: str) -> None:
            if not condition:
                raise VitalgateError(f"detector {detector.name!r}: {problem}")

        waveforms = waveforms_of(detector)
        require(detector.every_s >= 0.1, "every_s must be at least 0.1")
        require(detector.measure or detector.track, "it has neither measure nor track")
        require(detector.track or not (detector.reads or detector.spots), "it needs a track half")
        require(detector.measure or not (waveforms or detector.enroll), "it needs a measure half")
        require(detector.measure_if in (None, "enrolled", "paired"), "measure_if is not known")
        require(detector.scope in (None, "device", "wearer"), "scope is not known")
        require(0 <= detector.bridges_s <= MAX_BRIDGE_S, f"bridges_s is 0 to {MAX_BRIDGE_S}")
        if detector.measure:
            require(not detector.eager, "only a detector with no measure half can be eager")
            require(detector.needs or detector.needs_any, "measure requires needs or needs_any")
            require(0 < detector.window_s <= MAX_WINDOW_S, f"window_s is 0 to {MAX_WINDOW_S}")
        for name in (*waveforms, *detector.spots):
            require(name in self.signals, f"no signal {name!r}; {suggest(name, self.signals)}")
            is_waveform = self.signals[name].waveform
            place = "needs or wants" if is_waveform else "spots"
            require(is_waveform == (name in waveforms), f"{name!r} belongs in {place}")
        for name, rate_hz in waveforms.items():
            require(rate_hz * detector.window_s >= 2, f"{name!r} has under 2 samples a window")
