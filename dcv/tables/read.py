"""Reading a table, whatever its format."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from dcv.errors import DataError
from dcv.tables.arrays import read_mapping, read_npz
from dcv.tables.frames import read_frame, read_parquet
from dcv.tables.limits import check_bytes
from dcv.tables.matlab import read_mat
from dcv.tables.table import Request, Table
from dcv.tables.text import read_text
from dcv.tables.workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

Tabular: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]"

_READERS = {
    **{f"{text}{gz}": read_text for gz in ("", ".gz") for text in (".csv", ".tsv", ".txt", ".dat")},
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    ".npz": read_npz,
    ".mat": read_mat,
}


def read_table(
    table: Tabular,
    numbers: Sequence[str],
    labels: Sequence[str] = (),
    *,
    times: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_axis: int | None = None,
    skip_bad: bool = False,
) -> Table:
    """Return the named columns of a file, a DataFrame or a dict of arrays.

    `numbers` are read as finite floats, `labels` as text, and `times` as numbers or else left as
    stamps; other columns may hold anything. The options are those of `TableCase`.

    Raises:
        DataError: if the table is unreadable, too large or ambiguous, or lacks a column or a value.
    """
    name = table_name(table)
    if isinstance(numbers, str) or isinstance(labels, str) or not (numbers or labels):
        raise DataError(f"Name the columns to read from {name} in a list, such as ['T', 'F'].")
    if decimal not in (None, ".", ","):
        raise DataError(f"{name}: decimal={decimal!r} is not a decimal mark. Give '.' or ','.")
    if time_axis not in (None, 0, 1):
        raise DataError(f"{name}: time_axis={time_axis!r} is no axis of a matrix. Give 0 or 1.")
    request = Request(numbers, labels, times, sheet, encoding, decimal, time_axis, skip_bad)
    if isinstance(table, str | os.PathLike):
        return _read_file(Path(table).expanduser(), request)
    return (read_mapping if isinstance(table, Mapping) else read_frame)(table, request, name)


def table_name(table: Tabular) -> str:
    """Return what messages and reports call a table."""
    return Path(table).name if isinstance(table, str | os.PathLike) else type(table).__name__


def suffix_of(file: Path) -> str:
    """Return the end of a file's name that tells its format, such as `.csv` or `.csv.gz`."""
    packed = file.suffix.lower() == ".gz"
    return ("".join(file.suffixes[-2:]) if packed else file.suffix).lower()


def _read_file(file: Path, request: Request) -> Table:
    if (suffix := suffix_of(file)) not in _READERS:
        raise DataError(f"{file} is of an unknown format. Save it as {', '.join(_READERS)}.")
    try:
        if not file.is_file():
            raise DataError(f"There is no file {file.absolute()}.")
        if not (size := file.stat().st_size):
            raise DataError(f"{file} is empty.")
        check_bytes(size, file)
        with warnings.catch_warnings(action="ignore"):  # about styles and variables not asked for
            return _READERS[suffix](file, request)
    except DataError:
        raise
    except PermissionError as error:
        raise DataError(f"{file} cannot be opened: {error.strerror}.") from error
    except Exception as error:  # the parsers raise errors of every type on a damaged file
        raise DataError(
            f"{file} cannot be read as {suffix} ({error}). If it is damaged, has a password or is "
            "of another format, save it again."
        ) from error
