"""Which device an unsigned message is from, and whether it may be taken as such."""

import hashlib
import re
from typing import Annotated

from pydantic import AfterValidator

from vitalgate.api import Inlet, RefusedError

_DEVICE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:@-]{0,63}")


def _device_id(id: str) -> str:
    if not _DEVICE_ID.fullmatch(id):
        raise ValueError("a device id is 1 to 64 letters, digits and _ . : @ -")
    return id


DeviceId = Annotated[str, AfterValidator(_device_id)]


def safe_id(name: str) -> str:
    """Another program's name for a device, as a device id."""
    if not name.strip():
        raise RefusedError("device_id", "the message does not name its device")
    if _DEVICE_ID.fullmatch(id := name.replace(" ", "-")):
        return id
    # The digest keeps apart two people whose devices differ only in what an id cannot hold.
    digest = hashlib.sha256(id.encode(errors="replace")).hexdigest()[:8]
    stem = re.sub(r"[^A-Za-z0-9]+", "-", name[:55]).strip("-")
    return f"{stem}-{digest}" if stem else digest


def check_unsigned_allowed(inlet: Inlet, device: str, *, retained: bool = False) -> None:
    """Raise `RefusedError` unless an unsigned message may be taken as this device's."""
    if retained:  # The broker's memory of the past, sent on connecting.
        raise RefusedError("retained", "retained messages are never used")
    if inlet.device_key(device) is not None:
        fix = "give this sender another id, or pair it with --unsigned"
        raise RefusedError("signature", f"this id has a key, and the message is unsigned; {fix}")
