"""The charts of a recording, gathered as its readings go by."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element

from vitalgate.api import Kind, Reading
from vitalgate.features.reports import axes, pages, words
from vitalgate.features.reports.digest import Digester
from vitalgate.features.reports.events import Event
from vitalgate.features.reports.figures import charted
from vitalgate.web.markup import tag

_MAX_EVENTS = 1000


class RecordingReport:
    """This gathers one recording's charts, in memory that does not grow with its length."""

    def __init__(self, name: str, duration_s: float, kinds: Mapping[str, Kind]) -> None:
        self.name, self._kinds = name, charted(kinds)
        self._duration_s = max(duration_s, 1.0)
        slot_s = axes.slot_of_recording(self._duration_s)
        self._digester = Digester(0, self._duration_s, slot_s, lambda n: self._kinds[n].valid_s)
        self._events = deque[Event](maxlen=_MAX_EVENTS)

    def following(self, readings: Iterable[Reading]) -> Iterator[Reading]:
        for reading in readings:
            self._add(reading)
            yield reading

    def _add(self, reading: Reading) -> None:
        # What is found at the very end must hold for a moment to count.
        name, t = reading.kind, min(reading.t, self._duration_s - 1e-3)
        if (kind := self._kinds.get(name)) is None:
            return
        if text := kind.chart.as_event:
            self._events.extend([Event(t, "warning", text)] if reading.value else [])
            return
        if reading.person and (name := f"{name} {reading.person}") not in self._kinds:
            self._kinds[name] = replace(kind, name=name, label=f"{kind.label} ({reading.person})")
        self._digester.add(t, name, reading.value)

    def article(self) -> Element:
        events, duration_s = list(self._events), self._duration_s
        digest = self._digester.finish()
        replaced = {self._kinds[name].chart.replaces for name in digest}
        body = pages.through_time(
            {name: series for name, series in digest.items() if name not in replaced},
            self._kinds,
            axes.of_recording(duration_s, events),
            events,
            lambda t: axes.elapsed(t, duration_s),
        )
        under = f"{words.duration(duration_s)} · times are from its start"
        return tag("article", pages.heading("Recording", self.name, under), body)


def document(reports: Sequence[RecordingReport]) -> str:
    title = ", ".join(each.name for each in reports)
    return pages.document(title, *(each.article() for each in reports), served=False)
