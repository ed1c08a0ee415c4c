"""A person with two devices, on the test kit: real falls, walks and desaturations."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import structlog

from benchmarks.recordings import DATA, frames
from training.falls.corpus import held_out, load, records, sampled
from vitalgate.api import Array, Reading
from vitalgate.api.testing import Gateway
from vitalgate_hardware.simulator.walk import resting

_RATE_HZ = 50
_Devices = Mapping[str, Mapping[str, Array]]
"""One person's samples, by device in their order of arrival, and then by signal."""


def play(people: Sequence[_Devices]) -> list[list[Reading]]:
    """Each person's readings. Acceleration is at 50 Hz, and any other signal at 1 Hz."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Gateway(Path(folder), only=["care"], step_s=0.5) as gateway,
    ):
        for index, devices in enumerate(people):
            gateway.enroll(f"p{index}", *(f"{device}{index}" for device in devices))
        second, sent = 0, True
        while sent:
            gateway.advance(1)
            sent = False
            for index, devices in enumerate(people):
                for device, signals in devices.items():
                    for signal, samples in signals.items():
                        count = _RATE_HZ if signal == "accel" else 1
                        if len(piece := samples[second * count :][:count]) == count:
                            gateway.send(f"{device}{index}", **{signal: piece})
                            sent = True
            second += 1
        gateway.advance(4)
        return [
            [each for each in gateway.readings if each.wearer == f"p{index}"]
            for index in range(len(people))
        ]


def _beside(bands: Sequence[Array], others: Sequence[Array]) -> Iterator[list[_Devices]]:
    """With the band's frames first, and then with the other's."""
    pairs = [
        [("band", {"accel": a}), ("other", {"accel": b})]
        for a, b in zip(bands, others, strict=True)
    ]
    return ([dict(pair[::order]) for pair in pairs] for order in (1, -1))


def _tables(bands: Sequence[Array]) -> list[Array]:
    return [resting(np.arange(len(each)) / _RATE_HZ) for each in bands]


def falls() -> None:
    def once(people: Sequence[_Devices]) -> int:
        return sum([each.kind for each in own].count("fall") == 1 for own in play(people))

    trials = (load(path) for path in records("state/weda_fall") if held_out(path))
    bands = [sampled(accel, hz, _RATE_HZ) for accel, hz, impact_t in trials if impact_t]
    print(f"falls told once, of {len(bands)}: alone", once([{"band": {"accel": a}} for a in bands]))
    for name, others in (("a phone on a table", _tables(bands)), ("a twin", bands)):
        print(f"  beside {name}, either order:", *map(once, _beside(bands, others)))


def walks() -> None:
    def show(name: str, people: Sequence[_Devices]) -> None:
        readings = [each for own in play(people) for each in own]
        steps = sum(each.value.steps for each in readings if each.kind == "activity_work")
        told = [each.value for each in readings if each.kind == "activity" and each.value]
        print(f"  {name}: {steps} steps, still in {told.count('still') / len(told):.1%}")

    def walk(path: Path) -> Array:
        (accel,) = frames(path, "accel", end_s=60)
        return sampled(accel.samples, accel.rate_hz or _RATE_HZ, _RATE_HZ)

    thighs = sorted(DATA.glob("gait/selfback/*thigh.npz"))
    wrists = [path.with_name(path.name.replace("thigh", "wrist")) for path in thighs]
    bands, phones = ([walk(path) for path in paths] for paths in (wrists, thighs))
    print(f"{len(bands)} walks of selfback:")
    show("the wrist alone", [{"band": {"accel": each}} for each in bands])
    show("the thigh alone", [{"band": {"accel": each}} for each in phones])
    for name, others in (("a phone on a table", _tables(bands)), ("the thigh", phones)):
        for people in _beside(bands, others):
            show(f"beside {name}", people)


def desaturations() -> None:
    paths = sorted(DATA.glob("ppg/phone_oximetry/*.npz"))[::2]  # Both hands share a reference.
    clips = [frames(path, "ref_spo2")[0].samples for path in paths]

    def low_s(other: float | None) -> int:
        people = [
            ({} if other is None else {"other": {"spo2": np.full(len(each), other)}})
            | {"clip": {"spo2": each}}
            for each in clips
        ]
        told = (each for own in play(people) for each in own if each.kind == "spo2")
        return sum(0 < (each.value or 0) < 85 for each in told)

    print(f"seconds of SpO2 under 85%, {len(clips)} people: alone {low_s(None)},", end=" ")
    print(f"behind zeros {low_s(0)}, behind 98% {low_s(98)}")


def main() -> None:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    falls()
    walks()
    desaturations()


if __name__ == "__main__":
    main()
