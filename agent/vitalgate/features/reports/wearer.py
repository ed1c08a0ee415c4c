"""One wearer's past over some days, as charts, a care report or a table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from vitalgate.api import Form
from vitalgate.features.reports import axes, events, pages, tables
from vitalgate.features.reports.archive import Archive
from vitalgate.features.reports.days import HOUR_S, Day
from vitalgate.features.reports.figures import evening_of
from vitalgate.features.reports.markup import html

_SLOT_S = 300.0


@dataclass(frozen=True)
class Past:
    archive: Archive
    forms: Mapping[str, Form]
    wearer: str
    name: str
    days: list[Day]
    now: float

    def charts(self) -> str:
        return html(self._body(self.forms, others=True))

    def care_report(self, site: str) -> str:
        """For a family: without the staff's own entries, and the technical readings."""
        own = {name: form for name, form in self.forms.items() if form.own}
        first, last = self.days[0], self.days[-1]
        period = last.long if first == last else f"{first.long} to {last.long}"
        made = f"made on {Day.at(self.now, last.zone).long}, with times in {last.zone}"
        heading = pages.heading(f"Care report · {site}", self.name, f"{period} · {made}")
        title = f"Care report, {self.name}, {period}"
        return pages.document(title, heading, self._body(own, others=False), served=True)

    def days_csv(self) -> str:
        digests = self.archive.hours(self.wearer, self.days, self.now)
        return tables.by_day(self.days, digests, self.archive.kinds, self.now)

    def readings_csv(self) -> Iterator[str]:
        return tables.readings(self.archive, self.wearer, self.days)

    def _body(self, forms: Mapping[str, Form], *, others: bool) -> Element:
        span, kinds = (self.days[0].span[0], self.days[-1].span[1]), self.archive.kinds
        day, many = self.days[0], len(self.days) > 1
        if many:
            slot_s, digests = HOUR_S, self.archive.hours(self.wearer, self.days, self.now)
        else:
            slot_s, digests = _SLOT_S, [self.archive.day(self.wearer, day, _SLOT_S, self.now)]
        with self.archive.opened() as db:
            happened = events.entered(db, self.wearer, forms, span)
            for each, digest in zip(self.days, digests, strict=True):
                happened += events.falls(
                    db, self.wearer, each.span[0], slot_s, digest.pop("fall", [])
                )
            happened += events.decided(db, self.wearer, self.name, span)
        if many:
            return pages.by_day(self.days, digests, kinds, happened, self.now, others=others)
        (digest,) = digests
        digest.pop("steps", None)  # It counts from when the sensor was put on.
        return pages.through_time(
            digest,
            kinds,
            axes.of_day(day, _SLOT_S, happened),
            happened,
            lambda t: f"{day.clock(t):%H:%M}",
            evening=evening_of(day, _SLOT_S),
            others=others,
        )
