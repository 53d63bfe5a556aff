"""Reading a table, whatever its format."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from dcv.errors import DataError
from dcv.tables.limits import check_bytes
from dcv.tables.table import Request, Table
from dcv.tables.text import read_text
from dcv.tables.vectors import read_mat, read_npz
from dcv.tables.workbook import read_workbook

_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), read_text),
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
    ".npz": read_npz,
    ".mat": read_mat,
}


def read_table(
    path: str | os.PathLike[str],
    numbers: Sequence[str],
    labels: Sequence[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Return the named columns of a CSV, TSV, xlsx, npz or .mat file.

    `numbers` are read as finite floats and `labels` as text; other columns may hold anything.
    `sheet` (a worksheet or a MATLAB struct), `encoding` and `decimal` ("." or ",") are needed only
    where the file leaves them open.

    Raises:
        DataError: if the file is unreadable, too large or ambiguous, or lacks a column or a value.
    """
    file = Path(path).expanduser()
    if isinstance(numbers, str) or isinstance(labels, str) or not (numbers or labels):
        raise DataError(f"Name the columns to read from {file} in a list, such as ['T', 'F'].")
    if decimal not in (None, ".", ","):
        raise DataError(f"{file}: decimal={decimal!r} is not a decimal mark. Give '.' or ','.")
    suffix = file.suffix.lower()
    if suffix not in _READERS:
        raise DataError(f"{file} is of an unknown format. Save it as {', '.join(_READERS)}.")
    try:
        if not file.is_file():
            raise DataError(f"There is no file {file.absolute()}.")
        if not (size := file.stat().st_size):
            raise DataError(f"{file} is empty.")
        check_bytes(size, file)
        with warnings.catch_warnings(action="ignore"):  # about styles and variables not asked for
            return _READERS[suffix](file, Request(numbers, labels, sheet, encoding, decimal))
    except DataError:
        raise
    except PermissionError as error:
        raise DataError(f"{file} cannot be opened: {error.strerror}.") from error
    except Exception as error:  # the parsers raise errors of every type on a damaged file
        raise DataError(
            f"{file} cannot be read as {suffix} ({error}). If it is damaged, has a password or is "
            "of another format, save it again."
        ) from error
