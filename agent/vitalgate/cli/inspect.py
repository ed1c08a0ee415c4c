"""`vitalgate inspect`: what a recording was understood to hold."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from vitalgate.api import Frame, Recording, Signal
from vitalgate.cli.options import (
    RECORDINGS_HELP,
    ColumnsOption,
    ConfigOption,
    JsonOption,
    RateOption,
    UnitsOption,
    file_hints,
    load_config,
    load_plugins,
    printable,
    read_recording,
)
from vitalgate.cli.tally import Tally
from vitalgate.engine.intake.buffer import MAX_HOLE_S


def inspect(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=RECORDINGS_HELP)],
    as_json: JsonOption = False,
    rate: RateOption = None,
    units: UnitsOption = None,
    columns: ColumnsOption = None,
    config: ConfigOption = None,
) -> None:
    """Say what recordings were understood to hold: signals, columns, units, rates and gaps."""
    hints = file_hints(rate, units, columns)
    plugins = load_plugins(load_config(config))
    for name in files:
        recording = read_recording(Path(name), plugins, hints)
        surveys: dict[str, _Survey] = {}
        for frame in recording.frames:
            if frame.signal not in surveys:
                surveys[frame.signal] = _Survey(plugins.plan.signals[frame.signal])
            surveys[frame.signal].add(frame)
        report = _report(name, recording, surveys)
        print(json.dumps(report) if as_json else "\n".join(map(printable, _lines(report))))


class _Survey:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._steps_s = Tally(digits=5)
        self._ends = np.empty(0)
        self._samples = self._gaps = 0
        self._sum = self._gaps_s = 0.0

    def add(self, frame: Frame) -> None:
        times = frame.times()
        steps_s = np.diff(times, prepend=self._ends[1:])
        for step_s, count in zip(*np.unique(steps_s.round(7), return_counts=True), strict=True):
            self._steps_s.add(step_s, int(count))
        gaps_s = steps_s[steps_s > MAX_HOLE_S]
        self._gaps, self._gaps_s = self._gaps + len(gaps_s), self._gaps_s + float(gaps_s.sum())
        self._ends = np.append(np.append(self._ends, times[0])[0], times[-1])
        self._samples += len(times)
        values = frame.samples
        self._sum += float((values if values.ndim == 1 else np.linalg.norm(values, axis=1)).sum())

    def facts(self) -> dict[str, Any]:
        signal = self._signal
        step_s = self._steps_s.percentile(50) if len(self._steps_s) else 0
        facts = {
            "samples": self._samples,
            "rate_hz": float(f"{1 / step_s:.4g}") if step_s else None,
            "start_s": round(float(self._ends[0]), 3),
            "duration_s": round(float(np.ptp(self._ends)), 3),
            "unit": signal.unit,
        }
        if signal.channels == 1 or signal.name == "accel":
            key = "mean" if signal.channels == 1 else "magnitude"
            facts[key] = float(f"{self._sum / self._samples:.4g}")
        if signal.name == "rr_ms":
            facts["sum_s"] = round(self._sum / 1000, 3)
        if signal.waveform:
            facts |= {"gaps": self._gaps, "gaps_s": round(self._gaps_s, 3)}
        return facts


def _report(name: str, recording: Recording, surveys: dict[str, _Survey]) -> dict[str, Any]:
    return {
        "source": name,
        "duration_s": round(recording.duration_s, 3),
        "details": {key: text for key, text in recording.details.items() if key not in surveys},
        "signals": {
            signal: survey.facts() | {"from": recording.details.get(signal, "")}
            for signal, survey in surveys.items()
        },
        "warnings": list(recording.warnings),
    }


def _lines(report: dict[str, Any]) -> Iterator[str]:
    rows = list(report["details"].items())
    for signal, facts in report["signals"].items():
        rows.append((signal, _in_words(facts)))
        rows += [("", f"from {facts['from']}")] if facts["from"] else []
    width = max((len(label) for label, _ in rows), default=0)
    yield f"{report['source']}: {report['duration_s']:.2f} s"
    yield from (f"  {label:<{width}}  {text}" for label, text in rows)


def _in_words(facts: dict[str, Any]) -> str:
    rate = f" at {facts['rate_hz']:g} Hz" if facts["rate_hz"] else ""
    parts = [f"{facts['samples']} samples{rate} over {facts['duration_s']:.2f} s"]
    for key in facts.keys() & {"mean", "magnitude"}:
        parts.append(f"{key} {facts[key]:g} {facts['unit']}".strip())
    if "sum_s" in facts:
        parts.append(f"adding up to {facts['sum_s']:.0f} s")
    if gaps := facts.get("gaps"):
        parts.append(f"{gaps} gap{'s' * (gaps > 1)} of {facts['gaps_s']:.1f} s in all")
    return ", ".join(parts)
