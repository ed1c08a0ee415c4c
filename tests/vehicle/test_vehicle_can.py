"""The CAN source, on python-can's virtual bus."""

import asyncio
import uuid
from contextlib import suppress

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig.processes import wait_until
from tests.vehicle.van import j1939
from vitalgate.api import RefusedError
from vitalgate.api.testing import FakeInlet
from vitalgate_hardware.vehicle import source
from vitalgate_hardware.vehicle.protocols import CanReport, decode
from vitalgate_hardware.vehicle.settings import CanSettings
from vitalgate_hardware.vehicle.wheels import Wheels


@pytest.mark.parametrize(
    ("protocol", "id", "data", "values"),
    [
        ("j1939", 0x18FEF100, "FF0050FFFFFFFFFF", [("kph", 80)]),
        ("j1939", 0x0CF00400, "FFFFFF6813FFFFFF", [("rpm", 621)]),
        ("j1939", 0x18FEF100, "FF00FEFFFFFFFFFF", [("kph", None)]),
        ("j1939", 0x18FEF131, "FFFFFFFFFFFFFFFF", []),
        ("j1939", 0x19FEF100, "FF0050FFFFFFFFFF", []),  # Another data page.
        ("obd2", 0x7E8, "03410D5055555555", [("kph", 80)]),
        ("obd2", 0x18DAF110, "06410C0B300D0055", [("rpm", 716), ("kph", 0)]),
        ("obd2", 0x7E8, "037F011255555555", []),
        ("obd2", 0x7DF, "02010D0000000000", []),
    ],
)
def test_frames(protocol, id, data, values):
    reports = decode(protocol, id, id > 0x7FF, bytes.fromhex(data))
    assert [(each.quantity, each.value) for each in reports] == values


@given(
    st.sampled_from([("j1939", 0x18FEF100), ("j1939", 0xCF00400), ("obd2", 0x7E8)]),
    st.sampled_from([b"", b"\x03\x41\x0d", b"\x04\x41\x0c", b"\x02\x41\x0d"]),
    st.binary(max_size=8),
)
def test_any_bytes_give_a_possible_value_or_a_refusal(frame, head, tail):
    with suppress(RefusedError):
        for report in decode(*frame, frame[1] > 0x7FF, head + tail):
            assert len(head + tail) > 3 and 0 <= (report.value or 0) < 16_384


def test_a_controller_that_always_says_zero_outvotes_no_one():
    wheels = Wheels()
    wheels.hear(CanReport("kph", 0, 80), 0)
    wheels.hear(CanReport("kph", 49, 0), 0.1)
    assert wheels.value("kph", 0.2) == 80
    wheels.hear(CanReport("kph", 49, 0), 5)
    assert wheels.value("kph", 5.1) is None


async def read_until(condition, **settings):
    inlet = FakeInlet()
    settings = CanSettings(device="van", interface="virtual", channel=uuid.uuid4().hex, **settings)
    with can.Bus(settings.channel, "virtual") as vehicle:
        task = asyncio.create_task(source.read(settings, Wheels(), inlet))
        await asyncio.to_thread(wait_until, lambda: condition(vehicle, inlet), "a sample")
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        return inlet, vehicle.recv(0)


@pytest.mark.parametrize("protocol", ["j1939", "obd2"])
async def test_it_only_listens_and_outlives_a_short_frame(protocol):
    def broadcast(vehicle, inlet):
        obd = [b"\x03\x41\x0d", b"\x03\x41\x0d\x48", b"\x04\x41\x0c\x12\xc0"]
        others = [can.Message(arbitration_id=0x7E8, is_extended_id=False, data=d) for d in obd]
        for each in [can.Message(arbitration_id=0x18FEF100, data=b"\0"), *j1939(72, 1200), *others]:
            vehicle.send(each)
        return inlet.frames

    inlet, sent = await read_until(broadcast, protocol=protocol)
    assert inlet.frames[0].samples.tolist() == [[20, 1200]] and inlet.frames[0].authentic
    assert sent is None and inlet.problems[0][1] == "shape" and inlet.links[-1].state == "up"


async def test_polling_asks_for_the_two_values_and_nothing_else():
    asked = set()

    def answer(vehicle, inlet):
        while question := vehicle.recv(0):
            asked.add((question.arbitration_id, bytes(question.data[:3]), question.dlc))
            data = b"\x03\x41\x0d\x24" if question.data[2] == 0x0D else b"\x04\x41\x0c\x12\xc0"
            vehicle.send(can.Message(arbitration_id=0x7E8, is_extended_id=False, data=data))
        return inlet.frames and inlet.frames[-1].samples.tolist() == [[10, 1200]]

    await read_until(answer, protocol="obd2", poll="11-bit")
    assert asked == {(0x7DF, b"\x02\x01\x0d", 8), (0x7DF, b"\x02\x01\x0c", 8)}


async def test_a_bus_that_will_not_open_says_so(monkeypatch):
    def fail(*_, **__):
        raise OSError("No such device")

    monkeypatch.setattr(can, "Bus", fail)
    with pytest.raises(ConnectionError, match="cannot read can0: No such device"):
        await source.read(
            CanSettings(device="van", protocol="j1939"), Wheels(), inlet := FakeInlet()
        )
    assert inlet.links[-1].state == "down"
