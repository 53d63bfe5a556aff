"""Tables of named arrays, in a dict, an npz file or a MAT-file."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcv.errors import DataError
from dcv.tables.cells import read_cells
from dcv.tables.headings import HEADINGS, MissingColumnError, find_columns, unit_of
from dcv.tables.limits import check_zip
from dcv.tables.matrices import stack_runs
from dcv.tables.table import Column, Request, Table

_ENTRY = re.compile(r"(.+)\[(\d+)\]")


class Found(NamedTuple):
    """Where a name is: in one array or in one for each run, and in all entries or in one."""

    keys: list[str]
    unit: str
    entry: int | None = None


def read_npz(path: Path, request: Request) -> Table:
    check_zip(path)
    with np.load(path, allow_pickle=False) as arrays:
        found = find_arrays(arrays, request, str(path))
        return read_arrays(arrays, found, request, str(path))


def read_mapping(table: Mapping[Any, Any], request: Request, source: str) -> Table:
    arrays = {str(key): values for key, values in table.items()}
    return read_arrays(arrays, find_arrays(arrays, request, source), request, source)


def find_arrays(arrays: Mapping[str, Any], request: Request, source: str) -> dict[str, Found]:
    """Find each name. Failing that, `X[0]` is an entry of `X`, and `X` the runs `X1`, `X2`, ..."""
    names = [name for name in request.columns if isinstance(name, str)]
    if names != request.columns:
        raise DataError(f"{source} has no positions. Name an array, or an entry as in 'X[0]'.")
    headings = {key.item(): heading.item() for key, heading in arrays.get(HEADINGS, ())}
    keys = [key for key in arrays if key != HEADINGS]
    texts = [headings.get(key, key) for key in keys]
    try:
        columns = find_columns(texts, names, source)
        return {n: Found([keys[columns[n]]], unit_of(texts[columns[n]], n)) for n in names}
    except MissingColumnError as failure:
        found, missing = {}, failure.args[1]
        for name in names:
            entry = _ENTRY.fullmatch(name) if name in missing else None
            stem, index = (entry[1], int(entry[2])) if entry else (name, None)
            try:
                at = find_columns(texts, [stem], source)[stem]
                found[name] = Found([keys[at]], unit_of(texts[at], stem), index)
            except MissingColumnError:
                found[name] = Found(_numbered(keys, stem), "", index)
        # `X1`, `X2` are runs only if every name has as many. Otherwise `X` is simply missing.
        numbered = any(name in missing and it.entry is None for name, it in found.items())
        counts = {len(it.keys) for it in found.values()}
        if 0 in counts or (numbered and (len(counts) > 1 or counts == {1})):
            raise failure from None
        return found


def read_arrays(
    arrays: Mapping[str, Any], found: Mapping[str, Found], request: Request, source: str
) -> Table:
    """Return the table in the arrays found. A matrix `X` gives the columns `X[0]`, `X[1]`, ..."""
    chosen = {
        name: _array([arrays[key] for key in keys] if keys[1:] else arrays[keys[0]], len(keys) > 1)
        for name, (keys, _, _) in found.items()
    }
    matrices, origin, notes = stack_runs(chosen, request, source)
    for keys in dict.fromkeys(tuple(it.keys) for it in found.values() if len(it.keys) > 1):
        notes.append(f"In {source}, {keys[0]} to {keys[-1]} are read as runs of one variable.")

    cells, units = {}, {}
    entries: dict[Column, list[Column]] = {}
    for name, matrix in matrices.items():
        place, entry, width = f"{source}, column {name!r}", found[name].entry, matrix.shape[1]
        if entry is not None and entry >= width:
            raise DataError(f"{place}: the matrix has only the entries [0] to [{width - 1}].")
        if entry is None and width > 1:
            if name in (*request.labels, *request.times):
                raise DataError(f"{place} has {width} entries. Name one, as in '{name}[0]'.")
            entries[name] = [f"{name}[{at}]" for at in range(width)]
        for at, column in enumerate(entries.get(name, [name]), entry or 0):
            cells[column], units[column] = _cells(matrix[:, at]), found[name].unit
    numbers = [column for name in request.numbers for column in entries.get(name, [name])]
    table = read_cells(cells, units, origin, replace(request, numbers=numbers))
    return replace(table, notes=notes + table.notes, entries=entries)


def _numbered(keys: Sequence[str], stem: str) -> list[str]:
    """Return the keys `stem1`, `stem2`, ... or `stem_1`, `stem_2`, ... in order of their number."""
    matches = filter(None, (re.fullmatch(rf"{re.escape(stem)}_?(\d+)", key) for key in keys))
    return [match[0] for match in sorted(matches, key=lambda match: int(match[1]))]


def _array(values: Any, runs: bool) -> np.ndarray:
    """Return values as an array, in which each of a list of runs is one object."""
    with suppress(ValueError):  # runs of unequal length
        if not runs and not (isinstance(values, list | tuple) and np.ndim(values) > 2):
            return np.asarray(values)
    return np.fromiter(values, object)


def _cells(vector: np.ndarray) -> pd.Series:
    """Return a vector with the scalars unwrapped that MATLAB's cells and structs hold as arrays."""
    if vector.dtype != object:
        return pd.Series(vector.astype(vector.dtype.newbyteorder("=")))
    cells = [(c.item() if c.size else None) if isinstance(c, np.ndarray) else c for c in vector]
    return pd.Series(cells, dtype=object)
