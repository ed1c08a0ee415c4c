"""Makes the gateway's nats-server a leaf node, in an account that no MQTT client is in."""

import secrets
from pathlib import Path

from vitalgate.config.hub import Hub, uses_tls
from vitalgate.config.ticket import Ticket
from vitalgate.features.hub.client import free_local_port
from vitalgate.features.hub.wire import ACCOUNT
from vitalgate.runtime.mqtt.broker_users import SITE_ACCOUNT
from vitalgate.runtime.mqtt.nats_server import NatsConfig, config_file
from vitalgate.store.fleet import digest


class Leaf:
    def __init__(self, settings: Hub, ticket: Ticket, data_dir: Path) -> None:
        self._settings = settings
        self._ticket = ticket
        self._authority = config_file(data_dir).with_name("hub-ca.crt")
        self.listener = f"127.0.0.1:{free_local_port()}"
        self.login = {"user": "_fleet", "password": secrets.token_hex(24)}

    def extend(self, broker: NatsConfig) -> NatsConfig:
        """`broker` is empty where the gateway uses someone else's."""
        config, accounts = dict(broker), dict[str, NatsConfig]()
        accounts[ACCOUNT] = {"users": [self.login | {"allowed_connection_types": ["STANDARD"]}]}
        if site := config.pop("authorization", None):
            accounts[SITE_ACCOUNT] = {"jetstream": "enabled", **site}
        return config | {
            # A hub drops a leaf when another comes under its name, so that must not be guessable.
            "server_name": f"{self._ticket.name}-{digest(self._ticket.password.encode())[:12]}",
            "listen": self.listener,
            "ping_interval": "20s",
            "accounts": accounts,
            "leafnodes": {"remotes": [self._remote()]},
        }

    def _remote(self) -> NatsConfig:
        login, urls = f"{self._ticket.name}:{self._ticket.password}", self._settings.urls
        remote: NatsConfig = {
            "urls": [url.replace("://", f"://{login}@", 1) for url in urls],
            "account": ACCOUNT,
            "compression": "off",
            "first_info_timeout": "10s",
        }
        if uses_tls(urls):
            remote["tls"] = {"timeout": 10}
            if self._settings.ca_file:
                remote["tls"]["ca_file"] = str(self._settings.ca_file.absolute())
            elif self._ticket.authority:
                self._authority.write_text(self._ticket.authority)
                remote["tls"]["ca_file"] = str(self._authority)
        return remote
