"""Readers for recordings: tables and device exports in text, NPZ, EDF and WFDB."""

from vitalgate.api import FileReader, hookimpl
from vitalgate_hardware.files.clinical import read_edf, read_wfdb
from vitalgate_hardware.files.csv import read_csv
from vitalgate_hardware.files.npz import read_npz


@hookimpl
def vitalgate_file_readers() -> list[FileReader]:
    return [
        FileReader(name=name, suffixes=suffixes, read=read)
        for name, suffixes, read in (
            ("csv", [".csv", ".tsv", ".txt", ".log", ".hrm", ".bin"], read_csv),
            ("npz", [".npz"], read_npz),
            ("edf", [".edf", ".bdf"], read_edf),
            ("wfdb", [".hea", ".dat"], read_wfdb),
        )
    ]
