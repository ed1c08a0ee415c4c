"""Readers for recordings: tables and device exports in text, NPZ, EDF and WFDB."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

from vitalgate.api import FileHints, FileReader, Recording, Signal, TextFile, hookimpl
from vitalgate_hardware.files.clinical import read_edf, read_wfdb
from vitalgate_hardware.files.emotibit import is_emotibit, read_emotibit
from vitalgate_hardware.files.geneactiv import is_geneactiv, read_geneactiv
from vitalgate_hardware.files.hrm import is_hrm, read_hrm
from vitalgate_hardware.files.job import NO_HINTS, ReadJob
from vitalgate_hardware.files.layout import open_sheet
from vitalgate_hardware.files.npz import read_npz
from vitalgate_hardware.files.table import read_table

_TEXT_SUFFIXES = [".csv", ".tsv", ".txt", ".log", ".hrm", ".bin"]


def read_csv(path: Path, signals: Mapping[str, Signal], hints: FileHints = NO_HINTS) -> Recording:
    """The content tells the formats in text apart, since people rename files."""
    text = TextFile(path)
    job = ReadJob(path, signals, hints, details={"format": "table", "encoding": text.encoding})
    top = [line[:100].strip().lower() for line in islice(text.lines(), 200)]
    if is_hrm(top):
        return read_hrm(job, text)
    if is_geneactiv(top):
        return read_geneactiv(job, text)
    sheet = open_sheet(job, text)
    return read_emotibit(job, sheet) if is_emotibit(sheet) else read_table(job, sheet)


@hookimpl
def vitalgate_file_readers() -> list[FileReader]:
    return [
        FileReader(name="csv", suffixes=_TEXT_SUFFIXES, read=read_csv),
        FileReader(name="npz", suffixes=[".npz"], read=read_npz),
        FileReader(name="edf", suffixes=[".edf", ".bdf"], read=read_edf),
        FileReader(name="wfdb", suffixes=[".hea", ".dat"], read=read_wfdb),
    ]
