"""The forms in which records leave the gateway."""

import json
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from vitalgate.features.incidents import fhir, tables
from vitalgate.features.incidents.records import Record

Format = Literal["csv", "log", "fhir", "mist", "json"]


class Export(NamedTuple):
    suffix: str
    media_type: str
    write: Callable[[Sequence[Record]], str]


EXPORTS: dict[Format, Export] = {
    "csv": Export(".csv", "text/csv", tables.summary),
    "log": Export("-log.csv", "text/csv", tables.log),
    "fhir": Export(".fhir.json", "application/fhir+json", lambda all: json.dumps(fhir.bundle(all))),
    "json": Export(".json", "application/json", lambda all: json.dumps([r.as_json() for r in all])),
}
"""All but the MIST sheet, which is for people, and so needs a time zone."""
