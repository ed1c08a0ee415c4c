"""EDF and WFDB, the formats of sleep labs and of PhysioNet. Each needs its extra."""

import importlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vitalgate.api import Array, FileHints, Recording, Signal, VitalgateError
from vitalgate_hardware.files.assembly import assemble
from vitalgate_hardware.files.columns import SignalColumns, apply_column_hints, choose_columns
from vitalgate_hardware.files.job import NO_HINTS, ReadJob
from vitalgate_hardware.files.layout import FileColumn, own_names
from vitalgate_hardware.files.names import ColumnName, parse_name

_BLOCK_S = 120
_FIRST_SAMPLES = 1000
_LEADS = re.compile(r"(?:e[ck]g\b.*|(?:lead ?|ml)?i{1,3}|av[rlf]|v\d?|mcl\d?|[cm]m?[lsv]?5)")
_BEST_LEADS = re.compile(r"(?:.*\W|ml)?ii")  # The tallest R waves.


def read_edf(path: Path, signals: Mapping[str, Signal], hints: FileHints = NO_HINTS) -> Recording:
    kind = "BDF" if path.suffix.lower() == ".bdf" else "EDF"
    job = ReadJob(path, signals, hints, details={"format": kind})
    with _library(job, "edfio", "edf") as edfio:
        edf = edfio.read_bdf(path) if kind == "BDF" else edfio.read_edf(path)
        if edf.reserved.endswith("+D") and not edf.is_continuous:
            raise job.error(f"it has pauses ({kind}+D); export each stretch as a file of its own")
        channels, record_s = edf.signals, edf.data_record_duration
        step = max(1, round(_BLOCK_S / record_s))

        def block(index: int, start: int) -> Array:
            stop = min(start + step, edf.num_data_records)
            values: Array = channels[index].get_data_slice(start * record_s, stop * record_s)
            return values

        choices = _choices(
            job,
            [(each.label, each.physical_dimension, each.sampling_frequency) for each in channels],
            [block(index, 0) for index in range(len(channels))],
        )
        for start in range(0, edf.num_data_records, step):
            for choice in choices:
                _add(choice, {c.index: block(c.index, start) for cs in choice.channels for c in cs})
    return assemble(job, [choice.track for choice in choices])


def read_wfdb(path: Path, signals: Mapping[str, Signal], hints: FileHints = NO_HINTS) -> Recording:
    job = ReadJob(path, signals, hints, details={"format": "WFDB"})
    if not path.with_suffix(".hea").exists():
        raise job.error(f"a WFDB record needs its header, {path.with_suffix('.hea').name}")
    name = str(path.absolute().with_suffix(""))
    with _library(job, "wfdb", "wfdb") as wfdb:
        header = wfdb.rdheader(name)
        length, step = header.sig_len, max(1, round(_BLOCK_S * header.fs))
        choices: list[SignalColumns] = []
        for start in range(0, length or 1, step):  # A header need not state its length.
            stop = min(start + step, length) if length else None
            record = wfdb.rdrecord(name, start, stop, smooth_frames=False)
            if not start:
                rates_hz = [record.fs * (count or 1) for count in record.samps_per_frame]
                described = zip(record.sig_name, record.units, rates_hz, strict=True)
                choices = _choices(job, list(described), record.e_p_signal)
            for choice in choices:
                _add(choice, dict(enumerate(record.e_p_signal)))
    return assemble(job, [choice.track for choice in choices])


@contextmanager
def _library(job: ReadJob, module: str, extra: str) -> Iterator[Any]:
    """The library, with whatever it raises or warns of put in the file's name."""
    job.ignore_hints("--rate")
    kind = job.details["format"]
    try:
        library = importlib.import_module(module)
    except ImportError:
        raise job.error(f"reading {kind} needs: pip install 'vitalgate[{extra}]'") from None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield library
        except VitalgateError:
            raise
        except FileNotFoundError as error:
            raise job.error(
                f"it needs {Path(error.filename or '').name}, which is missing"
            ) from None
        except Exception as error:  # Both meet damage with whichever error it happens to cause.
            raise job.error(f"not {kind}, or damaged ({str(error)[:100]})") from None
    for warning in caught:
        if warning.category is UserWarning:
            job.warn(str(warning.message))


def _choices(
    job: ReadJob, channels: Sequence[tuple[str | None, str | None, float]], first: Sequence[Array]
) -> list[SignalColumns]:
    """Each channel is a label, a unit and a rate."""
    columns = []
    for index, (written, unit, _) in enumerate(channels):
        label = written or f"channel {index + 1}"
        is_lead = _LEADS.fullmatch(label.lower()) and label.lower() != "ecg"
        name = ColumnName("ecg") if is_lead else parse_name(label, own_names(job))
        cells = [str(value) for value in first[index][:_FIRST_SAMPLES]]
        columns.append(FileColumn(index, label, name._replace(unit=unit or ""), cells))
    if job.hints.columns:
        apply_column_hints(job, columns)
    choices = choose_columns(
        job, sorted(columns, key=lambda c: not _BEST_LEADS.fullmatch(c.label.lower()))
    )
    if not choices:
        found = ", ".join(column.label for column in columns[:20])
        raise job.error(f"no channel is a known signal ({found}); name one, like --columns ppg=2")
    used = set()
    for choice in choices:
        indices = {column.index for each in choice.channels for column in each}
        rates_hz = {channels[index][2] for index in indices}
        if len(rates_hz) > 1:
            raise job.error(f"{choice.track.source} are not sampled at the same rate")
        choice.track.rate_hz, choice.track.optional = rates_hz.pop(), True
        used |= indices
    if unused := [column.label for column in columns if column.index not in used]:
        job.details["not used"] = ", ".join(unused)
    return choices


def _add(choice: SignalColumns, values: Mapping[int, Array]) -> None:
    sums = [sum(values[column.index] for column in each) for each in choice.channels]
    choice.track.add_next(np.column_stack(sums))
