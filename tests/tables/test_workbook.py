"""Workbooks, some edited inside as other programs write them."""

import re
from datetime import datetime
from zipfile import ZipFile

import pytest
from openpyxl import Workbook

from dcv.errors import DataError
from dcv.tables import read_table


@pytest.fixture
def save(tmp_path):
    def save(edits=(), **sheets):
        book = Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        path = tmp_path / "plant.xlsx"
        book.save(path)
        with ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with ZipFile(path, "w") as archive:
            for name, text in parts.items():
                for pattern, replacement in edits:
                    text = re.sub(pattern, replacement, text)
                archive.writestr(name, text)
        return path

    return save


def test_a_sheet_as_people_lay_it_out(save):
    rows = [
        ["Plant log"],
        [],
        [None, "Run", "T", "F [kg/s]", "when"],
        [None, None, "°C"],
        [None, 1, 300.5, "0,25", datetime(2024, 1, 2)],
        [],
        [None, "1", 301, 2, "=NOW()"],
    ]
    table = read_table(save(notes=[["Read me"]], log=rows), ["T", "F"], ["run"])
    assert table.numbers["T"].tolist() == [300.5, 301]
    assert table.numbers["F"].tolist() == [0.25, 2]
    assert table.labels == {"run": ["1", "1"]}
    assert table.units == {"T": "°C", "F": "kg/s", "run": ""}
    assert table.origin.where(1, "T").endswith("plant.xlsx, sheet 'log', row 7, column 'T'")


def test_several_sheets_need_the_option(save):
    path = save(old=[["T"], [1]], new=[["T"], [2]])
    with pytest.raises(DataError, match="sheet='old' or sheet='new'"):
        read_table(path, ["T"])
    with pytest.raises(DataError, match="Did you mean 'new'"):
        read_table(path, ["T"], sheet="New")
    assert read_table(path, ["T"], sheet="new").numbers["T"].tolist() == [2]


def test_a_formula_gives_its_stored_value(save):
    path = save([("<v ?/>|<v></v>", "<v>6</v>")], log=[["T"], [3], ["=2*A2"], [4], ["=2*A2"]])
    assert read_table(path, ["T"]).numbers["T"].tolist() == [3, 6, 4, 6]


def test_a_stored_zero_counts_only_if_the_workbook_was_calculated(save):
    zero, rows = ("<v ?/>|<v></v>", "<v>0</v>"), [["T"], [3], ["=A2-3"]]
    with pytest.raises(DataError, match="no stored value"):
        read_table(save([zero], log=rows), ["T"])
    path = save([zero, ('fullCalcOnLoad="1"', "")], log=rows)
    assert read_table(path, ["T"]).numbers["T"].tolist() == [3, 0]


def test_wrong_dimensions_lose_no_rows(save):
    path = save([('ref="A1:A4"', 'ref="A1:A2"')], log=[["T"], [1], [2], [3]])
    assert read_table(path, ["T"]).numbers["T"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["=A2"], "no stored value"),
        ([datetime(2024, 1, 2)], "2024-01-02 .* not a finite number"),
        ([True], "True. is not a finite number"),
        (["#DIV/0!"], "not a finite number"),
        ([None, "note"], "empty"),
        (["1,234"], "decimal="),
    ],
)
def test_a_bad_cell_is_named(save, row, message):
    with pytest.raises(DataError, match=f"sheet 'log', row 3, column 'T'.*{message}"):
        read_table(save(log=[["T", "remark"], [1], row, [2]]), ["T"])
