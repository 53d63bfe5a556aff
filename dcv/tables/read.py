"""Reading a table, whatever its format."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from dcv.errors import DataError
from dcv.tables.limits import check_bytes
from dcv.tables.table import Column, Request, Table

if TYPE_CHECKING:
    import pandas as pd

Tabular: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]"

_TEXT = [f"{text}{gz}" for gz in ("", ".gz") for text in (".csv", ".tsv", ".txt", ".dat")]


def read_table(
    table: Tabular, numbers: Sequence[Column], labels: Sequence[Column] = (), **options: Any
) -> Table:
    """Return some columns of a file, a DataFrame or a dict of arrays. Others may hold anything.

    `numbers` are read as finite floats and `labels` as text. The `options` are those of `Request`.

    Raises:
        DataError: if the table is unreadable, too large or ambiguous, or lacks a column or a value.
    """
    from dcv.tables import arrays, frames, matlab, text, workbook  # these import pandas

    request = Request(numbers, labels, **options)
    if not isinstance(table, str | os.PathLike):
        read = arrays.read_mapping if isinstance(table, Mapping) else frames.read_frame
        try:
            return read(table, request, type(table).__name__)
        except UnicodeError as error:
            raise DataError(f"The table holds bytes that are not UTF-8 text: {error}.") from None
    readers = {
        **dict.fromkeys(_TEXT, text.read_text),
        **dict.fromkeys((".xlsx", ".xlsm"), workbook.read_workbook),
        **dict.fromkeys((".parquet", ".pq"), frames.read_parquet),
        ".npz": arrays.read_npz,
        ".mat": matlab.read_mat,
    }
    file = Path(table).expanduser()
    if (suffix := suffix_of(file)) not in readers:
        raise DataError(f"{file} is of an unknown format. Save it as {', '.join(readers)}.")
    try:
        if not file.is_file():
            raise DataError(f"There is no file {file.absolute()}.")
        if not (size := file.stat().st_size):
            raise DataError(f"{file} is empty.")
        check_bytes(size, file)
        with warnings.catch_warnings(action="ignore"):  # about styles and variables not asked for
            return readers[suffix](file, request)
    except DataError:
        raise
    except PermissionError as error:
        raise DataError(f"{file} cannot be opened: {error.strerror}.") from error
    except Exception as error:  # the parsers raise errors of every type on a damaged file
        raise DataError(
            f"{file} cannot be read as {suffix} ({error}). If it is damaged, has a password, holds "
            "Python objects or is of another format, save it again as plain numbers and text."
        ) from error


def suffix_of(file: Path) -> str:
    """Return the end of a file's name that tells its format, such as `.csv` or `.csv.gz`."""
    packed = file.suffix.lower() == ".gz"
    return ("".join(file.suffixes[-2:]) if packed else file.suffix).lower()
