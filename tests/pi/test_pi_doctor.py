"""`vitalgate doctor`, against brokers and a D-Bus that each test starts."""

import asyncio
import json
import os
import socket
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import trustme
from typer import Exit

from tests.rig.bluez import HCI, FakeBlueZ, private_bus
from tests.rig.processes import find_program, free_port
from vitalgate.cli.gateway import doctor
from vitalgate.features.doctor import bluetooth, machine, permissions
from vitalgate.features.doctor.examine import examine
from vitalgate.runtime import clock as wall_clock
from vitalgate.store import open_store

BLE = "[plugins.ble]\nenabled = true\n"


@pytest.fixture
def says(tmp_path, monkeypatch):
    """One check's findings for a config, as text."""
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/bus")
    monkeypatch.setattr(bluetooth, "_RFKILL", tmp_path / "rfkill")
    monkeypatch.setattr(permissions, "_DEVICES", tmp_path)

    def run(check, config=""):
        own_port = "" if "[mqtt]" in config else f"\n[mqtt]\nport = {free_port()}"
        (tmp_path / "c.toml").write_text(config + own_port)
        found = list(examine(tmp_path / "c.toml", tmp_path / "data"))
        assert all(each.fix for each in found if each.status != "ok")
        return "\n".join(f"{x.status}: {x.detail}; {x.fix}" for x in found if x.check == check)

    return run


def broker_at(port, more=""):
    return f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\n{more}\n'


def test_the_command_beside_a_running_gateway(tmp_path, daemon):
    port = free_port()
    gateway = daemon(f"[mqtt]\nport = {port}", mqtt_port=port).start()
    found = {x["check"]: x for x in map(json.loads, gateway.cli("doctor", "--json").splitlines())}
    assert found.keys() >= {"config", "broker", "clock", "disk", "permissions", "bluetooth"}
    assert found["broker"]["detail"] == f"the embedded one is running on port {port}"


def test_a_fault_is_printed_with_its_fix_and_fails_the_command(tmp_path, capsys):
    (tmp_path / "c.toml").write_text("[mqtt]\nprot = 1")
    with pytest.raises(Exit) as raised:
        doctor(tmp_path / "c.toml")
    first, second = capsys.readouterr().out.splitlines()
    assert raised.value.exit_code == 1
    assert first.startswith("fail  config") and "did you mean 'port'" in first and "Fix:" in second


def test_a_healthy_machine_is_left_as_it_was(tmp_path, says):
    assert says("permissions").startswith("ok")
    assert [each.name for each in tmp_path.iterdir()] == ["c.toml"]


def test_ports_in_use(says):
    with socket.create_server(("127.0.0.1", port := free_port())):
        assert "set another mqtt.port" in says("broker", f"[mqtt]\nport = {port}")
        assert "set another http.port" in says("network", f"[http]\nport = {port}")
    assert says("broker", f"[mqtt]\nport = {port}").startswith("ok")


def test_own_broker(tmp_path, says, mosquitto):
    port, login = mosquitto(password="right").port, 'username = "gateway"\npassword = {file = "p"}'
    (tmp_path / "p").write_text("right")
    assert says("broker", broker_at(port, login)).startswith("ok")
    assert "TLS handshake" in says("broker", broker_at(port, "tls = true"))
    (tmp_path / "p").write_text("wrong")
    assert "refuses the login" in says("broker", broker_at(port, login))
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert "start the broker" in says("broker", broker_at(deaf.getsockname()[1]))


def test_own_broker_over_tls(tmp_path, says, mosquitto):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    port, trusting = mosquitto(certificate=tmp_path / "pem").port, 'tls = true\nca_file = "ca.pem"'
    assert says("broker", broker_at(port, trusting)).startswith("ok")
    assert "set mqtt.ca_file" in says("broker", broker_at(port, "tls = true"))
    misnamed = broker_at(port, trusting).replace("127.0.0.1", "localhost")
    assert "a name that is in" in says("broker", misnamed)


@pytest.mark.parametrize(("days", "status"), [(90, "ok"), (3, "warn"), (-1, "fail")])
def test_own_certificate(tmp_path, says, days, status):
    issued = trustme.CA().issue_cert("localhost", not_after=datetime.now(UTC) + timedelta(days))
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    issued.private_key_pem.write_to_path(tmp_path / "key")
    config = '[http]\ntls = true\n[tls]\ncert_file = "cert"\nkey_file = "key"'
    assert says("network", config).startswith(status)


async def test_bluetooth(tmp_path, says):
    if not find_program("dbus-daemon"):
        pytest.skip("needs the system package dbus-daemon")

    def adapter(config=BLE):
        return asyncio.to_thread(says, "bluetooth", config)

    assert "not in use" in await adapter("")
    assert "cannot reach D-Bus" in await adapter()
    with private_bus(tmp_path) as address:
        assert "enable --now bluetooth" in await adapter()
        bluez = await FakeBlueZ(address).start(adapter=False)
        assert "there is no adapter" in await adapter()
        bluez.plug_in()
        assert "ok: the adapter hci0 is on" in await adapter()
        assert "set adapter to hci0" in await adapter(BLE + 'adapter = "hci1"')
        bluez.change(HCI, Powered=False)
        assert "bluetoothctl power on" in await adapter()
        (radio := tmp_path / "rfkill/rfkill0").mkdir(parents=True)
        for name, text in {"name": "hci0\n", "hard": "0\n", "soft": "1\n"}.items():
            (radio / name).write_text(text)
        assert "rfkill unblock bluetooth" in await adapter()
        await bluez.stop()


@pytest.mark.parametrize(
    ("ahead_s", "synchronised", "status"),
    [(0, True, "ok"), (0, False, "warn"), (9e4, False, "fail")],
)
def test_clock(says, monkeypatch, ahead_s, synchronised, status):
    monkeypatch.setattr(machine, "latest_known", lambda _: time.time() + ahead_s)
    monkeypatch.setattr(wall_clock.Clock, "is_synchronised", lambda _: synchronised)
    assert says("clock").startswith(status)


@pytest.mark.parametrize(
    ("disk", "expected"),
    [
        ({}, "ok: 9,000 MB"),
        ({"f_bavail": 400}, "warn: only 400 MB"),
        ({"f_bavail": 40}, "fail: only 40 MB"),
        ({"f_favail": 0}, "no inodes"),
        ({"f_flag": os.ST_RDONLY}, "read-only file system"),
    ],
)
def test_disk(says, monkeypatch, disk, expected):
    roomy = {"f_bavail": 9000, "f_frsize": 10**6, "f_flag": 0, "f_files": 9, "f_favail": 9}
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(**roomy | disk))
    assert expected in says("disk")


def test_permissions(tmp_path, says, monkeypatch):
    config = '[broker.clients.a]\npassword = { file = "p" }\ntopics = ["a"]'
    (secret := tmp_path / "p").write_text("a secret")
    secret.chmod(0o644)
    assert f"chmod o-rwx {secret}" in says("permissions", config)
    with open_store(tmp_path / "data") as store:
        store.people.enroll("Ann")
        store.devices.pair("band", ["Ann"], signed=True)
    assert says("permissions").startswith("ok")
    (tmp_path / "data/vitalgate.key").write_text("00" * 32)
    assert "not this database's key" in says("data")

    # Root may open anything, so the refusal is played.
    monkeypatch.setattr(os, "access", lambda path, _: not str(path).endswith(("/p", ".db")))
    found = says("permissions", config)
    assert f"cannot read {secret}; sudo chown" in found
    assert "vitalgate.db; sudo chown -R" in found


def test_gpio(tmp_path, says):
    config = "[plugins.gpio.leds.ok]\npin = 17"
    assert "no GPIO chip" in says("gpio", config)
    (tmp_path / "gpiochip0").touch()
    assert says("gpio", config).startswith("ok")
