"""What a gateway and the hub say to each other."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from msgspec import Meta, Struct

from vitalgate.store.fleet import Place, Reach

T = TypeVar("T")
Log = Literal["journal", "summaries", "samples"]
Key = Annotated[str, Meta(pattern=r"\A[0-9a-f]{32}\Z")]
"""Stands for a person or a wearer, and does not give their name away."""
Position = Annotated[str, Meta(max_length=128)]
MAX_COUNT = 2**53
Count = Annotated[int, Meta(ge=0, le=MAX_COUNT)]


class Record(Struct, omit_defaults=True):
    position: Position
    """Where the gateway goes on from, if this is the last that the hub has."""
    kind: Literal["decision", "alarm", "change", "summary", "frame"]
    body: dict[str, Any]
    about: list[Key] = []


class Band(Struct, frozen=True):
    device: str
    key: bytes


class Profile(Struct):
    name: str
    consent: str
    """Who recorded that they agree to be known at every door."""
    consented_at: float
    templates: list[tuple[str, str, bytes]]
    """Each one's detector, model and data."""
    bands: list[Band]
    pin_hash: bytes | None
    duress_hash: bytes | None
    mark: str = ""
    """A fingerprint, by which its home knows what it has sent."""


class Listing(Struct):
    """A shared person, as the hub has them. Without a profile they are gone, for good."""

    key: Key
    home: str
    profile: Profile | None
    version: Count = 1
    """Of the profile."""
    revoked: bool = False
    revocations: Count = 0
    failures: Count = 0
    """Wrong PINs in a row, at all gateways together."""
    dropped: list[Key] = []
    """Digests of the keys of bands that were unpaired. They never return."""
    withdrawn: bool = False
    """They are no longer shared, but stay enrolled at home."""


class Voucher(Struct):
    """One gateway's trust in a wearer, as it stood at `stamp` on the band's own clock."""

    person: Key
    band: Key
    stamp: float
    walk: Annotated[float, Meta(ge=0)]
    pin_age_s: Annotated[float, Meta(ge=0)] | None


class Status(Struct):
    label: str = ""
    version: str = ""
    t: float = 0.0
    every_s: Annotated[float, Meta(ge=0, le=60)] = 5.0
    broker: bool = True
    wearers: int = 0
    unsent: int = 0
    """Changes to the journal that the hub does not have yet."""
    revision: int = 0
    """Of the people."""
    problems: list[dict[str, Any]] = []
    alerts: list[dict[str, Any]] = []
    views: dict[str, list[dict[str, Any]]] = {}
    left_out: int = 0
    """Rows that did not fit."""
    vouchers: list[Voucher] = []


class Append(Struct, tag=True):
    """Stores nothing unless the log ends at `after`. Answered with where it does end."""

    log: Log
    after: Position | None
    records: list[Record]


class Positions(Struct, tag=True):
    """Answered with those of the newest records in a log."""

    log: Log


class Forget(Struct, tag=True):
    key: Key
    reach: Reach = Reach.OWN_RECORDS


class Amend(Struct, tag=True, omit_defaults=True):
    """What an administrator or a PIN pad has changed. Only the home gateway can give access."""

    key: Key
    revoke: bool = False
    drop: list[Key] = []
    wrong_pins: Count = 0
    right_pin: bool = False
    restore: Count | None = None
    """The number of revocations that the gateway knew of."""
    profile: Profile | None = None
    version: Count = 0
    """That of the profile which it replaces."""


class Pull(Struct, tag=True):
    after: Place


class Changes(Struct):
    place: Place
    listings: list[Listing]
    more: bool
    lost: bool
    """The hub no longer has all that it once told, so these start from the beginning."""


class Vouch(Struct, tag=True):
    """Answered with other gateways' vouchers for these people."""

    people: list[Key]


Call = Append | Positions | Forget | Amend | Pull | Vouch


class Answer(Struct, Generic[T]):
    value: T | None = None
    refusal: str | None = None
    again: bool = False
    """The fault is the hub's, and may pass."""
