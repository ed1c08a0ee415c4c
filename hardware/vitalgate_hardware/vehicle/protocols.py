"""Road speed and engine speed in J1939 and OBD-II frames. docs/fleet.md lists the fields."""

from typing import Literal, NamedTuple

from vitalgate.api import RefusedError

Quantity = Literal["kph", "rpm"]


class CanReport(NamedTuple):
    """One controller's report of road speed or engine speed."""

    quantity: Quantity
    sender: int
    value: float | None
    """None if the sender says that its sensor has failed."""


# By parameter group: the first byte of a little-endian 16-bit field, and its scale.
_J1939: dict[int, tuple[Quantity, int, float]] = {
    65265: ("kph", 1, 1 / 256),
    61444: ("rpm", 3, 1 / 8),
}
_J1939_LARGEST = 0xFAFF
_J1939_NOT_AVAILABLE = 0xFF00
# By PID: the length of a big-endian field, and its scale.
_OBD: dict[int, tuple[Quantity, int, float]] = {0x0D: ("kph", 1, 1.0), 0x0C: ("rpm", 2, 1 / 4)}
_OBD_ANSWER = 0x41

OBD_QUESTIONS = [bytes([2, 1, pid]).ljust(8, b"\x55") for pid in _OBD]
OBD_ASK_ID = {"11-bit": 0x7DF, "29-bit": 0x18DB33F1}
WANTED_IDS = {  # Each is an id, its mask, and whether it has 29 bits.
    "j1939": [(group << 8, 0x3FFFF00, True) for group in _J1939],
    "obd2": [(0x7E8, 0x7F8, False), (0x18DAF100, 0x1FFFFF00, True)],
}


def decode(protocol: str, id: int, extended: bool, data: bytes) -> list[CanReport]:
    """Nothing for a frame about something else, and `RefusedError` for one cut short."""
    if not any(id & mask == want and extended == wide for want, mask, wide in WANTED_IDS[protocol]):
        return []
    return _j1939(id, data) if protocol == "j1939" else _obd(id, data)


def _j1939(id: int, data: bytes) -> list[CanReport]:
    quantity, start, scale = _J1939[id >> 8 & 0x3FFFF]
    if len(data) < 8:
        raise RefusedError("shape", f"a J1939 frame has {len(data)} bytes of its 8")
    raw = int.from_bytes(data[start : start + 2], "little")
    if raw >= _J1939_NOT_AVAILABLE:  # Several controllers send the group, each with its own part.
        return []
    return [CanReport(quantity, id & 0xFF, raw * scale if raw <= _J1939_LARGEST else None)]


def _obd(id: int, data: bytes) -> list[CanReport]:
    if len(data) < 2 or data[0] > 7 or data[1] != _OBD_ANSWER:  # Not a single-frame answer.
        return []
    if len(data) <= data[0]:
        raise RefusedError("shape", "an OBD-II answer is shorter than it says")
    reports, rest = [], data[2 : 1 + data[0]]
    while rest and rest[0] in _OBD:  # Another tester may ask for both at once.
        quantity, length, scale = _OBD[rest[0]]
        field, rest = rest[1 : 1 + length], rest[1 + length :]
        if len(field) < length:
            raise RefusedError("shape", "an OBD-II answer ends inside a value")
        reports.append(CanReport(quantity, id & 0xFF, int.from_bytes(field, "big") * scale))
    return reports
