"""Writing a table that reads back as it was."""

import csv
import gzip
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from dcv.arrays import Array
from dcv.errors import DataError, suggestion
from dcv.storage import replacing
from dcv.tables.arrays import HEADINGS
from dcv.tables.headings import split_unit, spreadsheet_text, unit_of
from dcv.tables.read import suffix_of

_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_TEXT = 1_048_576, 16_384, 32_767
_CONTROL = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


@dataclass(frozen=True)
class _Column:
    name: str
    heading: str
    values: np.ndarray

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"


def write_table(
    path: str | os.PathLike[str],
    columns: Mapping[str, Sequence[Any] | Array],
    units: Mapping[str, str] | None = None,
) -> None:
    """Write columns of numbers or text in the format that the suffix names.

    The file appears whole or not at all, and its folder is made if need be.

    Raises:
        DataError: if the columns do not form a table, or the file cannot be written.
    """
    file = table_path(path)
    with replacing(file) as draft:
        try:
            _WRITERS[suffix_of(file)](draft, _columns(columns, units or {}))
        except DataError as error:
            raise DataError(f"Cannot write {file}: {error}") from None


def table_path(path: str | os.PathLike[str]) -> Path:
    """Return the path, or raise a DataError if its suffix is not that of a format we write."""
    file = Path(path).expanduser()
    if suffix_of(file) not in _WRITERS:
        raise DataError(f"Cannot write {file}: end its name with one of {', '.join(_WRITERS)}.")
    return file


def _columns(columns: Mapping[str, Any], units: Mapping[str, str]) -> list[_Column]:
    if unknown := [name for name in units if name not in columns]:
        raise DataError(
            f"{unknown[0]!r} has a unit but no column. {suggestion(unknown[0], columns)}"
        )
    table = [
        _Column(name, _heading(name, units.get(name, "")), _vector(name, values))
        for name, values in columns.items()
    ]
    if not table:
        raise DataError("there are no columns.")
    for column in table:
        if len(column.values) != len(table[0].values):
            raise DataError(
                f"column {column.name!r} has {len(column.values)} rows, but {table[0].name!r} has "
                f"{len(table[0].values)}."
            )
        if column.name == HEADINGS or (column.heading != column.name and column.heading in columns):
            raise DataError(f"the heading {column.heading!r} is taken. Rename the column.")
    return table


def _heading(name: str, unit: str) -> str:
    _check_text(name, "a column's name")
    if not unit and not unit_of(name, name):
        return name
    heading = f"{name} [{unit}]"  # with no unit too, so that `T (top)` is not read as having one
    if split_unit(heading) != (name, unit) or _CONTROL.search(unit):
        raise DataError(f"the unit {unit!r} of {name!r} has a stray bracket or space. Remove it.")
    return heading


def _vector(name: str, values: Any) -> np.ndarray:
    try:
        vector = np.asarray(values.tolist() if getattr(values, "dtype", "") == "O" else values)
    except ValueError:
        raise DataError(f"column {name!r} holds sequences. Give one value for each row.") from None
    if vector.ndim != 1 or vector.dtype.kind not in "biufU":
        raise DataError(
            f"column {name!r} is {vector.dtype} of shape {vector.shape}. Give a vector of real "
            "numbers or text."
        )
    if vector.dtype.kind != "U":
        return vector if vector.dtype.kind in "iu" else vector.astype(np.float64)
    for text in set(vector.tolist()):
        _check_text(text, f"a cell of column {name!r}")
    return vector


def _check_text(text: str, role: str) -> None:
    if not text or text != text.strip() or _CONTROL.search(text) or len(text) >= _SHEET_TEXT:
        raise DataError(f"{role} is {text!r:.80}. Give one short line, with no space around it.")


def _rows(table: list[_Column]) -> Iterator[Sequence[Any]]:
    yield [spreadsheet_text(column.heading) for column in table]
    cells = (map(spreadsheet_text, c.values) if c.is_text else c.values.tolist() for c in table)
    yield from zip(*cells, strict=True)


def _write_text(path: Path, table: list[_Column], delimiter: str) -> None:
    def unambiguous(cell: Any) -> Any:
        """Write 1.234 as 1.2340, since between tabs it may also mean 1234."""
        return f"{cell}0" if type(cell) is float and _LIKE_THOUSANDS.fullmatch(str(cell)) else cell

    texts = (c.heading + ("".join(c.values) if c.is_text else "") for c in table)
    encoding = "ascii" if all(map(str.isascii, texts)) else "utf-8-sig"  # Excel needs the mark
    rows = _rows(table) if delimiter == "," else (map(unambiguous, row) for row in _rows(table))
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    with opener(path, "wt", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(rows)


def _write_workbook(path: Path, table: list[_Column]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(table[0].values) >= _SHEET_ROWS or len(table) > _SHEET_COLUMNS:
        raise DataError("the table is larger than a worksheet. Write CSV or npz.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def exact(value: Any) -> Any:
        """Hand openpyxl the digits, as it would round a float to 16 of them."""
        cell = WriteOnlyCell(sheet, str(value))
        cell.data_type = "s" if isinstance(value, str) or not math.isfinite(value) else "n"
        return cell

    for row in _rows(table):
        sheet.append([exact(value) for value in row])
    book.save(path)


def _write_parquet(path: Path, table: list[_Column]) -> None:
    import pandas as pd

    pd.DataFrame({spreadsheet_text(c.heading): c.values for c in table}).to_parquet(path)


def _write_npz(path: Path, table: list[_Column]) -> None:
    arrays = {column.name: column.values for column in table}
    arrays[HEADINGS] = np.array([(c.name, spreadsheet_text(c.heading)) for c in table])
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:  # np.savez keeps some names for its options
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)


def _write_mat(path: Path, table: list[_Column]) -> None:
    from scipy.io import savemat

    variables: dict[str, np.ndarray] = {}
    headings = []
    for column in table:
        key = stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", column.name))[:56]
        while key in variables or key == HEADINGS:
            key = f"{stem}_{len(variables)}" if key == stem else f"{key}_"
        variables[key] = column.values.astype(object) if column.is_text else column.values
        headings.append((key, spreadsheet_text(column.heading)))
    variables[HEADINGS] = np.array(headings, dtype=object)
    savemat(str(path), variables, appendmat=False, oned_as="column", do_compression=True)


_WRITERS: dict[str, Callable[[Path, list[_Column]], None]] = {
    ".csv": partial(_write_text, delimiter=","),
    ".csv.gz": partial(_write_text, delimiter=","),
    ".tsv": partial(_write_text, delimiter="\t"),
    ".xlsx": _write_workbook,
    ".parquet": _write_parquet,
    ".npz": _write_npz,
    ".mat": _write_mat,
}
