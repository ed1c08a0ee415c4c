"""Charts as SVG, with no script and no inline style. Only the shapes stretch, and not the text."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, groupby
from xml.etree.ElementTree import Element

from vitalgate.features.reports.axes import Axis, Scale
from vitalgate.features.reports.days import HOUR_S, Day
from vitalgate.features.reports.digest import Series, Slot
from vitalgate.features.reports.words import duration, sentence
from vitalgate.web.markup import tag

_SIZE = 1000  # Of the square that the shapes are drawn in.
_BAR = 0.72  # Of a slot's width.
_FEW_SLOTS = 100
_SPARE_SHADES = ("c1", "c2", "c3", "c4", "c5", "c6")
# Usual states, in the order that they stack, each with its shade. Any other gets a spare one.
_STATES = {
    **{"deep": "deep", "light": "light", "nrem": "light", "rem": "rem"},
    **{"running": "c2", "cycling": "c3", "stairs": "c4", "walking": "main", "yes": "main"},
    **dict.fromkeys(
        ("regular", "other", "still", "awake", "wake", "unknown", "none", "no"), "rest"
    ),
}


def _percent(share: float) -> str:
    return f"{100 * share:.2f}%"


def _point(x: float, y: float) -> str:
    return f"{_SIZE * min(x, 1):.1f} {_SIZE * y:.0f}"


def _box(left: float, top: float, right: float, bottom: float) -> str:
    return (
        f"M{_point(left, top)}H{_SIZE * min(right, 1):.1f}V{_SIZE * bottom:.0f}H{_SIZE * left:.1f}z"
    )


def _column(axis: Axis, index: int, top: float, bottom: float, share: float = _BAR) -> str:
    left = (index + (1 - share) / 2) * axis.slot_width
    return _box(left, top, left + share * axis.slot_width, bottom)


def _paths(shapes: Mapping[str, list[str]]) -> Iterator[Element]:
    return (tag(f"path.{classes}", d="".join(parts)) for classes, parts in shapes.items() if parts)


def _frame(
    form: str, axis: Axis, scale: Scale, shapes: Mapping[str, list[str]], tips: Sequence[str]
) -> Element:
    chart = tag(f"svg.graph.{form}", aria_hidden="true")
    for value, label in scale.ticks:
        y = _percent(scale.down(value))
        chart.append(tag("line.rule", x1=0, x2="100%", y1=y, y2=y))
        chart.append(tag("text.y", label, x=-6, y=y, dy=4))
    chart.extend(tag("text.x", text, x=_percent(x), y="100%", dy=16) for x, text in axis.ticks)
    plot = tag("svg", *_paths(shapes), viewBox=f"0 0 {_SIZE} {_SIZE}", preserveAspectRatio="none")
    plot.extend(
        tag("path.tip", tag("title", f"{axis.name(n)}: {tip}"), d=_column(axis, n, 0, 1, 1))
        for n, tip in enumerate(tips)
    )
    chart.append(plot)
    for place, event in axis.marks:
        x = _percent(place)
        stem = tag("line", x1=x, x2=x, y1=-4, y2="100%")
        head = tag("circle", cx=x, cy=-6, r=3.5)
        width = min(event.lasts_s * axis.second_width, 1 - place)
        length = tag("rect", x=x, width=_percent(width), height="100%") if width else None
        chart.append(tag(f"g.pin.{event.sort}", tag("title", event.text), length, stem, head))
    return chart


def line(axis: Axis, series: Series, tips: Sequence[str] = (), *, from_zero: bool) -> Element:
    """The mean, in a band from the lowest to the highest. A gap breaks both."""
    known = list(filter(None, series))
    low, high = min(each.low for each in known), max(each.high for each in known)
    scale = Scale.around(min(low, 0) if from_zero else low, high)
    shapes = defaultdict[str, list[str]](list)
    for _, group in groupby(enumerate(series), key=lambda each: each[1] is None):
        run = [((index + 0.5) * axis.slot_width, slot) for index, slot in group if slot]
        means = [_point(x, scale.down(slot.mean)) for x, slot in run]
        edge = [_point(x, scale.down(slot.high)) for x, slot in run]
        edge += [_point(x, scale.down(0 if from_zero else slot.low)) for x, slot in reversed(run)]
        if len(run) > 1:
            shapes["band"].append(f"M{' '.join(edge)}z")
            shapes["line"].append(f"M{' '.join(means)}")
        if len(run) == 1 or len(series) < _FEW_SLOTS:
            shapes["dot"] += (f"M{each}h0" for each in means)
    return _frame("tall", axis, scale, shapes, tips)


def bars(
    axis: Axis,
    stacks: Sequence[Sequence[tuple[str, float]]],
    complete: Sequence[bool],
    tips: Sequence[str],
    suffix: str = "",
) -> Element:
    """Each stack is shades with their heights. One that is not complete is pale."""
    totals = [sum(height for _, height in stack) for stack in stacks]
    scale = Scale.around(min(0, *totals), max(0, *totals), suffix)
    shapes = defaultdict[str, list[str]](list)
    for index, stack in enumerate(stacks):
        base, pale = 0.0, "" if complete[index] else ".pale"
        for shade, height in stack:
            # A stub tells a day of none from a day that is not known.
            top = scale.down(base + height) if totals[index] else scale.down(0) - 0.02
            shapes[f"fill.{shade}{pale}"].append(_column(axis, index, top, scale.down(base)))
            base += height
    return _frame("tall", axis, scale, shapes, tips)


def shades(whole: Slot) -> dict[str, str]:
    """Each state's shade, in the order that they stack."""
    states = whole.states or {}
    known = {state: shade for state, shade in _STATES.items() if state in states}
    spare = cycle([each for each in _SPARE_SHADES if each not in known.values()])
    found = known | {state: next(spare) for state in sorted(states.keys() - known.keys())}
    return dict(sorted(found.items(), key=lambda each: each[1] == "rest"))


def strip(axis: Axis, series: Series, whole: Slot) -> Element:
    """Each slot is shared among its states, so that a brief one still shows."""
    shapes, shade_of = defaultdict[str, list[str]](list), shades(whole)

    def shares(index: int) -> list[float]:
        slot = series[index]
        return [round(slot.seconds(state) / slot.known_s, 2) for state in shade_of] if slot else []

    for heights, group in groupby(range(len(series)), key=shares):
        run, bottom = list(group), 1.0
        left, right = run[0] * axis.slot_width, (run[-1] + 1) * axis.slot_width
        for shade, height in zip(shade_of.values(), heights, strict=False):
            if height:
                shapes[f"fill.{shade}"].append(_box(left, bottom - height, right, bottom))
                bottom -= height
    return _frame("strip", axis, Scale(0, 1, []), shapes, ())


def pattern(axis: Axis, days: Sequence[Day], hours: Sequence[Series]) -> Element:
    """A column a day from midnight down, darker where more of the hour was a yes."""
    scale = Scale(-24, 0, [(-hour, f"{hour:02}:00") for hour in range(0, 25, 6)])
    shapes = defaultdict[str, list[str]](list)
    for index, (day, series) in enumerate(zip(days, hours, strict=True)):
        for number, slot in enumerate(series):
            if slot:
                hour = day.clock(day.span[0] + number * HOUR_S).hour
                level = round(4 * slot.seconds("yes") / slot.known_s)
                shade = f"fill.main.level{level}" if level else "fill.rest"
                shapes[shade].append(_column(axis, index, hour / 24, (hour + 1) / 24))
    return _frame("tall", axis, scale, shapes, ())


def legend(whole: Slot, names: Mapping[str, str], *, timed: bool) -> Element:
    return tag(
        "ul.legend",
        *(
            tag(
                f"li.{shade}",
                "REM" if state == "rem" else sentence(names.get(state, state)),
                tag("b", duration(whole.seconds(state))) if timed else None,
            )
            for state, shade in shades(whole).items()
        ),
    )
