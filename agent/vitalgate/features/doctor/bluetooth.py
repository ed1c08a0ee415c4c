"""Is there an adapter, is it on, and may this user talk to BlueZ?"""

import asyncio
from collections.abc import Iterator
from pathlib import Path

from dbus_fast import AuthError, BusType, InvalidAddressError, Message, MessageFlag, MessageType
from dbus_fast.aio import MessageBus

from vitalgate.features.doctor.permissions import join_group
from vitalgate.features.doctor.result import Result

_RFKILL = Path("/sys/class/rfkill")
_TIMEOUT_S = 5.0
_ADAPTER = "org.bluez.Adapter1"


def check_bluetooth(wanted: str | None) -> Iterator[Result]:
    try:
        reply = asyncio.run(asyncio.wait_for(_ask_bluez(), _TIMEOUT_S))
    except TimeoutError:
        yield _fail("BlueZ does not answer", "sudo systemctl restart bluetooth")
    except (OSError, EOFError, AuthError, InvalidAddressError) as error:
        fix = "`sudo systemctl start dbus`; in a container, mount /run/dbus"
        yield _fail(f"cannot reach D-Bus: {error}", fix)
    else:
        yield _judge(reply, wanted)


async def _ask_bluez() -> Message:
    bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
    try:
        question = Message(
            "org.bluez",
            "/",
            "org.freedesktop.DBus.ObjectManager",
            "GetManagedObjects",
            flags=MessageFlag.NO_AUTOSTART,
        )
        return await bus.call(question)
    finally:
        bus.disconnect()


def _judge(reply: Message, wanted: str | None) -> Result:
    if reply.error_name == "org.freedesktop.DBus.Error.AccessDenied":
        return _fail("this user may not talk to BlueZ", join_group("bluetooth"))
    if reply.message_type is MessageType.ERROR:
        fix = "sudo apt install bluez && sudo systemctl enable --now bluetooth"
        return _fail("BlueZ is not running", fix)
    powered = {
        path.rpartition("/")[2]: parts[_ADAPTER]["Powered"].value
        for path, parts in sorted(reply.body[0].items())
        if _ADAPTER in parts
    }
    if not powered:
        fix = "remove dtoverlay=disable-bt from /boot/firmware/config.txt, or plug in an adapter"
        return _fail("there is no adapter", fix)
    name = str(wanted or max(powered, key=powered.__getitem__))
    if name not in powered:
        return _fail(f"there is no adapter {name}", f"set adapter to {' or '.join(powered)}")
    if powered[name]:
        return Result("bluetooth", "ok", f"the adapter {name} is on")
    if _blocked(name, "hard"):
        return _fail(f"{name} is blocked by a switch", "turn the radio's switch on")
    if _blocked(name, "soft"):
        return _fail(f"{name} is blocked by rfkill", "sudo rfkill unblock bluetooth")
    return _fail(f"{name} is off", "bluetoothctl power on")


def _blocked(adapter: str, how: str) -> bool:
    return any(
        (radio / "name").read_text().strip() == adapter and (radio / how).read_text().strip() == "1"
        for radio in _RFKILL.glob("*")
    )


def _fail(detail: str, fix: str) -> Result:
    return Result("bluetooth", "fail", detail, fix)
