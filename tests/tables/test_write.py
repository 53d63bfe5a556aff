"""What is written reads back exactly, here and in other programs."""

import csv

import numpy as np
import pytest
from openpyxl import load_workbook
from scipy.io import loadmat

from dcv.errors import DataError
from dcv.tables import read_table, spreadsheet_text, write_table

every_format = pytest.mark.parametrize(
    "suffix", ["csv", "csv.gz", "tsv", "xlsx", "parquet", "npz", "mat"]
)


@every_format
def test_floats_come_back_bit_for_bit(tmp_path, suffix):
    values = np.random.default_rng(0).integers(2**64, size=300, dtype=np.uint64).view(np.float64)
    values = np.append(values[np.isfinite(values)], [0.1 + 0.2, -0.0, 5e-324, 1e22])
    write_table(tmp_path / f"a.{suffix}", {"x": values})
    assert read_table(tmp_path / f"a.{suffix}", ["x"]).numbers["x"].tobytes() == values.tobytes()


@every_format
@pytest.mark.parametrize("rows", [1, 3])
def test_names_units_and_labels_come_back(tmp_path, suffix, rows):
    units = {"T": "°C", "t": "", "dJ/du": "$/(kg [dry])", "dJ du": "", "x[1]": "", "T (top)": ""}
    units |= {"=1+1": "-", "'=1+1": "", "file": "1", 'a,b;"c"': "", "温度": "K", "y" * 70: ""}
    numbers = {name: [1.234, 2.0, at][:rows] for at, name in enumerate(units)}
    labels = {"run": ["a", "A1", "Störung; \"2\", 'b'"][:rows], "id": ["K", "007", "'"][:rows]}
    path = tmp_path / "new" / f"a.{suffix}"
    write_table(path, numbers | labels, units)
    table = read_table(path, list(numbers), list(labels))
    assert {name: values.tolist() for name, values in table.numbers.items()} == numbers
    assert table.labels == labels
    assert table.units == units | {"run": "", "id": ""}
    assert list(path.parent.iterdir()) == [path]


def test_other_programs_see_plain_columns_and_no_formulas(tmp_path):
    for suffix in ("csv", "xlsx", "npz", "mat"):
        write_table(tmp_path / f"a.{suffix}", {"T": [-1.5], "=x": ["@y"]}, {"T": "K"})
    with (tmp_path / "a.csv").open() as file:
        assert list(csv.reader(file)) == [["T [K]", "'=x"], ["-1.5", "'@y"]]
    sheet = load_workbook(tmp_path / "a.xlsx").active
    assert [cell.data_type for row in sheet for cell in row] == ["s", "s", "n", "s"]
    with np.load(tmp_path / "a.npz") as arrays:
        assert arrays["T"].tolist() == [-1.5]
    assert loadmat(tmp_path / "a.mat")["T"].tolist() == [[-1.5]]


def test_spreadsheet_text():
    for text in ("=1", "+1", "-x", "@x", "\tx", "\rx", " =1"):
        assert spreadsheet_text(text) == f"'{text}"
    for text in ("T", "a=b", "'quoted'", ""):
        assert spreadsheet_text(text) == text


@pytest.mark.parametrize(
    ("name", "columns", "units", "message"),
    [
        ("a.json", {"T": [1]}, {}, "end its name with"),
        ("a.csv", {" T": [1]}, {}, "no space around"),
        ("a.csv", {"T": [1]}, {"T": "K]"}, "bracket"),
        ("a.csv", {"T": [1], "T [K]": [1]}, {"T": "K"}, "taken"),
        ("a.xlsx", {"T": np.zeros(2**20)}, {}, "larger than a worksheet"),
    ],
)
def test_refusals(tmp_path, name, columns, units, message):
    with pytest.raises(DataError, match=message):
        write_table(tmp_path / name, columns, units)
    assert not list(tmp_path.iterdir())
