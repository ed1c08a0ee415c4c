"""Every secret of a hub, derived from its one key, so that its nodes need share nothing else."""

import hmac
import os
import secrets
from pathlib import Path

from vitalgate.api import VitalgateError
from vitalgate.config.settings import GatewaySettings
from vitalgate.features.hub.wire import Seal


class Keys:
    def __init__(self, root: bytes) -> None:
        self._root = root
        self.at_rest = Seal(self.derive("store"))

    def derive(self, *purpose: str) -> bytes:
        return hmac.digest(self._root, "\0".join(purpose).encode(), "sha256")

    def password(self, *purpose: str) -> str:
        return self.derive("password", *purpose).hex()


def load_keys(settings: GatewaySettings, *, create: bool = False) -> Keys:
    if settings.hub_node.key:
        return Keys(settings.hub_node.key.get_secret_value().encode())
    path = settings.data_dir / "hub.key"
    if not path.exists():
        if not create:
            raise VitalgateError(f"{settings.data_dir}: no hub has run here; pass its --config")
        _write_new(path)
    if not (root := path.read_bytes().strip()):
        raise VitalgateError(f"{path}: it is empty; restore it")
    return Keys(root)


def _write_new(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    draft.touch(mode=0o600)
    with draft.open("w") as file:
        file.write(secrets.token_hex(32) + "\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
