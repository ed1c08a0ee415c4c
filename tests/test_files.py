"""Recordings as people save them read the same, and broken ones say why."""

import tempfile
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig.simulated import full_plan
from vitalgate.api import VitalgateError
from vitalgate.engine.intake.checks import check_frame
from vitalgate_hardware.files import read_csv
from vitalgate_hardware.files.npz import read_npz

TIMES = np.arange(40) / 20
ACCEL = np.column_stack([np.arange(40) / 100, np.zeros(40), np.ones(40)])
START = datetime.fromisoformat("2025-05-08T06:13:20+02:00")


def csv_text(time=lambda t: f"{t:.2f}", scale=1.0):
    rows = [
        ",".join([time(t), *map(str, row * scale)]) for t, row in zip(TIMES, ACCEL, strict=True)
    ]
    return "\n".join(["time,accel_x,accel_y,accel_z", *rows]) + "\n"


def read(path):
    """Each signal's times and values. Whatever a reader lets through, the engine must accept."""
    signals = full_plan().signals
    frames = list((read_npz if path.suffix == ".npz" else read_csv)(path, signals).frames)
    assert [frame.t for frame in frames] == sorted(frame.t for frame in frames)
    found = {}
    for frame in frames:
        check_frame(frame, signals, live=False)
        times, values = found.setdefault(frame.signal, ([], []))
        times += frame.times().tolist()
        values += frame.samples.tolist()
    return found


def assert_is_the_walk(path):
    times, values = read(path)["accel"]
    assert times == pytest.approx(TIMES, abs=1e-5)
    assert np.array(values) == pytest.approx(ACCEL)


def reorder(text, change):
    header, *rows = text.splitlines()
    return "\n".join([header, *change(rows)])


@pytest.mark.parametrize(
    "content",
    [
        csv_text().encode(),
        csv_text().replace("\n", "\r\n").encode("utf-8-sig"),
        csv_text().replace(",", "\t").encode("utf-16"),
        csv_text().replace(",", ";").replace(".", ",").encode(),
        ("Café walk\n\n" + csv_text().upper() + ",,,\n").encode("cp1252"),
        csv_text(lambda t: (START + timedelta(seconds=t)).isoformat()).encode(),
        csv_text(lambda t: f"{START + timedelta(seconds=t):%Y/%m/%d %H:%M:%S.%f}").encode(),
        csv_text(lambda t: f"{START + timedelta(seconds=t):%Y-%m-%d %H:%M:%S}").encode(),
        csv_text(lambda t: str(1_746_684_800_000 + round(t * 1000))).encode(),
        csv_text(scale=9.80665).encode(),
        reorder(csv_text(), reversed).encode(),
        reorder(csv_text(), lambda rows: [row for row in rows for _ in range(2)]).encode(),
    ],
    ids=range(12),
)
def test_a_csv_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "walk.csv").write_bytes(content)
    assert_is_the_walk(tmp_path / "walk.csv")


@pytest.mark.parametrize(
    "arrays",
    [
        {"accel": ACCEL, "accel_rate_hz": 20},
        {"accel": (ACCEL * 1000).round().astype(np.int16), "accel_rate_hz": [20.0]},
        {"accel": ACCEL, "accel_t": TIMES + 1_746_684_800},
        {"accel": ACCEL, "accel_rate_hz": 20, "labels": np.array([{}], dtype=object)},
    ],
)
def test_an_npz_reads_the_same_in_each_of_its_forms(tmp_path, arrays):
    np.savez(tmp_path / "walk.npz", **arrays)
    assert_is_the_walk(tmp_path / "walk.npz")


def test_an_empty_cell_is_no_sample(tmp_path):
    (tmp_path / "a.csv").write_text("time,hr,spo2\n10,70,\n11,,97\n12,72,NaN\n")
    assert read(tmp_path / "a.csv") == {"hr": ([0, 2], [70, 72]), "spo2": ([1], [97])}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "the file is empty"),
        ("time,ppg\n", "no rows"),
        ("ppg\n1\n2\n", "no time column"),
        ("time,colour\n0,1\n", "no column is a known signal"),
        ("time,accel_x,accel_y\n0,1,1\n", "accel_z is missing"),
        ("time,ppg\n0,1\n0.02,abc\n", "line 3: ppg is 'abc'"),
        ("time,ppg\n31/02/2025 10:00,1\n", "line 2: '31/02/2025 10:00' is not a time"),
        ("time,ppg\n0,1\n1,2\n2,1\n", "sampled at 1 Hz"),
        ("time,hr\n0,60\n50,60\n5,60\n60,60\n", "line 4: .*jumps back to 5 s"),
        (csv_text(scale=64), "convert it to g"),
        ("time,hr\n45795.259028,70\n45795.259039,71\n", "day numbers"),
    ],
    ids=range(11),
)
def test_a_broken_csv_names_its_cause(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(VitalgateError, match=rf"a\.csv.*{cause}"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": [1]}, "no known signal"),
        ({"ppg": np.ones(9)}, "add ppg_rate_hz or ppg_t"),
        ({"ppg": np.ones(9), "ppg_rate_hz": 0}, "above 0"),
        ({"ppg": np.ones(1), "ppg_rate_hz": 1}, "sampled at 1 Hz"),
        ({"ppg": np.ones(9), "ppg_t": np.arange(8)}, "one time for each"),
        ({"ppg": np.ones((9, 9)), "ppg_rate_hz": 50}, "has the shape"),
        ({"ppg": np.array(["a"]), "ppg_rate_hz": 50}, "does not hold numbers"),
        ({"ppg": np.array([{}], dtype=object), "ppg_rate_hz": 50}, "allow_pickle"),
        ({"ppg": np.full(9, np.nan), "ppg_rate_hz": 50}, "no samples"),
    ],
)
def test_a_broken_npz_names_its_cause(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(VitalgateError, match=rf"a\.npz.*{cause}"):
        read(tmp_path / "a.npz")


cells = st.sampled_from(["", "0", "0.02", "1", "-1", "1e308", "nan", "x", '"', "2025-05-08"])


@given(st.lists(st.lists(cells, min_size=3, max_size=3), max_size=8))
def test_any_csv_is_read_or_refused(rows):
    with tempfile.TemporaryDirectory() as folder, suppress(VitalgateError):
        path = Path(folder) / "a.csv"
        path.write_text("\n".join(["time,ppg,rr_ms", *map(",".join, rows)]))
        assert read(path)


@given(st.integers(0, 2000), st.binary(max_size=4))
def test_any_damage_to_an_npz_is_read_or_refused(place, damage):
    with tempfile.TemporaryDirectory() as folder, suppress(VitalgateError):
        path = Path(folder) / "a.npz"
        np.savez_compressed(path, accel=ACCEL, accel_rate_hz=20)
        whole = path.read_bytes()
        place %= len(whole)
        path.write_bytes(whole[:place] + damage + whole[place + len(damage) :] * bool(damage))
        assert_is_the_walk(path)
