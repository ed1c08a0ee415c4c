import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalgate.api import Table, TextFile, VitalgateError, read_table

CELLS = st.text(st.characters(exclude_categories=["Cs", "Cc", "Cf"]) | st.sampled_from(',;"\n|'))
ROWS = st.lists(st.lists(CELLS.map(str.strip), min_size=3, max_size=3).filter(any), max_size=5)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, {"id", "hr", "body_temp"}.__contains__)
        return table.columns, list(table.rows)

    return read


@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t|"),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    titles=st.sampled_from([[], [["Ward 3"], []]]),
)
def test_any_dialect_reads_back_as_written(
    read, rows, separator, newline, encoding, quoting, titles
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerows([*titles, ["ID", "HR", "Body temp"], *rows])
    columns, found = read(text.getvalue().encode(encoding))
    assert columns == ["id", "hr", "body_temp"]
    assert [cells for _, cells in found] == rows


@given(st.sampled_from([b"", b"id,hr\n", b"\xff\xfe"]), st.binary(max_size=60))
def test_any_bytes_give_whole_rows_or_a_clear_error(read, start, rest):
    with suppress(VitalgateError):
        columns, rows = read(start + rest)
        assert all(len(cells) == len(columns) for _, cells in rows)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_reads_with_a_point_or_a_comma(value):
    assert Table.number(repr(value)) == Table.number(repr(value).replace(".", ",")) == value


def test_rows_keep_the_line_they_start_on(read):
    _, rows = read('Title\nid,hr\n\n"two\nlines",1\n,\nshort\n```\n')
    assert rows == [(4, ["two\nlines", "1"]), (7, ["short", ""])]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *(("cp1252", name) for name in ("José Núñez", "René", "Søren", "Pääkkönen", "João")),
        *(("cp1251", name) for name in ("Иван", "Олена Шевченко")),
    ],
)
def test_a_name_survives_a_code_page(read, encoding, name):
    assert read(f"id;hr\r\n{name};80\r\n".encode(encoding))[1] == [(2, [name, "80"])]


@pytest.mark.parametrize(
    "name",
    ["Γιώργος".encode("cp1253"), "山田太郎".encode("cp932"), "José".encode() + b"\xe9"],
)
def test_text_that_cannot_be_told_keeps_its_numbers_and_is_warned_of(tmp_path, name):
    (tmp_path / "a.csv").write_bytes(b"id;hr\r\n" + name + b";80\r\n")
    table = read_table(tmp_path / "a.csv", {"id", "hr"}.__contains__)
    assert [cells[1] for _, cells in table.rows] == ["80"]
    assert "save it as UTF-8" in table.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(4))
def test_a_long_file_is_not_misread_where_its_sample_ends(tmp_path, encoding, shift):
    text = "x" * shift + "Zoë,€😀\n" * 100_000
    (tmp_path / "a.csv").write_text(text, encoding)
    assert TextFile(tmp_path / "a.csv").encoding == encoding


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        ("a,b\n1,2\n", "no header row"),
        ("hr,HR\n1,2\n", "'hr' appears twice"),
        ("id,hr\n1,36,5\n", "line 2: 3 cells under 2 columns"),
        ('id,hr\n1,80\n"2,80\n3,150\n', "line 3: a quotation mark is never closed"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(VitalgateError, match=cause):
        read(content)


def test_odd_spellings_of_numbers():
    assert Table.number("N/A") is None
    assert Table.number("\N{MINUS SIGN}1,5") == -1.5
    assert Table.number("\uff13\uff16\uff0e\uff18") == 36.8  # From an East Asian keyboard.


@pytest.mark.parametrize("cell", ["inf", "1e999", "+nan", "1_000", "1,000.5", "high"])
def test_what_is_not_a_finite_number_is_an_error(cell):
    with pytest.raises(ValueError):
        Table.number(cell)
