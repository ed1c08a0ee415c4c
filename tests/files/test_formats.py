"""Long files, binary formats and the commands' options. Recordings are simulated."""

import json
import sys
import tracemalloc
from contextlib import suppress

import edfio
import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from tests.files.reading import KNOWN, assert_same, read
from vitalgate.api import VitalgateError
from vitalgate.cli.main import main
from vitalgate.cli.tally import Tally
from vitalgate_hardware.files import layout, npz, track
from vitalgate_hardware.simulator.pulse import Heart
from vitalgate_hardware.simulator.story import enrolment_walk

TIMES = np.arange(7500) / 50
WAVE = np.sin(TIMES * 7)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "clock", [TIMES, TIMES // 1, TIMES + WAVE[::-1] ** 9 / 9 * (TIMES % 1 > 0.9)]
)
def test_where_a_file_is_cut_into_chunks_changes_nothing(tmp_path, monkeypatch, clock, step):
    rows = np.column_stack([clock, WAVE])[:3500]
    if step < 0:
        rows = rows[np.argsort(rows[:, 0], kind="stable")[::-1]]
    np.savetxt(tmp_path / "a.csv", rows, "%.4f", ",", header="time,ppg")
    whole = read(tmp_path / "a.csv")
    monkeypatch.setattr(track, "CHUNK_ROWS", 77)
    monkeypatch.setattr(layout, "_BLOCK_CELLS", 101)
    assert len(whole.times["ppg"]) == 3500
    assert_same(read(tmp_path / "a.csv"), whole)


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(samples):
        np.savez(tmp_path / "a.npz", ppg=np.arange(samples, dtype=np.int32), ppg_rate_hz=50)
        tracemalloc.start()
        try:
            frames = npz.read_npz(tmp_path / "a.npz", KNOWN).frames
            assert sum(len(frame.samples) for frame in frames) == samples
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(900_000) < 1.2 * peak(90_000)


def test_an_npz_stored_by_column_reads_the_same(tmp_path):
    accel = np.random.default_rng(0).normal([0, 0, 1], 0.1, (20_000, 3))
    np.savez_compressed(tmp_path / "a.npz", accel=np.asfortranarray(accel), accel_rate_hz=50)
    assert np.array_equal(read(tmp_path / "a.npz").values["accel"], accel)


def test_signals_at_different_rates_share_a_csv(tmp_path):
    rows = [f"{1.7e9 + t:.3f},0,0,1,,,," for t in TIMES[:100]]
    rows += [f"{1.7e9 + t:.3f},,,,{70 + t},48.1,11.5,4" for t in (0.5, 1.5)]
    header = "time,accel_x,accel_y,accel_z,hr,position_x,position_y,position_z"
    (tmp_path / "a.csv").write_text("\n".join([header, *sorted(rows)]))
    found = read(tmp_path / "a.csv")
    assert found.times["accel"] == pytest.approx(TIMES[:100])
    assert found.values["hr"].tolist() == [70.5, 71.5]
    assert found.values["position"].tolist() == [[48.1, 11.5, 4]] * 2
    assert not found.warnings


@pytest.fixture
def edf(tmp_path):
    signals = [
        edfio.EdfSignal(WAVE, 50, label="EEG Fpz-Cz", physical_dimension="uV"),
        edfio.EdfSignal(np.repeat(WAVE, 2) * 800, 100, label="EKG", physical_dimension="uV"),
        edfio.EdfSignal(WAVE, 50, label="Pleth"),
        edfio.EdfSignal(96 + WAVE[:150], 1, label="SaO2", physical_dimension="%"),
    ]
    edfio.Edf(signals, annotations=[]).write(tmp_path / "a.edf")
    return tmp_path / "a.edf"


def test_edf(edf):
    found = read(edf)
    assert found.times.keys() == {"ecg", "ppg", "spo2"}
    np.testing.assert_allclose(found.values["ecg"][::2], WAVE * 0.8, atol=1e-4)
    np.testing.assert_allclose(found.times["ppg"], TIMES)
    assert found.values["spo2"] == pytest.approx(96 + WAVE[:150], abs=1e-3)
    assert len(read(edf, columns="ecg=1").times["ecg"]) == len(WAVE)


def test_a_cut_edf_is_read_with_a_warning_or_refused(edf):
    edf.write_bytes(edf.read_bytes()[:20_000])
    assert "Incomplete data record" in read(edf).warnings
    edf.write_bytes(edf.read_bytes()[:300])
    with pytest.raises(VitalgateError, match=r"a\.edf: not EDF, or damaged"):
        read(edf)


def test_a_missing_extra_is_named(edf, monkeypatch):
    monkeypatch.setitem(sys.modules, "edfio", None)
    with pytest.raises(VitalgateError, match=r"vitalgate\[edf\]"):
        read(edf)


def test_wfdb(tmp_path):
    signals = np.column_stack([-WAVE, WAVE, WAVE * 2])
    names, folder = ["V5", "MLII", "PLETH"], str(tmp_path)
    wfdb.wrsamp("a", 50, ["mV", "mV", "NU"], names, signals, fmt=["16"] * 3, write_dir=folder)
    found = read(tmp_path / "a.hea")
    np.testing.assert_allclose(found.values["ecg"], WAVE, atol=1e-3)
    np.testing.assert_allclose(found.values["ppg"], WAVE * 2, atol=1e-3)
    assert_same(read(tmp_path / "a.dat"), found)
    (tmp_path / "a.dat").unlink()
    with pytest.raises(VitalgateError, match=r"a\.dat, which is missing"):
        read(tmp_path / "a.hea")


CALIBRATION = "".join(f"{axis} gain:25600\n{axis} offset:0\n" for axis in "xyz")
PAGE = "Page Time:2025-01-02 10:00:00:000\nMeasurement Frequency:50\n" + "000F80100000" * 300
OWN_FORMATS = {
    f"Device Identity\nCalibration Data\n{CALIBRATION}{PAGE}\n": ("accel", [0, -0.5, 1]),
    "[Params]\nInterval=238\n[HRData]\n" + "800\n" * 9: ("rr_ms", 800),
    "".join(f"{80 * n},{n},2,P{c},1,100,7,7\n" for n in range(9) for c in "IR"): ("ppg_ir", 7),
}


@given(st.sampled_from(list(OWN_FORMATS)), st.integers(0, 300), st.text("09:,-e.x\n[", max_size=3))
def test_any_damage_to_a_devices_own_format_is_read_or_refused(tmp_path_factory, text, at, damage):
    path, (signal, value) = tmp_path_factory.getbasetemp() / "own.txt", OWN_FORMATS[text]
    path.write_text(text)
    assert (read(path).values[signal] == value).all()
    path.write_text(text[:at] + damage + text[at + 1 :] * bool(damage))
    with suppress(VitalgateError):
        assert read(path).values


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        monkeypatch.setattr(sys, "argv", ["vitalgate", *line.split()])
        assert main() == status
        return capfd.readouterr()

    return run


def test_inspect_says_what_was_understood(run, tmp_path):
    rows = "".join(f"{t};0;0;9,80665;1\n" for t in [0, 20, 40, 1040, 1060])
    (tmp_path / "a.csv").write_text("Walk\nTime (ms);X (m/s2);Y (m/s2);Z (m/s2);\x1b[2J\n" + rows)
    shown = run("inspect a.csv").out
    assert "5 samples at 50 Hz over 1.06 s, magnitude 1 g, 1 gap of 1.0 s" in shown
    assert "Time (ms), in milliseconds" in shown
    assert "\\x1b[2J" in shown
    report = json.loads(run("inspect a.csv --json").out)
    assert (report["signals"]["accel"]["rate_hz"], report["details"]["header"]) == (50, "line 2")


def test_the_options_reach_every_command(run):
    np.savetxt("pulse.csv", np.column_stack([WAVE[:1000], Heart(1, 64).ppg(TIMES[:1000])]))
    np.savetxt("walk.csv", enrolment_walk() * 256, "%.1f")
    shown = run("analyze pulse.csv --json --only heart_rate --rate 50 --columns ppg=2").out
    assert json.loads(shown.splitlines()[-1])["value"] == pytest.approx(64, abs=4)
    assert "gait" in run("enroll Ann walk.csv --rate 50 --units 1/256g --data-dir d").out
    assert "sampled at 5 Hz" in run("replay walk.csv --device a --rate 5 --units 1/256g", 2).err
    assert "above 0" in run("inspect walk.csv --rate nan", 2).err


@given(st.lists(st.integers(-999, 999), min_size=1), st.integers(0, 100))
def test_a_tally_gives_the_percentiles_of_the_whole_list(values, percent):
    tally = Tally(digits=4)
    for value in values:
        tally.add(value)
    assert tally.percentile(percent) == pytest.approx(np.percentile(values, percent), abs=1e-9)


def test_an_npz_key_may_end_in_its_signals_unit(tmp_path):
    np.savez(tmp_path / "a.npz", eda_us=[0.5, 0.6], eda_rate_hz=4, skin_temp_f=[90.0])
    (frame,) = npz.read_npz(tmp_path / "a.npz", KNOWN).frames
    assert (frame.signal, frame.samples.tolist(), frame.rate_hz) == ("eda", [0.5, 0.6], 4)
