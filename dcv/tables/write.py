"""Writing a table that reads back as it was."""

import errno
import math
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from dcv.errors import DataError
from dcv.storage import replacing, writing
from dcv.tables.headings import HEADINGS, split_unit, spreadsheet_text, unit_of
from dcv.tables.read import suffix_of

if TYPE_CHECKING:
    from pandas import DataFrame

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_LIKE_THOUSANDS = re.compile(r"^-?[1-9]\d{0,2}\.\d{3}$")


def write_table(
    path: str | os.PathLike[str], columns: Mapping[str, Any], units: Mapping[str, str] | None = None
) -> None:
    """Write vectors of numbers or text in the format that the suffix names, whole or not at all.

    Raises:
        DataError: if a heading would not read back, or the file cannot be written.
    """
    import pandas as pd

    file, frame = table_path(path), pd.DataFrame(dict(columns))
    for name in frame.select_dtypes("str"):
        frame[name] = frame[name].map(spreadsheet_text, na_action="ignore")
    headings = [_heading(name, (units or {}).get(name, ""), file) for name in columns]
    for name, heading in zip(columns, headings, strict=True):
        if name == HEADINGS or (heading != spreadsheet_text(name) and heading in columns):
            raise DataError(f"Cannot write {file}: the heading {heading!r} is taken.")
    with replacing(file) as draft:
        _WRITERS[suffix_of(file)](draft, frame, headings)


def table_path(path: str | os.PathLike[str]) -> Path:
    """Return the path, or raise a DataError now if no table could be written there later."""
    file = Path(path).expanduser()
    if suffix_of(file) not in _WRITERS:
        raise DataError(f"Cannot write {file}: end its name with one of {', '.join(_WRITERS)}.")
    with writing(file):
        tempfile.TemporaryFile(dir=next(filter(Path.exists, file.absolute().parents))).close()
    return file


def _heading(name: str, unit: str, file: Path) -> str:
    # `T (top)` gets empty brackets, so that it is not read as having a unit.
    heading = f"{name} [{unit}]" if unit or unit_of(name, name) else name
    whole = split_unit(heading) == (name, unit) if heading != name else name == name.strip()
    if not (name and whole) or re.search(r"[\x00-\x1f]", heading):
        raise DataError(
            f"Cannot write {file}: the heading {heading!r} must be one line, with no stray "
            "bracket and no space around the name or the unit."
        )
    return spreadsheet_text(heading)


def _write_text(path: Path, frame: "DataFrame", headings: list[str], sep: str = ",") -> None:
    def digits(value: float) -> str:
        """Write 1.234 as 1.2340, since between tabs it may also mean 1234."""
        return _LIKE_THOUSANDS.sub(r"\g<0>0", str(value))

    text = "".join([*headings, *frame.select_dtypes("str").fillna("").to_numpy().flat])
    frame.set_axis(headings, axis=1).to_csv(
        path,
        sep=sep,
        index=False,
        na_rep="nan",
        float_format=None if sep == "," else digits,
        encoding="utf-8" if text.isascii() else "utf-8-sig",  # Excel needs the byte-order mark
        lineterminator="\n",
    )


def _write_workbook(path: Path, frame: "DataFrame", headings: list[str]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(frame) >= _SHEET_ROWS or len(headings) > _SHEET_COLUMNS:
        raise DataError("The table is larger than a worksheet. Write CSV or npz.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("data")

    def exact(value: Any) -> Any:
        """Hand openpyxl the digits, as it would round a float to 16 of them."""
        cell = WriteOnlyCell(sheet, str(value))
        cell.data_type = "s" if isinstance(value, str) or not math.isfinite(value) else "n"
        return cell

    try:
        for row in (headings, *frame.itertuples(index=False)):
            sheet.append([exact(value) for value in row])
        book.save(path)
    except Exception as error:  # where openpyxl uses lxml, a full disk is its error IO_ENOSPC
        if code := getattr(errno, str(error).removeprefix("IO_"), None):
            raise OSError(code, os.strerror(code)) from error
        raise


def _write_parquet(path: Path, frame: "DataFrame", headings: list[str]) -> None:
    frame.set_axis(headings, axis=1).to_parquet(path, write_page_checksum=True)


def _write_npz(path: Path, frame: "DataFrame", headings: list[str]) -> None:
    arrays = {name: np.array(values.tolist()) for name, values in frame.items()}
    arrays[HEADINGS] = np.column_stack([list(arrays), headings])
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:  # np.savez keeps some names for its options
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)


def _write_mat(path: Path, frame: "DataFrame", headings: list[str]) -> None:
    from scipy.io import savemat

    variables: dict[str, np.ndarray] = {}
    for name, values in frame.items():
        key = stem = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", name))[:56]
        while key in variables or key == HEADINGS:
            key = f"{stem}_{len(variables)}" if key == stem else f"{key}_"
        variables[key] = values.to_numpy()
    variables[HEADINGS] = np.column_stack([list(variables), headings]).astype(object)
    savemat(str(path), variables, appendmat=False, oned_as="column", do_compression=True)


_WRITERS: dict[str, Callable[[Path, "DataFrame", list[str]], None]] = {
    ".csv": _write_text,
    ".csv.gz": _write_text,
    ".tsv": partial(_write_text, sep="\t"),
    ".xlsx": _write_workbook,
    ".parquet": _write_parquet,
    ".npz": _write_npz,
    ".mat": _write_mat,
}
