"""Targets for the files that a user gives to a command."""

import io
import zipfile
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import cache, partial
from pathlib import Path

import edfio
import numpy as np
import wfdb

from fuzz.target import SCRATCH, WAVE, Target
from tests.files.reading import read
from vitalgate.api import VitalgateError
from vitalgate.config.text import read_toml
from vitalgate_plugins.triage.command import triage

PROFILES = Path(__file__).parents[1] / "config"


def file_of(suffix, reader=read):
    def run(data):
        (path := SCRATCH / f"file{suffix}").write_bytes(data)
        with suppress(VitalgateError):
            reader(path)

    return run


def encoded(texts):
    return lambda: [each.encode() for each in texts()]


def tables():
    rows = list(enumerate(WAVE[:30]))
    yield "time,ppg\n" + "".join(f"{n / 50},{v}\n" for n, v in rows)
    yield "Zeit [ms];ax (g);ay (g);az (g)\n" + "".join(f"{n * 20};0,1;0;1,0\n" for n, _ in rows)
    yield "Title\nDate\tHR\n" + "".join(f"2027-01-02T03:04:{n:02}Z\t6{n % 9}\n" for n, _ in rows)
    yield "Date,Time,SpO2\n" + "".join(f"13/02/2027,1:04:{n:02} PM,97\n" for n, _ in rows)
    yield "[Params]\nInterval=238\nDate=20270102\n\n[HRData]\n" + "800\n810\n" * 9
    yield "1800000000.0\n64.0\n" + "".join(f"{v}\n" for _, v in rows)


def device_exports():
    calibration = "".join(f"{axis} gain:25600\n{axis} offset:0\n" for axis in "xyz")
    page = "Page Time:2027-01-02 10:00:00:000\nMeasurement Frequency:50\n" + "000F80100000" * 9
    yield f"Device Identity\nCalibration Data\n{calibration}{page}\n"
    for tags in (["PI", "PR"], ["AX", "AY", "AZ"]):
        yield "".join(f"{80 * n},{n},2,{tag},1,100,1,1\n" for n in range(6) for tag in tags)
    yield "1800000000.0, IBI\n" + "".join(f"{n * 0.8:.1f},0.8\n" for n in range(1, 9))
    yield "[Params]\nInterval=5\n\n[HRData]\n" + "70\t12\n" * 9


def hints(data):
    """`--columns`, and then on a second line `--units`."""
    columns, _, units = data.decode(errors="replace").partition("\n")
    rows = "".join(f"{n / 50},{v},0,1\n" for n, v in enumerate(WAVE[:9]))
    file_of(".csv", partial(read, columns=columns, units=units))(f"t,x,y,z\n{rows}".encode())


def hint_seeds():
    return [b"ppg=2\ntime=s", b"time,accel_x,accel_y,accel_z\naccel=1/2g", b"t,hr,-,skin_temp\nF"]


def arrays():
    for save in (np.savez, np.savez_compressed):
        save(file := io.BytesIO(), ppg=WAVE, ppg_rate_hz=50)
        yield file.getvalue()


def npy(data):
    """Inside a sound archive, since a checksum stops nearly every change to a whole one."""
    np.savez(file := io.BytesIO(), ppg_rate_hz=50)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("ppg.npy", data)
    file_of(".npz")(file.getvalue())


def npy_seeds():
    np.save(file := io.BytesIO(), WAVE)
    yield file.getvalue()


def european(whole, channel):
    """EDF or BDF, with annotations and without."""
    for annotations in (None, [edfio.EdfAnnotation(0, None, "a")]):
        signals = [
            channel(WAVE[:50], 25, label="EKG", physical_dimension="mV"),
            channel(96 + WAVE[:2], 1, label="SaO2", physical_dimension="%"),
        ]
        whole(signals, annotations=annotations).write(file := io.BytesIO())
        yield file.getvalue()


@cache
def wfdb_headers():
    """Each names samples that lie beside it: one record, its frames uneven, and two segments."""
    signals = np.column_stack([WAVE, -WAVE])
    options = {"fmt": ["16", "16"], "write_dir": str(SCRATCH)}
    wfdb.wrsamp("part", 50, ["mV", "NU"], ["II", "PLETH"], signals, **options)
    return [
        (SCRATCH / "part.hea").read_bytes(),
        b"file 2 25\npart.dat 212x2 200(0)/mV 12 0 0 0 0 V5\npart.dat 212 1/bpm 12 0 0 0 0 HR\n",
        b"file/2 2 50 240\npart 120\npart 120\n",
    ]


def wfdb_header(data):
    wfdb_headers()
    file_of(".hea")(data)


def casualties():
    yield "id,hr,rr,sbp,spo2,gcs,avpu,temp,age,walking\na,120,30,85,91,13,V,36.5,40,no\n"
    yield "Name;Pulse;BP;Temp (F);Age;GCS\n;bpm;mmHg;;years;\nAnn;80;120/80;98,6;6 months;E4V5M6\n"


def ranked(path):
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        triage(path, as_json=True)
        triage(path, as_json=False)


TARGETS = {
    "table": Target(file_of(".csv"), encoded(tables)),
    "exports": Target(file_of(".csv"), encoded(device_exports)),
    "hints": Target(hints, hint_seeds),
    "npz": Target(file_of(".npz"), arrays),
    "npy": Target(npy, npy_seeds),
    "edf": Target(file_of(".edf"), partial(european, edfio.Edf, edfio.EdfSignal)),
    "bdf": Target(file_of(".bdf"), partial(european, edfio.Bdf, edfio.BdfSignal)),
    "wfdb": Target(wfdb_header, wfdb_headers),
    "triage": Target(file_of(".csv", ranked), encoded(casualties)),
    # Only its text: a config's settings would name other files to open.
    "config": Target(
        file_of(".toml", read_toml), lambda: [each.read_bytes() for each in PROFILES.glob("*.toml")]
    ),
}
