"""Made-up tables in the styles of many apps: each reads right, or is refused with the cause."""

import csv
import io
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.files.reading import read
from vitalgate.api import VitalgateError
from vitalgate_hardware.files.cells import TimestampParser, decimal_mark, numbers

TIMES = np.arange(60) / 20
ACCEL = np.column_stack([np.sin(TIMES * 9) / 4, TIMES / 30, 1 + np.cos(TIMES * 9) / 8]).round(3)
START = datetime(2025, 2, 1, 23, 59, 59, tzinfo=UTC)  # It runs over midnight, into 02/02.


def stamped(form):
    return lambda t: f"{START + timedelta(seconds=t):{form}}"


CLOCKS = [
    ("time", lambda t: f"{t:.2f}"),
    ("Time (ms)", lambda t: f"{t * 1000:.0f}"),
    ("millis", lambda t: f"{t * 1000 + 5000:.0f}"),
    ("timestamp", lambda t: f"{t * 1e9 + 2.5e12:.0f}"),
    ("epoch_us", lambda t: f"{(t + 1.7e9) * 1e6:.0f}"),
    ("loggingTime(txt)", stamped("%Y-%m-%dT%H:%M:%S.%f+01:00")),
    ("Date", stamped("%d/%m/%Y %H:%M:%S.%f")),
    ("Date Time", stamped("%m/%d/%y %I:%M:%S.%f %p")),
    ("Zeit", stamped("%d.%m.%Y %H:%M:%S,%f")),
    ("UTC", stamped("%d-%b-%Y %H:%M:%S.%f")),
    ("Time", stamped("%H:%M:%S:%f")),
    ("time", stamped("%M:%S.%f")),
    ("Time", stamped("%I:%M:%S.%f%p %b %d, %Y")),
    ("time", stamped("%Y%m%dT%H%M%S.%fZ")),
    ("time", stamped("%Y-%m-%d %H:%M:%S")),
]
AXES = [
    ("accel_{}", 1),
    ("{}", 9.80665),
    ("{} [mg]", 1000),
    ("Acc{}", 1000),
    ("{}-axis (g)", 1),
    ("acc_{}_m_s2", 9.80665),
    ("Acceleration {} (m/s²)", 9.80665),
    ("accelerometerAcceleration{}(G)", 1),
    ("gF{}", 1),
    ("Beschleunigung {} (m/s^2)", 9.80665),
]
TITLES = [[], [["Walk 3"], []], [["Start time", "10:00:00"], ["Subject", "7"], ["Axes", "x"]]]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")

    def table(content, name="a.csv", **hints):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(folder / name, **hints)

    return table


def text(header, *columns):
    rows = (",".join(f"{value:.12g}" for value in row) for row in np.column_stack(columns))
    return "\n".join([header, *rows]) + "\n"


def assert_is_the_walk(found):
    assert found.times["accel"] == pytest.approx(TIMES, abs=1e-5)
    assert found.values["accel"] == pytest.approx(ACCEL, abs=1e-5)


@settings(max_examples=80)
@given(
    clock=st.sampled_from(CLOCKS),
    axes=st.sampled_from(AXES),
    order=st.permutations(range(6)),
    dialect=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.sampled_from(TITLES),
    units_row=st.booleans(),
)
def test_any_mix_of_styles_reads_the_same(
    table, clock, axes, order, dialect, encoding, newline, titles, units_row
):
    rows = [[clock[0], *(axes[0].format(axis) for axis in "XYZ"), "gyro_x", "note"]]
    rows += [["", "", "", "", "deg/s", "text"]] * units_row
    for t, accel in zip(TIMES, ACCEL, strict=True):
        cells = [f"{value:.7g}".replace(".", dialect[1]) for value in accel * axes[1]]
        rows.append([clock[1](t), *cells, "3", "é; b, c"])
    saved = io.StringIO()
    writer = csv.writer(saved, delimiter=dialect[0], lineterminator=newline)
    writer.writerows(titles + [[row[at] for at in order] for row in rows])
    assert_is_the_walk(table(saved.getvalue().encode(encoding)))


WALK = text("time,x,y,z", TIMES, ACCEL)
SHAKE = ACCEL - ACCEL.mean(axis=0)
DAY = stamped("%d/%m/%Y,%H:%M:%S.%f")
BY_DAY = "".join(f"{DAY(t)},{x},{y},{z}\n" for t, (x, y, z) in zip(TIMES, ACCEL, strict=True))
SETTINGS = (
    "Measurement Frequency,20 Hz\nSensor type,accelerometer x,accelerometer y,accelerometer z\n"
)


@pytest.mark.parametrize(
    ("content", "hints"),
    [
        (text("", TIMES, ACCEL).replace(",", "   "), {}),
        (text("# Sample rate: 20 Hz\nx,y,z", ACCEL), {}),
        (text("1700000000,1700000000,1700000000\n20,20,20", ACCEL * 64), {}),
        (text(SETTINGS + "Range,-8 to 8\nResolution,0.1,0.1,0.1\nUnits,g,g,g", TIMES, ACCEL), {}),
        (text("t,ax,ay,az,gFx,gFy,gFz", TIMES, SHAKE * 9.8, ACCEL), {}),
        (
            text(
                "t,userAccX,userAccY,userAccZ,gravityX,gravityY,gravityZ",
                TIMES,
                SHAKE,
                ACCEL - SHAKE,
            ),
            {},
        ),
        (text("time,seconds_elapsed,x,y,z", TIMES * 0 + 1.70081e18, TIMES, ACCEL), {}),
        ("Date,Time,x,y,z\n" + BY_DAY, {}),
        (BY_DAY, {}),
        (WALK.replace("\n1,", "\ntime,x,y,z\n1,") + "Total,1,2,3\n", {}),
        (WALK + "3,0.1", {}),
        (text("x,y,z", ACCEL), {"rate": 20}),
        (text("time,x,y,z", TIMES * 0, ACCEL), {"rate": 20}),
        (text("time,x,y,z", TIMES, ACCEL * 16384), {"units": "accel=1/16384g"}),
        (text("time,x,y,z", TIMES / 60, ACCEL * 1000), {"units": "min,mg"}),
        (text("a,b,c,d,e", ACCEL, TIMES * 7, TIMES), {"columns": "x,y,z,-,time"}),
        (text("time,b,c,d", TIMES, ACCEL), {"columns": "accel_x=b,accel_y=3,d=accel_z"}),
        (text("time,x,y,z,ax,ay,az", TIMES, -ACCEL, ACCEL), {"columns": "ax,ay,az"}),
    ],
    ids=range(18),
)
def test_other_shapes_of_table(table, content, hints):
    assert_is_the_walk(table(content, **hints))


@pytest.mark.parametrize(
    ("content", "hints", "cause"),
    [
        (text("time,x,y,z", TIMES, SHAKE * 9.8), {}, "gravity is removed"),
        (text("time,x,y,z", TIMES, SHAKE * 50), {}, "gravity is removed"),
        (text("time,x,y,z", TIMES, ACCEL * 45), {}, "not 1 g"),
        (WALK, {"name": "Gravity.csv"}, "another sensor"),
        (text("time,X (µT),Y (µT),Z (µT)", TIMES, ACCEL * 10), {}, "no column is a known signal"),
        (text("Axis1,Axis2,Axis3", (ACCEL * 300 + 300).round()), {"rate": 20}, "activity counts"),
        (text("time,x,y,z", TIMES * 0 + 1.7e12, ACCEL), {}, "rounded on saving"),
        (text("time,x,y,z", np.arange(60), ACCEL), {}, "sampled at 1 Hz"),
        (text("time,ppg,ppg", TIMES, TIMES, TIMES), {}, "appears twice"),
        (text("", 800 + TIMES), {}, "--columns rr_ms"),
        (WALK.replace("\n1,", "\n1,0,"), {}, "line 22: 5 cells under 4 columns"),
        (WALK.replace("\n1,", "\n,"), {}, "line 22: '' is not a time"),
        (WALK.replace("\n1,", '\n"1,'), {}, "line 22: a quotation mark"),
        (WALK.replace("\n0,0,", "\n0,oops,"), {}, "line 2: x is 'oops'"),
        (WALK + "3,900,0,0\n", {}, "line 62: accel goes beyond 400 g"),
        (WALK + "9" * 2**20, {}, "line 62: longer than the limit"),
        (bytes(range(1, 256)) * 9, {}, "binary data"),
        (WALK, {"units": "furlongs"}, "--units: 'furlongs'"),
        (WALK, {"columns": "ppg=w"}, "--columns: 'ppg=w'"),
    ],
    ids=range(19),
)
def test_a_refusal_names_the_file_and_the_cause(table, content, hints, cause):
    with pytest.raises(VitalgateError, match=rf"\.csv.*{cause}"):
        table(content, **hints)


@pytest.mark.parametrize(
    ("content", "signal", "values"),
    [
        ("time;RR-interval [ms]\n0;998\n1;1.002\n2;990", "rr_ms", [998, 1002, 990]),
        ('time,rr_ms\n0,998\n1,"1,002"', "rr_ms", [998, 1002]),
        ("IBI\n0,75\n0,8\n1,25", "rr_ms", [750, 800, 1250]),
        ("time,RR\n0,14\n60,16", "respiration_rate", [14, 16]),
        ("time,Pulse\n0,72 bpm\n1,73 bpm", "hr", [72, 73]),
        ("time,Body temp\ns,°F\n0,98.6\n9,104", "body_temp", [37, 40]),
        ("time,ecg [uV]\n0,500\n0.01,-250", "ecg", [0.5, -0.25]),
        ("time,hr,battery\n0,70,4100\n1,71,4099", "hr", [70, 71]),
        ("[Params]\nInterval=5\n[HRData]\n80\t120\n82\t125", "hr", [80, 82]),
        ("time,hr\n0,100\n1,99.125", "hr", [100, 99.125]),
        ("time;hr\n0;100\n1;99,125", "hr", [100, 99.125]),
        ("time,Oxygen Level\n0,97\n4,--\n8,96", "spo2", [97, 96]),
        ("Sample Rate,512 hertz\nLead,Lead I\nUnit,µV\n\n500\n-250\n0", "ecg", [0.5, -0.25, 0]),
        ("effort,time,hr\nmin,0,60\nmax,9,180", "hr", [60, 180]),
    ],
    ids=range(14),
)
def test_values_come_out_in_the_gateways_units(table, content, signal, values):
    assert table(content).values == {signal: pytest.approx(values)}


@pytest.mark.parametrize(
    ("names", "cells"),
    [("red", "1"), ("x,y,z", "1,2,3"), ("ax,ay,az", "a,b,c"), ("Axis1,Axis2,Axis3", "1,2,3")],
)
def test_a_column_that_only_resembles_a_signal_cannot_spoil_the_file(table, names, cells):
    found = table(f"time,hr,{names}\n" + "".join(f"{t},70,{cells}\n" for t in range(5)))
    assert found.values == {"hr": pytest.approx([70] * 5)}
    assert "is left out" in found.warnings


def test_of_two_clocks_the_plainly_named_one_is_taken(table):
    assert table("lap time,timestamp,hr\n0,0,70\n3,1,70").times["hr"].tolist() == [0, 1]


def test_emotibits_stamps_may_have_their_thousands_grouped(table):
    packets = [f"{20_000 + 80 * n:,};{n};2;P{c};1;100;7.5;7.5" for n in range(9) for c in "IR"]
    assert np.diff(table("\n".join(packets).replace(",", ".")).times["ppg_ir"]) == pytest.approx(
        0.04
    )


def test_dates_that_could_be_either_way_round_are_pointed_out(table):
    content = "time,sbp\n01/02/2025 08:00,120\n02/02/2025 08:00,125\n"
    assert table(content).times["sbp"][1] == 86_400
    assert "day first" in table(content).warnings
    assert table(content, units="time=mdy").times["sbp"][1] == 31 * 86_400
    assert not table(content + "13/02/2025 08:00,118\n").warnings


def test_a_coarse_clock_does_not_stretch_the_first_and_last_seconds(table):
    times = table(text("time,ppg", (np.arange(100) + 13) // 20, np.arange(100))).times["ppg"]
    assert np.diff(times) == pytest.approx(0.05)


@given(
    st.datetimes(*map(datetime.fromisoformat, ["2000-01-01", "2099-01-01"])),
    st.timedeltas(timedelta(0), timedelta(300)),
)
def test_any_two_dates_are_as_far_apart_as_written(first, apart):
    for form in ("%Y/%m/%d %H:%M:%S.%f", "%d.%m.%y %H:%M:%S,%f", "%b %d, %Y %I:%M:%S.%f %p"):
        stamps = TimestampParser(day_first=True)
        start, end = (stamps.seconds(f"{each:{form}}") for each in (first, first + apart))
        assert end - start == pytest.approx(apart.total_seconds(), abs=1e-6)


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1), st.sampled_from([",.", ".,", " ,", "'."])
)
def test_any_numbers_read_back_with_their_thousands_grouped(cents, marks):
    cells = [f"{each / 100:,.2f}".translate(str.maketrans(",.", marks)) for each in cents]
    assert numbers(cells, decimal_mark(cells, None, ";")) * 100 == pytest.approx(cents)


WORDS = ["time", "x", "y", "z", "hr", "ppg", "IBI", "PI", "date", "blocker", "", '"', "#", "Total"]
VALUES = [
    "0",
    "0.02",
    "1",
    "-1",
    "64",
    "1,5",
    "1e308",
    "1e-300",
    "1700000000",
    "nan",
    "10:00",
    "1/2/25",
]


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from(WORDS), max_size=4),
    st.lists(st.lists(st.sampled_from(VALUES * 3 + WORDS), min_size=1, max_size=4), max_size=6),
    st.sampled_from(",; "),
    st.sampled_from([{}, {"rate": 50}, {"columns": "time,ppg"}, {"units": "ms"}]),
)
def test_any_table_is_read_or_refused(table, header, rows, separator, hints):
    with suppress(VitalgateError):
        assert table("\n".join(map(separator.join, [header, *rows])), **hints).values


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1250", "cp1251", "cp1252", "cp1253"])
def test_units_in_the_header_survive_any_code_page(tmp_path, encoding):
    rows = "".join(f"{n / 100};{n % 2}000;98.6;{n % 5}\r\n" for n in range(500))
    header = "time;ecg (µV);skin_temp (°F);eda (µS)\r\n"
    (tmp_path / "a.csv").write_bytes((header + rows).encode(encoding))
    found = read(tmp_path / "a.csv")
    assert (found.values["ecg"].max(), found.values["eda"].max()) == (1, 4)
    assert found.values["skin_temp"][0] == pytest.approx(37)
    assert not found.warnings


def test_a_waveforms_unknown_unit_is_warned_of(tmp_path):
    rows = "".join(f"{n / 100},{n % 2}\n" for n in range(500))
    (tmp_path / "a.csv").write_text("time,ecg (ÂµV)\n" + rows, "utf-8")
    assert "was read as mV; if that is wrong, give --units" in read(tmp_path / "a.csv").warnings
