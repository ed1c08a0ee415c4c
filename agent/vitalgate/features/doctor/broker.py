"""Will the embedded broker start, or does the user's own let the gateway in?"""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Iterator

from vitalgate.api import Message, VitalgateError
from vitalgate.config.settings import GatewaySettings
from vitalgate.features.doctor.finding import Finding
from vitalgate.features.doctor.listeners import cannot_listen
from vitalgate.runtime.mqtt.bus import Address, send_all
from vitalgate.runtime.mqtt.nats_server import find_binary

_TIMEOUT_S = 5.0
_OUT_OF_DATE = (9, 10)  # OpenSSL's codes for "not yet valid" and "has expired".
_WRONG_NAME = (62, 64)  # And for a host name or address that the certificate lacks.


def check_broker(settings: GatewaySettings, *, running: bool) -> Iterator[Finding]:
    if settings.mqtt.host:
        address = Address.of(settings.mqtt)
        yield _cannot_reach(address) or _log_in(address)
    else:
        yield _check_embedded(settings, running=running)


def _check_embedded(settings: GatewaySettings, *, running: bool) -> Finding:
    try:
        settings.broker.binary or find_binary()
    except VitalgateError:
        return _fail("nats-server is missing", "install vitalgate again, or set broker.binary")
    port = settings.mqtt_port
    fix = "to use the broker that has it, set mqtt.host; otherwise set another mqtt.port"
    taken = cannot_listen("broker", settings.broker.host, port, fix)
    if not running:
        return taken or Finding("broker", "ok", f"the embedded one can start on port {port}")
    if taken:
        return Finding("broker", "ok", f"the embedded one is running on port {port}")
    fix = "restart the gateway if its config has changed, and read its log"
    return Finding("broker", "warn", f"the gateway runs, but no broker is on port {port}", fix)


def _cannot_reach(address: Address) -> Finding | None:
    """Apart from the login, since the MQTT client gives all these faults as one."""
    try:
        connection = socket.create_connection((address.host, address.port), _TIMEOUT_S)
    except (socket.gaierror, UnicodeError):
        fix = "correct mqtt.host: a name or an address, with no mqtt:// and no port"
        return _fail(f"the name {address.host} does not resolve", fix)
    except OSError as error:
        fix = "start the broker, and check mqtt.host, mqtt.port and any firewall between"
        return _fail(f"cannot reach {address}: {error.strerror or error}", fix)
    with connection:
        try:
            if address.tls:
                address.tls.wrap_socket(connection, server_hostname=address.host).close()
        except ssl.SSLCertVerificationError as error:
            fix = "set mqtt.ca_file to the certificate of the authority that signed it"
            if error.verify_code in _OUT_OF_DATE:
                fix = "check this machine's clock, then renew the broker's certificate"
            elif error.verify_code in _WRONG_NAME:
                fix = "set mqtt.host to a name that is in the broker's certificate"
            return _fail(f"the certificate of {address} is refused: {error.verify_message}", fix)
        except OSError:
            fix = "set mqtt.port to its TLS port, usually 8883; it may also want mqtt.cert_file"
            return _fail(f"{address} does not complete a TLS handshake", fix)
    return None


def _log_in(address: Address) -> Finding:
    async def nothing() -> AsyncIterator[Message]:
        for message in list[Message]():
            yield message

    try:
        asyncio.run(send_all(address, nothing()))
    except ConnectionError as error:
        if any(words in str(error).lower() for words in ("not authori", "bad user name")):
            fix = "correct mqtt.username and mqtt.password, or add that user to the broker"
            return _fail(f"{address} refuses the login", fix)
        fix = "check that mqtt.port is its MQTT port, and whether it wants tls or a cert_file"
        return _fail(f"{address} does not answer as an MQTT broker: {error}", fix)
    return Finding("broker", "ok", f"{address} accepts the login")


def _fail(detail: str, fix: str) -> Finding:
    return Finding("broker", "fail", detail, fix)
