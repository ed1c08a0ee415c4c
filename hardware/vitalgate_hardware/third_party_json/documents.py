"""Reads JSON of any size and shape, or refuses it with a cause."""

from typing import Any, TypeVar

import msgspec

from vitalgate.api import RefusedError

T = TypeVar("T")


def parse_json(text: bytes, shape: type[T], max_bytes: int) -> T:
    """No error repeats any of the text."""
    if len(text) > max_bytes:
        raise RefusedError("oversized", f"{len(text)} bytes; the limit is {max_bytes}")
    try:
        return msgspec.json.decode(text.removeprefix(b"\xef\xbb\xbf"), type=shape)
    except msgspec.ValidationError as error:
        raise RefusedError("shape", str(error)) from None
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise RefusedError("json", f"not valid JSON: {error}") from None


def number(value: Any, limit: float) -> float | None:
    """A JSON number of at most this magnitude, or None for anything else."""
    return float(value) if type(value) in (int, float) and abs(value) <= limit else None
