"""Can the gateway have its ports, and is what it opens to the network encrypted?"""

import errno
import fcntl
import socket
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from vitalgate.config.settings import GatewaySettings, is_loopback
from vitalgate.features.doctor.finding import Finding
from vitalgate.store.folder import LOCK

_RENEW_WITHIN = timedelta(days=14)


def gateway_is_running(data_dir: Path) -> bool:
    try:
        with (data_dir / LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def cannot_listen(check: str, host: str, port: int, if_in_use: str) -> Finding | None:
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
    except OSError as error:
        fix = {errno.EADDRINUSE: if_in_use, errno.EACCES: "choose a port above 1023"}.get(
            error.errno or 0, "set host to an address of this machine, or to 0.0.0.0 for all"
        )
        return Finding(check, "fail", f"cannot listen on {host}:{port}: {error.strerror}", fix)
    return None


def check_listeners(settings: GatewaySettings, *, running: bool) -> Iterator[Finding]:
    http, broker = settings.http, settings.broker
    # With no port set, the dashboard takes any that is free.
    if not running and (
        fault := cannot_listen("network", http.host, http.port or 0, "set another http.port")
    ):
        yield fault
    for table, host, tls in (("http", http.host, http.tls), ("broker", broker.host, broker.tls)):
        if not (is_loopback(host) or tls):
            detail = f"[{table}] is open to the network, and not encrypted"
            fix = f"set {table}.tls = true, unless the network is private"
            yield Finding("network", "warn", detail, fix)
    if settings.tls.cert_file and (http.tls or broker.tls):
        yield _check_certificate(settings.tls.cert_file)


def _check_certificate(path: Path) -> Finding:
    try:
        ends = x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc
    except ValueError:
        return Finding("network", "fail", f"{path} holds no certificate", "save it as PEM")
    left, fix = ends - datetime.now(UTC), "renew it, then restart the gateway"
    if left < timedelta(0):
        return Finding("network", "fail", f"{path} expired on {ends:%Y-%m-%d}", fix)
    detail = f"{path} is valid until {ends:%Y-%m-%d}"
    if left < _RENEW_WITHIN:
        return Finding("network", "warn", detail, fix)
    return Finding("network", "ok", detail)
