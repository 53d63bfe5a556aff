"""Delimited text as people save it gives the values that were typed, or an error with the place."""

import numpy as np
import pytest

from dcv.errors import DataError
from dcv.tables import read_table

CLEAN = "run,T,flow rate\nA,300.5,-0.25\n2,1301.25,1e-3\n"
GERMAN = "run;T;flow rate\nA;300,5;-0,25\n2;1301,25;1E-03\n"
BODY = CLEAN.partition("\n")[2]

FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n")},
    "no last line end": CLEAN.strip(),
    "DOS end mark": f"{CLEAN}\x1a",
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")},
    "aligned by spaces": "# run  T  flow_rate\n  A   300.5  -0.25 \n  2  1301.25  1.0D-03\n",
    "decimal commas": GERMAN,
    "quoted decimal commas": 'run,T,flow rate\nA,"300,5","-0,25"\n"2,0","1301,25","0,001"\n',
    "thousands with points": GERMAN.replace("1301", "1.301"),
    "thousands with spaces": GERMAN.replace("1301", "1\u202f301"),
    "thousands with commas": CLEAN.replace("1301.25", '"1,301.25"'),
    "full-width digits": CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
    "typographic minus": CLEAN.replace("-0", "\u22120"),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "declared semicolon": f"\ufeffsep=;\r\n{GERMAN}",
    "title": f"Log of run, T and flow rate\nExported;2024\n\n{GERMAN}",
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n , ,\n"),
    "case and spaces": f" RUN , t ,Flow  Rate\n{BODY}",
    "comment header": f"# {CLEAN}",
    "spare delimiters": "run,T,flow rate\n" + BODY.replace("\n", ",\n"),
    "other columns": ',flow rate,x,x,T,run\n0,-0.25,"a,\nb",5" pipe,300.5,A\n1,1e-3,,,1301.25,2.0',
}


@pytest.fixture
def read(tmp_path):
    def read(content, numbers=("T", "flow rate"), labels=(), **options):
        path = tmp_path / "plant.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, numbers, labels, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values(read, form):
    table = read(FORMS[form], labels=["run"])
    assert table.numbers["T"].tolist() == [300.5, 1301.25]
    assert table.numbers["flow rate"].tolist() == [-0.25, 0.001]
    assert table.labels == {"run": ["A", "2"]}
    assert table.units == {"T": "", "flow rate": "", "run": ""}


@pytest.mark.parametrize(
    "head",
    [
        "run,T [°C],flow rate (kg/(m2 s))",
        "run,T(°C),Flow rate[kg/(m2 s)]",
        "run,T,flow rate\n,°C,kg/(m2 s)",
        "run,T (top),flow rate\n\n,[°C],(kg/(m2 s))",
    ],
)
def test_units(read, head):
    table = read(f"{head}\n{BODY}")
    assert table.units == {"T": "°C", "flow rate": "kg/(m2 s)"}
    assert table.numbers["T"].tolist() == [300.5, 1301.25]


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("unit", ["°C", "K"])
def test_another_encoding_needs_the_option(read, encoding, unit):
    content = f"T [{unit}];F\r\n1,5;2\r\n".encode(encoding)
    if unit != "K" or encoding.startswith("utf"):
        with pytest.raises(DataError, match=r"is not utf-8 text.*encoding="):
            read(content, ["T", "F"])
    table = read(content, ["T", "F"], encoding=encoding)
    assert (table.numbers["T"].tolist(), table.units["T"]) == ([1.5], unit)


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_thousands_or_fraction(read, cell, point, comma):
    content = f"T;F\n7;1\n{cell};2\n"
    with pytest.raises(DataError, match=r"plant.csv, row 3, column 'T'.*decimal=','"):
        read(content, ["T", "F"])
    for mark, value in ((".", point), (",", comma)):
        assert read(content, ["T"], decimal=mark).numbers["T"][1] == value
        assert read(f"{content}8;0{mark}5\n", ["T", "F"]).numbers["T"][1] == value


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("T,F\n1.234,1\n", [1.234]),
        ("T\n1\n2,5\n", [1, 2.5]),
        ("t,T [K],T\n1,2,3\n", [3]),
        ("t,T [K]\n1,2\n", [2]),
        ("T,F\n-,kg/s\n1,2\n", [1]),
        ("run,T\nbase,1\nbase,2\nmean,7\n", [1, 2, 7]),
    ],
)
def test_one_column(read, content, values):
    assert read(content, ["T"]).numbers["T"].tolist() == values


def test_an_index_is_not_a_unit(read):
    table = read("x[1],x[2] [K]\n1,2\n", ["x[1]", "x[2]"])
    assert table.units == {"x[1]": "", "x[2]": "K"}


def test_labels_join_spellings_of_a_number_but_not_ids(read):
    table = read("run\n1\n1.0\n1.000\n01\n1.10\n1.1\n1e3\n", [], ["run"])
    assert table.labels["run"] == ["1", "1", "1", "01", "1.10", "1.1", "1e3"]


def test_where_counts_the_lines_of_the_file(read):
    table = read('Title\n\nT,note\nK,\n1,"two\nlines"\n\n2,\n', ["T"])
    assert table.origin.where(0, "T").endswith("plant.csv, row 5, column 'T'")
    assert table.origin.where(1, "T").endswith("plant.csv, row 8, column 'T'")


@pytest.mark.parametrize("cell", ["", "NaN", "-inf", "1e999", "n/a", "1_0", "5%", "TRUE", "1.2.3"])
@pytest.mark.parametrize("row", [2, 3])
def test_a_bad_cell_is_named(read, cell, row):
    lines = ["T,F", "1,2", "3,4"]
    lines.insert(row - 1, f"5,{cell}")
    with pytest.raises(DataError, match=f"plant.csv, row {row}, column 'F'"):
        read("\n".join(lines), ["T", "F"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("T,F\n", "no data below its header in row 1"),
        ("A long title\nT;Fl;other one\n1;2;3\n", r"row 2 has no column 'F'. Did you mean 'Fl'"),
        ("T [K],T [°C],F\n1,2,3\n", "positions 0 .* and 1 .* both match 'T'"),
        ("T,F,F\n1,2,3\n", "both match 'F'"),
        ("T,F\n1,5,2\n", r"row 2 has 3 cell\(s\) for 2 columns"),
        ("T,F,note\n1,2,\n1,5,2,\n", "row 3 has 4"),
        ("T,F,x\n1,2,3\n1,3\n", "row 3 has 2"),
        ('T,F,x\n1,2,"\n3,4,"\n5,6,\n', "row 2: .*quotation mark"),
        ('T,F,x\n1,2,"open\n3,4,a\n', "row 2: .*quotation mark"),
        ("T;F\n1.5;1\n2.5;1\n3,5;1\n", "row 4, column 'T'.*one mark throughout"),
        ("T,F\nK,1\n1,2\n", "row 2, column 'T'.*in brackets"),
        ("T,F\n-,-\n1,2\n", "row 2, column 'T'.*in brackets"),
        ("run,T,F\nA,failed,failed\nB,1,2\n", "row 2, column 'T'.*in brackets"),
        ("run,T,F\nA,,\nB,1,2\n", "row 2, column .*empty"),
        ("T,F\nN/A,N/A\n1,2\n", "row 2, column .*not a finite number"),
        ("T,F\n1,2\nT,F\n3,4\n", "row 3"),
        (",T,F\na,1,2\nb,3,4\nTotal,4,6\n", "row 4, column 'T'.*sums up"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content, ["T", "F"])


def test_bad_cells_are_skipped_and_counted_on_request(read):
    table = read("T;F\nBad;1,5\n2;I/O Timeout\n;3\n4,5;4\n", ["T", "F"], skip_bad=True)
    np.testing.assert_array_equal(table.numbers["T"], [np.nan, 2, np.nan, 4.5])
    assert "2 bad cell(s) of column 'T'" in table.notes[0]
    assert "'I/O Timeout' in row 3" in table.notes[1]
    with pytest.raises(DataError, match="one mark throughout"):
        read("T;F\n1,5;1\n2,5;1\n3.5;1\n", ["T"], skip_bad=True)


def test_one_column_never_serves_two_names(read):
    with pytest.raises(DataError, match="no column 't'"):
        read("T,F\n1,2\n", ["T", "t"])
    with pytest.raises(DataError, match="both match column"):
        read("TEMP,F\n1,2\n", ["Temp", "temp"])


def test_an_unknown_encoding_is_named(read):
    with pytest.raises(DataError, match="unknown encoding: other"):
        read(CLEAN, encoding="other")


def test_an_accent_is_one_label_however_it_is_composed(read):
    assert read("run\ncafe\u0301\ncaf\u00e9\n", [], ["run"]).labels["run"] == ["café", "café"]
