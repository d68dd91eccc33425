import csv
import gzip
import io
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.inputs import text
from flowsplit.inputs.tables import reader as tables
from flowsplit.inputs.tables.grids import read_grid
from flowsplit.inputs.tables.reader import Column, read_table

LINKS = [
    Column("source", ("from",)),
    Column("target", ("to",)),
    Column("capacity", ("bandwidth",), "rate"),
    Column("delay", ("latency",), "seconds", required=False),
]
CLEAN = "source,target,capacity,delay\nZürich,Köln,2500,0.5\nKöln,Oslo,1000000,0.25\n"
EXPECTED = [("Zürich", "Köln", 2500, 0.5), ("Köln", "Oslo", 1e6, 0.25)]
GERMAN = "source;target;capacity;delay\nZürich;Köln;2.500;0,5\nKöln;Oslo;1.000.000;0,25\n"
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last line end": CLEAN.strip(),
    "decimal commas": GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "titles": "Links of the source network,,,\n,,,\n# exported today\n" + CLEAN,
    "blank rows": CLEAN.replace("\nKöln", "\n\n  \n,,,\nKöln") + "\n\n",
    "spaces": CLEAN.replace(",", " , "),
    "aligned": CLEAN.replace(",", "   "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "commented header": "# " + CLEAN,
    "joined files": CLEAN.replace("\nKöln", "\nsource,target,capacity,delay\nKöln"),
    "fence": f"```csv\n{CLEAN}```\n",
    "aliases, order and units": "Latency (ms),TO,Note,From,bandwidth_kbps\n"
    '500,Köln,"two\nlines",Zürich,2.5\n250,Oslo,5" disk,Köln,1000\n',
    "units in cells": "from,to,capacity,delay\nZürich,Köln,2.5k,500 ms\nKöln,Oslo,1 Mbit/s,.25\n",
    "quoted": 'from, to, capacity, delay\n"Zürich", "Köln", "2,500", 0.5\n'
    '"Köln", "Oslo", "1\u00a0000\u00a0000", "2.5e-1"\n',
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_gives_the_clean_rows(saved, form):
    table = read_table(saved(SAVED[form]), LINKS)
    assert table.frame.drop("line").rows() == EXPECTED
    assert not table.skipped


def test_rows_know_their_lines_and_absent_values_are_none(saved):
    table = read_table(saved('Title\n\nfrom,to,capacity\n"a\nb",c,1\n\nd,e,2\n'), LINKS)
    assert [(row["line"], row["delay"]) for row in table.rows()] == [(4, None), (7, None)]
    assert set(table.found) == {"source", "target", "capacity"}


def test_totals_and_commented_rows_are_counted(saved):
    table = read_table(saved(CLEAN + "#a,b,1,1\nTotal,Oslo,5,1\nTotal,,1002505,\n"), LINKS)
    assert table.frame["source"].to_list() == ["Zürich", "Köln", "Total"]
    assert table.skipped == {"commented out": 1, "a row of totals": 1}


def test_a_header_alone_is_an_empty_table(saved):
    assert read_table(saved("from,to,capacity"), LINKS).rows() == []


def test_a_mapping_overrides_the_aliases(saved):
    path = saved("from,to,capacity,Real Speed\na,b,1,2\n")
    assert read_table(path, LINKS, mapping={"capacity": "real speed"}).rows()[0]["capacity"] == 2
    with pytest.raises(InputError, match="Did you mean Real Speed"):
        read_table(path, LINKS, mapping={"capacity": "Real Sped"})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("from,to\na,b\n", "line 1: no capacity column among: from, to"),
        ("from,to,capacity,Capacity\n", "two columns"),
        ("from,to,capacity (MB/s)\n", "has a unit"),
        ("from,to,capacity\na,b,1\na,b,fast\n", "line 3: capacity is not a rate: 'fast'"),
        ("capacity,from,to\n#DIV/0!,a,b\n", "line 2: capacity is not a rate"),
        ("from,to,capacity\na,b,nan\n", "not a rate"),
        ("from,to,capacity\na,b,1e999\n", "not a rate"),
        ("from,to,capacity\na,b,5ms\n", "not a rate"),
        ("from,to,capacity\na,b,-1\n", "negative"),
        ("from,to,capacity\na,,1\n", "line 2: to has no value"),
        ("from,to,capacity\na,b,1,234\n", "more cells than headers"),
        ("from;to;capacity\na;b;5\na;b;1.234\n", "line 3, column capacity: '1.234' may have"),
        ("from;to;capacity\na;b;1,234\n", "decimals or thousands"),
        ('from,to,capacity\na,b,"1,234"\n', "decimals or thousands"),
        ("from;to;capacity\na;b;1,5\na;b;1.5\na;b;1.234\n", "decimals or thousands"),
        ('from,to,capacity\na,b,1\n"a,b,1\nc,d,2\n', "line 3: a cell opens a quote"),
        ("from,to,capacity\na,b,1\nto,from,capacity\nb,a,1\n", "line 3: the columns change"),
        pytest.param("from,to,capacity\n" + "x" * 1_000_001, "line 2: the line is", id="long"),
        (b"from,to,capacity\n\xcc\xee\xf1\xea\xe2\xe0,b,1\n", "Save it as UTF-8"),
        (b"PK\x03\x04rest", "workbook"),
    ],
)
def test_bad_tables_name_the_file_the_place_and_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_table(saved(content), LINKS)
    assert refusal.value.file.endswith("table.csv")
    assert refusal.value.fix


def column(saved, kind, *cells, header="value"):
    path = saved(f"name;{header}\n" + "".join(f"x;{cell}\n" for cell in cells))
    return read_table(path, [Column("name"), Column("value", kind=kind)]).frame["value"].to_list()


def test_other_values_settle_the_decimal_mark(saved):
    assert column(saved, "number", "1.234", "0.5") == [1.234, 0.5]
    assert column(saved, "number", "1.234", "0,5") == [1234, 0.5]
    assert column(saved, "number", "1,234", "1,234.5") == [1234, 1234.5]
    assert column(saved, "count", "1.234", "12") == [1234, 12]
    assert column(saved, "size", "1,234", "2 kB") == [1234, 2000]


@pytest.mark.parametrize(
    "written",
    [
        *("1706708700.5", "1706708700,5", "1706708700500", "1706708700500000000"),
        *("2024-01-31 13:45:00.5", "2024-01-31T13:45:00.500Z", "2024-01-31 13:45:00,5 UTC"),
        *("2024-01-31T19:15:00.5+05:30", "2024-01-31 08:45:00.5 -0500", "2024/01/31 13:45:00.5"),
        *("31/01/2024 13:45:00.5", "1/31/2024 1:45:00.5 PM", "31.01.2024 13:45:00.5"),
        *("31 Jan 2024 13:45:00.5", "Jan 31, 2024 13:45:00.5", "31-01-2024T13:45:00.5"),
    ],
)
def test_one_instant_in_every_spelling(saved, written):
    assert column(saved, "time", written) == pytest.approx([1706708700.5], abs=1e-5)


def test_times_that_cannot_be_known_are_refused(saved):
    for cell, message in [
        ("01/02/2024 10:00", "day or the month"),
        ("45322.573", "spreadsheet's date"),
        ("1.70671E+12", "rounded"),
        ("01/02/24 10:00", "not a time"),
    ]:
        with pytest.raises(InputError, match=message):
            column(saved, "time", cell)
    first, second = column(saved, "time", "01/02/2024 10:00", "13/02/2024 10:00")
    assert second - first == 12 * 86400
    assert column(saved, "time", "45322.5", header="value (days)") == [45322.5 * 86400]
    assert column(saved, "seconds", "00:01:30.5") == [90.5]


NAMES = st.text('ab ,;"\n\té=', min_size=1, max_size=6).filter(lambda name: name == name.strip())


@given(
    st.lists(st.tuples(NAMES, NAMES, st.integers(0, 10**12)), max_size=12),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([40, 1000]),
)
def test_what_the_csv_module_writes_comes_back(saved, monkeypatch, rows, separator, quoting, block):
    monkeypatch.setattr(text, "BLOCK", block)
    monkeypatch.setattr(tables, "MAX_TITLE_LINES", 1)
    out = io.StringIO()
    csv.writer(out, delimiter=separator, quoting=quoting).writerows(
        [("from", "to", "capacity"), *rows]
    )
    frame = read_table(saved(out.getvalue()), LINKS).frame
    assert frame.select("source", "target", "capacity").rows() == rows


def test_a_small_archive_of_endless_lines_is_refused(saved):
    with pytest.raises(InputError, match="over a million lines"):
        read_grid(saved(gzip.compress(b"1\n" * 2_000_000)))


def test_a_grid_gives_cells_and_their_numbers(saved):
    grid = read_grid(saved("Demands, in Mbit/s\n\n;A;B;\nA;-;1,5;\n# note\nB;2.000;;\n"))
    assert [row.line for row in grid.rows] == [1, 3, 4, 6]
    assert grid.rows[1].cells == ["", "A", "B"]
    (none, ab), (ba, blank) = grid.numbers(grid.rows[2:], [1, 2], "rate", 1e6)
    assert (ab, ba) == (1.5e6, 2e9)
    assert math.isnan(none) and math.isnan(blank)
    with pytest.raises(InputError, match="line 3: a cell is not a number: 'A'"):
        grid.numbers(grid.rows[1:], [1, 2])
