"""Who may connect to the embedded broker, and which topics each may use."""

from collections.abc import Mapping, Sequence
from typing import Any

from vitalgate.config.settings import Broker, is_loopback
from vitalgate.engine.roster import Admission

SITE_ACCOUNT = "SITE"
"""Holds all of these users, where the broker has a fleet's account too."""
GATEWAY = "_gateway"
LOCAL = "_local"
"""For commands on this machine, such as `replay`. It may do what an anonymous client may."""
ANONYMOUS = "_anonymous"
_SUBSCRIPTIONS = "$MQTT.sub.>"  # nats-server delivers QoS 1 through these subjects.
_PRIVATE = ["vitalgate.request.>", "$MQTT.msgs.vitalgate.request.>", "$JS.>"]  # Requests hold PINs.


def users(
    settings: Broker, passwords: Mapping[str, str], admissions: Mapping[str, Admission]
) -> list[dict[str, Any]]:
    found = {
        id: _limited(
            admission.token,
            publish=[f"vitalgate/in/{id}/#", f"sensor-logger/{id}"],
            subscribe=[f"vitalgate/command/{id}"],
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
