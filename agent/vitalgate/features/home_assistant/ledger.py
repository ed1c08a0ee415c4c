"""What Home Assistant has been told, kept on disk so that a restart can take it back."""

import secrets
from pathlib import Path

import msgspec

from vitalgate.api import VitalgateError
from vitalgate.features.home_assistant.entities import Shape
from vitalgate.store.disk import write_whole

FILE_NAME = "home-assistant.json"


class Traits(msgspec.Struct):
    """What a wearer has been seen to have, so that their entities outlast their absence."""

    shapes: dict[str, Shape] = {}
    batteries: list[str] = []
    """Digests of device ids."""
    anonymous: str | None = None
    """The device's id, if it is no one's. People appear in the ledger only as digests."""


class Ledger(msgspec.Struct):
    gateway: str
    """Random, so that two gateways share no id even if they share a name."""
    wearers: dict[str, Traits] = {}
    """By node id."""
    told: dict[str, list[str]] = {}
    """For each config topic, every component that Home Assistant may still hold."""


class LedgerFile:
    def __init__(self, data_dir: Path) -> None:
        self._path = data_dir / FILE_NAME
        self._saved = b""

    def load(self) -> Ledger:
        try:
            self._saved = self._path.read_bytes()
            return msgspec.json.decode(self._saved, type=Ledger)
        except FileNotFoundError:
            return Ledger(secrets.token_hex(6))
        except (msgspec.DecodeError, UnicodeError) as error:
            fix = "restore it, or delete it and then the old devices in Home Assistant"
            raise VitalgateError(f"{self._path} is damaged ({error}); {fix}") from None

    def is_behind(self, ledger: Ledger) -> bool:
        return msgspec.json.encode(ledger) != self._saved

    def save(self, ledger: Ledger) -> None:
        content = msgspec.json.encode(ledger)
        write_whole(self._path, content)
        self._saved = content
