"""A wearer's past as CSV that is safe to open in a spreadsheet."""

from collections.abc import Iterator, Mapping

from vitalgate.api import Kind
from vitalgate.features.reports.archive import Archive, pieces, value_of
from vitalgate.features.reports.catalogue import SECRET, kind_of
from vitalgate.features.reports.days import HOUR_S, Day
from vitalgate.features.reports.digest import Digest
from vitalgate.features.reports.figures import Daily, is_yes_or_no, monitored_s
from vitalgate.store.history import History
from vitalgate.web.spreadsheet import as_csv

_BYTE_ORDER_MARK = "\ufeff"


def by_day(days: list[Day], digests: list[Digest], kinds: Mapping[str, Kind], now: float) -> str:
    """A row a day, with the figures of the charts. What is unknown is empty."""
    columns: dict[str, list[object]] = {
        "date": [day.date.isoformat() for day in days],
        "day (h)": [(day.span[1] - day.span[0]) / HOUR_S for day in days],
        "monitored (h)": [round(monitored_s(each) / HOUR_S, 2) for each in digests],
    }
    for name in sorted({name for digest in digests for name in digest} - {"steps"}):
        daily = Daily.of(kind_of(name, kinds), days, digests, now)
        if daily.whole.states is None:
            title = f"{name} ({daily.kind.unit})" if daily.kind.unit else name
            columns[title] = [each and round(each, daily.kind.digits) for each in daily.values]
            continue
        flag = is_yes_or_no(daily.whole)
        for state in ["yes"] if flag else sorted(daily.whole.states):
            columns[f"{name} (h)" if flag else f"{name}: {state} (h)"] = [
                slot and round(slot.seconds(state) / HOUR_S, 3) for slot in daily.slots
            ]
    return as_csv([list(columns), *zip(*columns.values(), strict=True)])


def readings(archive: Archive, wearer: str, days: list[Day]) -> Iterator[str]:
    """A row for every stored reading, a day at a time."""
    yield as_csv([["time", "kind", "value", "unit", "confidence"]])
    units = {name: kind.unit for name, kind in archive.kinds.items()}
    for day in days:
        with archive.opened() as db:
            rows = (
                row for piece in pieces(*day.span) for row in History(db).between(*piece, wearer)
            )
            text = as_csv(
                [
                    day.clock(t).isoformat(" ", "seconds"),
                    kind,
                    value_of(value),
                    units.get(kind),
                    sure,
                ]
                for t, _, kind, value, sure in rows
                if kind not in SECRET
            )
        yield text.removeprefix(_BYTE_ORDER_MARK)
