"""Tables of named arrays, in a dict, an npz file or a MAT-file."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

import numpy as np

from dcv.errors import DataError
from dcv.tables.cells import read_cells
from dcv.tables.headings import MissingColumnError, find_columns, unit_of
from dcv.tables.limits import check_rows, check_zip
from dcv.tables.matrices import stack_runs
from dcv.tables.table import Cells, Request, Table

HEADINGS = "dcv_headings"  # an optional (n, 2) array of text: a variable, and its name and unit

_ENTRY = re.compile(r"(.+)\[(\d+)\]")


class Found(NamedTuple):
    """Where a name is: in one array or in one for each run, and in all entries or in one."""

    keys: list[str]
    unit: str
    entry: int | None = None


def read_npz(path: Path, request: Request) -> Table:
    check_zip(path)
    with ZipFile(path) as archive:

        def load(key: str) -> np.ndarray:
            with archive.open(f"{key}.npy") as file:
                try:
                    return np.lib.format.read_array(file, allow_pickle=False)
                except ValueError as error:
                    raise DataError(
                        f"{path}, column {key!r} cannot be read ({error}). Save it as a plain "
                        "array, with .astype(float) or .astype(str): pickles are never loaded."
                    ) from error

        keys = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        headings = dict(load(HEADINGS).tolist()) if HEADINGS in keys else {}
        found = find_arrays(keys, headings, request, str(path))
        return read_arrays(load, found, request, str(path))


def read_mapping(table: Mapping[Any, Any], request: Request, source: str) -> Table:
    keys = {str(key): key for key in table}

    def load(key: str) -> np.ndarray:
        values = table[keys[key]]
        with suppress(ValueError):  # runs of unequal length
            array = np.asarray(values)
            if array.ndim < 3 or not isinstance(values, list | tuple):
                return array.astype(int) if array.dtype == bool else array
        return np.fromiter(values, object)

    return read_arrays(load, find_arrays(list(keys), {}, request, source), request, source)


def find_arrays(
    keys: Sequence[str], headings: Mapping[str, str], request: Request, source: str
) -> dict[str, Found]:
    """Find each name. Failing that, `X[0]` is an entry of `X`, and `X` the runs `X1`, `X2`, ..."""
    keys = [key for key in keys if key != HEADINGS]
    texts = [headings.get(key, key) for key in keys]
    try:
        columns = find_columns(texts, request.names, source)
        return {name: Found([keys[at]], unit_of(texts[at], name)) for name, at in columns.items()}
    except MissingColumnError as failure:
        found, missing = {}, failure.args[1]
        for name in request.names:
            entry = _ENTRY.fullmatch(name) if name in missing else None
            stem, index = (entry[1], int(entry[2])) if entry else (name, None)
            try:
                at = find_columns(texts, [stem], source)[stem]
                found[name] = Found([keys[at]], unit_of(texts[at], stem), index)
            except MissingColumnError:
                found[name] = Found(_numbered(keys, stem), "", index)
        lone = any(name in missing and it.entry is None for name, it in found.items())
        counts = {len(it.keys) for it in found.values()}
        if 0 in counts or (lone and (len(counts) > 1 or counts == {1})):
            raise failure from None
        return found


def read_arrays(
    load: Callable[[str], np.ndarray], found: Mapping[str, Found], request: Request, source: str
) -> Table:
    """Return the table in the arrays found. A matrix `X` gives the columns `X[0]`, `X[1]`, ..."""
    arrays = {}
    for name, it in found.items():
        runs = [load(key) for key in it.keys]
        arrays[name] = runs[0] if len(runs) == 1 else np.fromiter(runs, object)
    matrices, origin, notes = stack_runs(arrays, request, source)
    check_rows(len(origin.rows), source)
    for keys in dict.fromkeys(tuple(it.keys) for it in found.values() if len(it.keys) > 1):
        notes.append(f"In {source}, {keys[0]} to {keys[-1]} are read as runs of one variable.")

    cells, units, entries = {}, {}, {}
    for name, matrix in matrices.items():
        place, entry, width = f"{source}, column {name!r}", found[name].entry, matrix.shape[1]
        if entry is not None and entry >= width:
            raise DataError(f"{place}: the matrix has only the entries [0] to [{width - 1}].")
        if entry is None and width > 1:
            if name in (*request.labels, *request.times):
                raise DataError(f"{place} has {width} entries. Name one, as in '{name}[0]'.")
            entries[name] = [f"{name}[{at}]" for at in range(width)]
        for at, column in enumerate(entries.get(name, [name]), entry or 0):
            cells[column], units[column] = _cells(matrix[:, at], place), found[name].unit
    numbers = [column for name in request.numbers for column in entries.get(name, [name])]
    table = read_cells(cells, units, origin, replace(request, numbers=numbers), point_usual=True)
    return replace(table, notes=notes + table.notes, entries=entries)


def _numbered(keys: Sequence[str], stem: str) -> list[str]:
    """Return the keys `stem1`, `stem2`, ... or `stem_1`, `stem_2`, ... in order of their number."""
    matches = filter(None, (re.fullmatch(rf"{re.escape(stem)}_?(\d+)", key) for key in keys))
    return [match[0] for match in sorted(matches, key=lambda match: int(match[1]))]


def _cells(vector: np.ndarray, place: str) -> Cells:
    match vector.dtype.kind:
        case "f" | "i" | "u" | "m" | "M":
            return vector
        case "b" | "U":
            return vector.tolist()
        case "S":
            return np.char.decode(vector, "utf-8", "surrogateescape").tolist()
        case "O":
            return [_scalar(cell, place, row) for row, cell in enumerate(vector, 1)]
    raise DataError(f"{place} is of type {vector.dtype}. Save real numbers or text.")


def _scalar(cell: Any, place: str, row: int) -> Any:
    """Return what one cell of a MATLAB cell array or struct array holds."""
    if not isinstance(cell, np.ndarray):
        return cell
    if cell.size > 1 or cell.dtype.kind not in "fiuU":
        raise DataError(f"{place}, row {row} is neither one real number nor text. Save a vector.")
    return cell.item() if cell.size else None
