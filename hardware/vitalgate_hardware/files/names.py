"""What a column's name says that it holds, going by its words and not by any one app's spelling."""

import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from vitalgate_hardware.files.units import is_unit, unit_named

_BRACKETS = re.compile(r"[(\[{](.*)[)\]}]")
_FILLER = {"cal", "raw", "value", "values", "signal", "data", "sensor", "axis", "adc", "in"}
_ACCEL = r"(?:total|user|linear|lin|raw)?(?:acc(?:el(?:erometer|eration)?|l|e)?|a|gf|gforce)\d?"
_ACCEL_WORD = "(?:acc(?:el(?:erometer|eration)?|l|e)?|gforce|gravity)"
_TIME = (
    r"(?:[a-z]*time(?:stamps?)?|timer|ts|stamp|date|elapsed|millis|micros|unix|epoch?|utc"
    r"|zeit|temps|tiempo|tempo|tijd|czas)"
)
_OPTICAL = r"(?:ppg|pleth(?:ysmogra(?:m|ph))?|photopleth[a-z]*|bvp|pulse_?wave(?:form)?)"
_TURN_OR_FIELD = re.compile(r"(?i)rad|deg|°|m?dps|[uµmn]T$|m?gauss")  # Other sensors' axes.
_LEAD = r"(?:_(?:lead|ch|channel|l[la]|r[la]|vx|i{1,3}|[av]?\d+|\d+bit))*"


def _colour(names: str) -> str:
    return rf"(?:{_OPTICAL}_?|led_?)?(?:{names})(?:_(?:{_OPTICAL}|led|counts?|mean|channel))?"


_SCALARS = {
    "ppg": rf"{_OPTICAL}\d?{_LEAD}",
    "ppg_red": _colour("red|r"),
    "ppg_green": _colour("green|g"),
    "ppg_ir": _colour("ir|infra_?red"),
    "ecg": rf"e[ck]g\d?{_LEAD}",
    "hr": "hr|heart_?rate|pulse(?:_?rate)?|bpm",
    "rr_ms": "(?:rr|r_r|pp|nn|beat|inter_?beat)_?intervals?|rri?|ibi|ppi",
    "spo2": "sp_?[o0]2|sao2|(?:o2|oxygen)_?(?:sat(?:uration)?|level)",
    "respiration_rate": "(?:resp|respiratory|respiration|breathing)_?rate",
    "sbp": "sys|systolic(?:_bp|_(?:blood_)?pressure)?",
    "dbp": "dia|diastolic(?:_bp|_(?:blood_)?pressure)?",
    "body_temp": "(?:body|core)_?temp(?:erature)?",
    "skin_temp": "skin_?temp(?:erature)?",
    "eda": "(?:gsr_)?skin_conductance",
    # Not signals, but they say how to read the ones beside them.
    "channel": r"(?:channel|ch)_?\d",
    "ambient": "ambient",
    "blocker": "blocker(?:_?bit)?",
}


class ColumnName(NamedTuple):
    """What a column's name says that the column holds."""

    meaning: str
    """"time", a signal or its axis, "gravity_x" and the like, a key of `_SCALARS`, or nothing."""
    unit: str = ""
    exact: bool = False
    """It is the gateway's own name for it."""
    group: str = ""
    """The words that tell one sensor's axes from another's."""


def parse_name(written: str, own_names: Collection[str]) -> ColumnName:
    """`own_names` are the gateway's names for the columns of its signals."""
    text = unicodedata.normalize("NFKC", written[:200]).lower().strip(" #/\0")
    unit = ""
    if bracketed := _BRACKETS.search(written[:200]):
        unit, text = bracketed[1].strip(), _BRACKETS.sub(" ", text)
    words = re.findall(r"[^\W_]+", text)
    if (name := "_".join(words)) in own_names or name == "time":
        return ColumnName(name, unit, exact=True)
    for count in (3, 2, 1):  # A unit without brackets, as in accel_x_m_s2.
        ending = "".join(words[-count:])
        if not unit and len(words) > count and is_unit(ending):
            stem = "_".join(words[:-count])
            if stem in own_names or stem == "time":
                is_colour = (stem, ending) == ("ppg", "g")
                return (
                    ColumnName("ppg_green") if is_colour else ColumnName(stem, ending, exact=True)
                )
            if (found := _match_words(tuple(words[:-count]))).meaning:
                return found._replace(unit=ending)
    found = _match_words(tuple(words))
    if not found.meaning and unit_named(unit, "g"):  # The unit speaks for a word in any language.
        found = _axis([*words, "acceleration"]) or found
    if found.meaning.startswith("accel") and _TURN_OR_FIELD.match(unit):
        return ColumnName("")
    if found.meaning == "time":
        unit = unit or next((word for word in words if is_unit(word) and word != "h"), "")
    return found._replace(unit=unit)


@lru_cache(maxsize=1024)
def _match_words(all_words: tuple[str, ...]) -> ColumnName:
    words = [word for word in all_words if word not in _FILLER]
    name = "_".join(words)
    for meaning, pattern in _SCALARS.items():
        if re.fullmatch(pattern, name):
            return ColumnName(meaning)
    if axis := _axis(words):
        return axis
    if name in ("t", "sec", "secs", "seconds", "ms", "milliseconds") or any(
        re.fullmatch(_TIME, word) for word in words
    ):
        return ColumnName("time")
    if numbered := re.fullmatch(r"axis_?([123])", "_".join(all_words)):
        return ColumnName("accel_" + "xyz"[int(numbered[1]) - 1], group="axis")
    return ColumnName("")


def _axis(words: list[str]) -> ColumnName | None:
    split: list[str] = []
    for word in re.sub(r"\bg f", "gf", " ".join(words)).split():
        # Such as gFx, userAccelerationX or xAcc.
        joined = re.fullmatch(rf"(\w*?{_ACCEL_WORD}|a|gf|grav)([xyz])|([xyz])({_ACCEL})", word)
        split += filter(None, joined.groups()) if joined else [word.removesuffix("axis")]
    axes = [word for word in split if word in ("x", "y", "z")]
    if len(axes) != 1:
        return None
    rest = [word for word in split if word != axes[0]]
    group = " ".join(rest)
    if re.fullmatch("(?:motion ?)?grav(?:ity)?", group):
        return ColumnName(f"gravity_{axes[0]}", group=group)
    accelerates = any(re.fullmatch(_ACCEL, word) or "accel" in word for word in rest)
    if not rest or (
        accelerates and not re.search(r"angular|gyr|mag|\b(?:bias|std|min|max|var)\b", group)
    ):
        return ColumnName(f"accel_{axes[0]}", group=group)
    return None
