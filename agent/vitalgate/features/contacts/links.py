"""The one-time links in messages to contacts.

A link's token is an HMAC of the alarm, its turn and the contact's name. So no token is stored,
every attempt to send gives the same one, and all of an alarm's links end when its chain stops.
"""

import hmac
import json
import secrets
from contextlib import suppress
from urllib.parse import quote

from vitalgate.api import VitalgateError
from vitalgate.config.settings import GatewaySettings
from vitalgate.runtime.supervision.health import Health
from vitalgate.store.disk import write_whole
from vitalgate.web.guard import ANSWER_PATH
from vitalgate.web.links import DEFAULT_PORT, network_url, running_dashboard

KEY_FILE = "links.key"
_KEY_BYTES = 32
_TOKEN_BYTES = 16


class Links:
    """Makes and checks links, under a key that is kept in the data folder."""

    def __init__(self, settings: GatewaySettings) -> None:
        self._settings = settings
        self._key = secrets.token_bytes(_KEY_BYTES)

    def load_key(self, health: Health) -> None:
        """A disk that fails keeps no alarm from being answered, until the next restart."""
        path = self._settings.data_dir / KEY_FILE
        try:
            if path.exists() and len(kept := path.read_bytes()) == _KEY_BYTES:
                self._key = kept
            else:
                write_whole(path, self._key)
        except OSError as error:
            health.warn("contacts", "store", f"{error}; links in messages will end at a restart")

    def address(self) -> str:
        """It is looked up each time, since the machine's own may have changed."""
        http = self._settings.http
        if http.url:
            return http.url
        with suppress(VitalgateError):
            return network_url(http, running_dashboard(self._settings.data_dir))
        return f"http://localhost:{http.port or DEFAULT_PORT}/"

    def url(self, alarm: str, turn: int, contact: str) -> str:
        token = self._token(alarm, turn, contact)
        return f"{self.address().rstrip('/')}{ANSWER_PATH}{quote(alarm, safe='')}/{token}"

    def is_for(self, token: str, alarm: str, turn: int, contact: str) -> bool:
        return hmac.compare_digest(token.encode(), self._token(alarm, turn, contact).encode())

    def _token(self, alarm: str, turn: int, contact: str) -> str:
        """In hex, since chat apps cut punctuation off the end of a link."""
        about = json.dumps([alarm, turn, contact]).encode()
        return hmac.digest(self._key, about, "sha256")[:_TOKEN_BYTES].hex()
