"""The embedded broker: nats-server set up for MQTT, with who may connect and to which topics."""

import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from vitalgate.api import VitalgateError
from vitalgate.config.fields import is_loopback
from vitalgate.config.settings import Broker, GatewaySettings
from vitalgate.engine.roster import Admission
from vitalgate.runtime.addresses import local_host
from vitalgate.runtime.certificates import Identity, own_listener_context
from vitalgate.runtime.mqtt.bus import Address
from vitalgate.runtime.mqtt.nats_server import NatsConfig, NatsServer, config_file

SITE_ACCOUNT = "SITE"
"""Holds all of these users, where the broker has a fleet's account too."""
GATEWAY = "_gateway"
LOCAL = "_local"
"""For commands on this machine, such as `replay`. It may do what an anonymous client may."""
ANONYMOUS = "_anonymous"
_SUBSCRIPTIONS = "$MQTT.sub.>"  # nats-server delivers QoS 1 through these subjects.
_PRIVATE = ["vitalgate.request.>", "$MQTT.msgs.vitalgate.request.>", "$JS.>"]  # Requests hold PINs.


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
            "authorization": {"users": _users(self._settings, self._passwords, self._admissions)},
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


def _users(
    settings: Broker, passwords: Mapping[str, str], admissions: Mapping[str, Admission]
) -> list[dict[str, Any]]:
    found = {
        id: _limited(
            admission.token,
            publish=[f"vitalgate/in/{id}/#", f"sensor-logger/{id}"],
            subscribe=[f"vitalgate/command/{id}", f"vitalgate/ack/{id}"],
        )
        for id, admission in admissions.items()
        if admission.token
    }
    for name, client in settings.clients.items():
        password = client.password.get_secret_value()
        found[name] = _limited(password, client.topics, [*client.topics, *client.read])
        if client.read:
            found[name][1]["subscribe"]["deny"] = _PRIVATE
    found[GATEWAY] = passwords[GATEWAY], {"publish": ">", "subscribe": ">"}
    # Send frames and signed requests, and read all but requests.
    nearby = {
        "publish": _subjects(["vitalgate/in/#", "vitalgate/request/#", "sensor-logger/#"]),
        "subscribe": {"allow": ">", "deny": _PRIVATE},
    }
    found[LOCAL] = passwords[LOCAL], nearby
    if is_loopback(settings.host):
        found[ANONYMOUS] = passwords[ANONYMOUS], nearby
    return [
        {
            "user": name,
            "password": password,
            # Any web page can open a WebSocket to loopback, so that always takes a password.
            "allowed_connection_types": ["MQTT"] if name == ANONYMOUS else ["MQTT", "MQTT_WS"],
            "permissions": permissions,
        }
        for name, (password, permissions) in found.items()
    ]


def _limited(
    password: str, publish: Sequence[str], subscribe: Sequence[str]
) -> tuple[str, dict[str, Any]]:
    return password, {
        "publish": _subjects(publish) or {"deny": ">"},  # An empty list would allow everything.
        "subscribe": {"allow": [*_subjects(subscribe), _SUBSCRIPTIONS]},
    }


def _subjects(topics: Sequence[str]) -> list[str]:
    """MQTT filters as NATS subjects. `a/#` also matches `a`, which in NATS is a second subject."""
    subjects = []
    for topic in topics:
        levels = [{"+": "*", "#": ">"}.get(x, x.replace(".", "//")) for x in topic.split("/")]
        subjects.append(".".join(levels))
        if levels[-1] == ">" and len(levels) > 1:
            subjects.append(".".join(levels[:-1]))
    return subjects
