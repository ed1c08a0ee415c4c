"""Twenty simulated Bluetooth devices that drop at random for ten minutes, behind a fake BlueZ.

The source runs in a process of its own, with its real timeouts. Its peer is a bare bleak loop that
only reconnects and counts packets, on a second bus with the same devices and the same mishaps.
`python -m benchmarks.bluetooth SECONDS` runs for another length.
"""

import asyncio
import gc
import json
import os
import random
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
from bleak import BleakClient, BleakScanner

from tests.ble.devices import BEAT, Polar, address, strap
from tests.rig.bluez import FakeBlueZ, private_bus
from vitalgate.api.testing import FakeInlet
from vitalgate_hardware.ble.polar import polar_profile
from vitalgate_hardware.ble.profiles import standard_profiles
from vitalgate_hardware.ble.settings import BleSettings
from vitalgate_hardware.ble.source import BleSource

DEVICES, POLARS = 20, 5
SECONDS = 600
MEAN_CALM_S = 30
SETTLE_S = 90
MISHAPS = {"drop": 6, "leave": 2, "refuse": 1, "silence": 1}


class Tally(FakeInlet):
    """Keeps only when each device last gave a heart rate, so that memory shows leaks alone."""

    def __init__(self):
        super().__init__([*standard_profiles(), polar_profile(["accel", "ecg"])])
        self.heard_at, self.refused = {}, 0

    def frame(self, frame):
        if frame.signal == "hr":
            self.heard_at[frame.device] = time.monotonic()

    def refuse(self, sender, error):
        self.refused += 1

    def link(self, link):
        pass

    def warn(self, sender, cause, detail):
        pass


async def bare_bleak(tally):
    adverts, turn = {address(n): asyncio.Queue(1) for n in range(DEVICES)}, asyncio.Lock()

    async def keep(id):
        def on_packet(*_):
            tally.heard_at[id] = time.monotonic()

        while True:
            dropped = asyncio.Event()
            client = BleakClient(await adverts[id].get(), lambda _, event=dropped: event.set())
            with suppress(Exception):
                async with turn:
                    await client.connect()
                await client.start_notify("2a37", on_packet)
                await dropped.wait()
            with suppress(Exception):
                await client.disconnect()
            await asyncio.sleep(1)

    def on_advert(device, _):
        with suppress(asyncio.QueueFull):
            adverts[device.address].put_nowait(device)

    async with BleakScanner(on_advert):
        await asyncio.gather(*map(keep, adverts))


async def gateway(kind):
    """The measured process. Each line on standard input asks for its figures."""
    tally, process = Tally(), psutil.Process()
    radio = BleSource(BleSettings(enabled=True, admit="all"), tally)
    task = asyncio.create_task(radio.run() if kind == "vitalgate" else bare_bleak(tally))
    while await asyncio.to_thread(sys.stdin.readline):
        gc.collect()
        counts = []
        for _ in range(10):  # The least of several, as a call in flight is a task too.
            counts.append((len(asyncio.all_tasks()), process.num_fds()))
            await asyncio.sleep(0.03)
        figures = {
            "sending": sum(time.monotonic() - at < 3 for at in tally.heard_at.values()),
            "tasks": min(tasks for tasks, _ in counts),
            "files": min(files for _, files in counts),
            "objects": len(gc.get_objects()),
            "mb": round(process.memory_info().rss / 1e6, 1),
            "refused": tally.refused,
        }
        print(json.dumps(figures), flush=True)
    task.cancel()
    await asyncio.wait([task])


async def wait_for_return(device):
    """Seconds until the gateway listens to it again, which is `SETTLE_S` or more if it does not."""
    since = time.monotonic()
    while (waited_s := time.monotonic() - since) < SETTLE_S:
        if "2a37" in device.subscribed:
            break
        await asyncio.sleep(0.05)
    return waited_s


class Site:
    """One gateway process, and the devices around it."""

    def __init__(self, kind, bus):
        self.kind, self.bus = kind, bus
        self.back_s = {mishap: [] for mishap in MISHAPS}
        self.dice = [random.Random(number) for number in range(DEVICES)]

    async def start(self):
        self.bluez = await FakeBlueZ(self.bus, advertise_s=0.5, connect_s=0.1).start()
        self.devices = [
            self.bluez.add(Polar(n) if n < POLARS else strap(n)) for n in range(DEVICES)
        ]
        self.bluez.spawn(self.send())
        self.process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-m", "benchmarks.bluetooth", self.kind),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | {"DBUS_SYSTEM_BUS_ADDRESS": self.bus},
            cwd=Path(__file__).parents[1],
        )

    async def send(self):
        while True:
            await asyncio.sleep(1)
            for device in self.devices:
                device.notify("2a37", BEAT)
                if isinstance(device, Polar):
                    device.send_due()

    async def figures(self):
        """Once every device is sending again, or has had its time."""
        await asyncio.gather(*map(wait_for_return, self.devices))
        await asyncio.sleep(4)
        self.process.stdin.write(b"\n")
        return json.loads(await self.process.stdout.readline())

    async def trouble(self, device, dice, until):
        # A bare loop never notices silence, and would soon have no device, so it gets a drop.
        while time.monotonic() + (calm_s := dice.expovariate(1 / MEAN_CALM_S)) < until:
            await asyncio.sleep(calm_s)
            (mishap,) = dice.choices(list(MISHAPS), list(MISHAPS.values()))
            lasts_s = dice.uniform(1, 10)
            if mishap == "silence" and self.kind == "vitalgate":
                device.subscribed.clear()
            else:
                device.drop()
            if mishap in ("leave", "refuse"):
                device.in_range = mishap != "leave"
                device.faults = {"Connect": ("InProgress", "In Progress")}
                await asyncio.sleep(lasts_s)
                device.in_range, device.faults = True, {}
            self.back_s[mishap].append(await wait_for_return(device))

    async def run(self, seconds):
        await self.start()
        try:
            self.marks = [await self.figures()]
            for _ in range(2):
                until = time.monotonic() + seconds / 2
                pairs = zip(self.devices, self.dice, strict=True)
                await asyncio.gather(*(self.trouble(*pair, until) for pair in pairs))
                await asyncio.sleep(until - time.monotonic())
                self.marks.append(await self.figures())
        finally:
            self.process.stdin.close()
            await self.process.wait()
            await self.bluez.stop()


async def compare(seconds):
    with ExitStack() as stack:
        folders = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(2)]
        buses = [stack.enter_context(private_bus(folder)) for folder in folders]
        sites = Site("vitalgate", buses[0]), Site("bleak", buses[1])
        await asyncio.gather(*(site.run(seconds) for site in sites))
    return sites


def main(seconds=SECONDS):
    ours, bare = asyncio.run(compare(seconds))
    waits_s = [each for found in ours.back_s.values() for each in found]
    print(f"{DEVICES} simulated devices, {POLARS} of them Polars, with mishaps for {seconds:g} s")
    print(f"  came back: {sum(each < SETTLE_S for each in waits_s)} of {len(waits_s)} times")
    for mishap, found in ours.back_s.items():
        if found:
            line = f"median {statistics.median(found):.1f} s, longest {max(found):.1f} s"
            if mishap != "silence" and bare.back_s[mishap]:
                ratio = statistics.median(found) / statistics.median(bare.back_s[mishap])
                line += f"; {ratio:.1f} x bare bleak"
            print(f"  after {mishap} ({len(found)}): {line}")
    print("  at the start, half way and the end:")
    for key in ours.marks[0]:
        row, peer_row = (" ".join(str(mark[key]) for mark in site.marks) for site in (ours, bare))
        print(f"    {key}: {row} (bare bleak {peer_row})")
    print(f"  memory at the end: {ours.marks[-1]['mb'] / bare.marks[-1]['mb']:.2f} x bare bleak")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["vitalgate" | "bleak" as kind]:
            asyncio.run(gateway(kind))
        case words:
            main(*map(float, words))
