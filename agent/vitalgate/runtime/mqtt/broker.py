"""The embedded broker: nats-server, set up for MQTT."""

import json
import secrets
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from vitalgate.api import VitalgateError
from vitalgate.config.settings import GatewaySettings, is_loopback
from vitalgate.engine.roster import Admission
from vitalgate.runtime.addresses import local_host
from vitalgate.runtime.certificates import Identity, own_listener_context
from vitalgate.runtime.mqtt.broker_users import ANONYMOUS, GATEWAY, LOCAL, SITE_ACCOUNT, users
from vitalgate.runtime.mqtt.bus import Address
from vitalgate.runtime.mqtt.nats_server import NatsConfig, NatsServer, config_file


class EmbeddedBroker:
    """The MQTT broker that the gateway starts when the config names none."""

    def __init__(self, settings: GatewaySettings, identity: Identity | None) -> None:
        self._settings = settings.broker
        self._port = settings.mqtt_port
        self._identity = identity if settings.broker.tls else None
        self._folder = config_file(settings.data_dir).parent
        # Made once, since a reload disconnects everyone whose password has changed.
        self._passwords = {name: secrets.token_hex(24) for name in (GATEWAY, LOCAL, ANONYMOUS)}
        self._admissions: Mapping[str, Admission] = {}
        self.address = _address(settings, GATEWAY, self._passwords[GATEWAY])
        self.server = NatsServer(settings.data_dir, settings.broker.binary, self._config)
        self.extend: Callable[[NatsConfig], NatsConfig] = lambda config: config
        """Has the last word on the config."""

    async def run(self) -> None:
        await self.server.run()

    def admit(self, admissions: Mapping[str, Admission]) -> None:
        """Give these devices their logins. One that has lost its login is disconnected."""
        self._admissions = admissions
        self.server.reload()

    def _config(self) -> NatsConfig:
        host = self._settings.host
        mqtt: dict[str, Any] = {"host": host, "port": self._port}
        if is_loopback(host):
            mqtt["no_auth_user"] = ANONYMOUS
        if self._identity:
            mqtt["tls"] = {name: str(path) for name, path in asdict(self._identity).items()}
        config: dict[str, Any] = {
            "server_name": "vitalgate",
            "listen": "127.0.0.1:-1",  # It insists on a NATS port too; any free one.
            "max_payload": 8 << 20,  # Above the gateway's limit, so that the gateway can say why.
            "jetstream": {"store_dir": str(self._folder), "max_file_store": 256 << 20},
            "mqtt": mqtt,
            "authorization": {"users": users(self._settings, self._passwords, self._admissions)},
        }
        if port := self._settings.websocket_port:
            security = {"tls": mqtt["tls"]} if self._identity else {"no_tls": True}
            config["websocket"] = {"host": host, "port": port, **security}
        return self.extend(config)


def command_address(settings: GatewaySettings) -> Address:
    """How a command on this machine reaches the running gateway's broker."""
    if settings.mqtt.host or (is_loopback(settings.broker.host) and not settings.broker.tls):
        return Address.of(settings.mqtt)
    path = config_file(settings.data_dir)
    try:
        config = json.loads(path.read_bytes())
        known = (config.get("authorization") or config["accounts"][SITE_ACCOUNT])["users"]
        password = next(each["password"] for each in known if each["user"] == LOCAL)
    except (OSError, ValueError, KeyError, StopIteration):
        raise VitalgateError(f"{path}: cannot be read; is the gateway running?") from None
    return _address(settings, LOCAL, password)


def _address(settings: GatewaySettings, username: str, password: str) -> Address:
    tls = own_listener_context() if settings.broker.tls else None
    return Address(local_host(settings.broker.host), settings.mqtt_port, username, password, tls)
