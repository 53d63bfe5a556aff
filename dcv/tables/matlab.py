"""MATLAB's .mat files: variables, and the fields of structs."""

from pathlib import Path
from typing import Any

import numpy as np

from dcv.errors import DataError
from dcv.tables.arrays import HEADINGS, Found, find_arrays, read_arrays
from dcv.tables.headings import MissingColumnError
from dcv.tables.limits import check_mat
from dcv.tables.sheets import choose_sheet
from dcv.tables.table import Request, Table

_OBJECTS = (
    "MATLAB table, string and datetime objects cannot be read. Export a table with "
    "writetable(T, 'data.csv'), or convert with table2struct(T, 'ToScalar', true) and cellstr."
)


def read_mat(path: Path, request: Request) -> Table:
    from scipy.io.matlab import MatlabOpaque, matfile_version

    version, _ = matfile_version(str(path))
    if version == 2:
        raise DataError(f"{path} is a version 7.3 MAT-file. Save it again with save(..., '-v7').")
    if version == 1:
        check_mat(path)
    groups = _groups(path, as_in_matlab=False)
    sources = {title: f"{path}, struct {title!r}" if title else str(path) for title in groups}
    headings = {key.item(): heading.item() for key, heading in groups[""].get(HEADINGS, ())}

    def find(title: str) -> dict[str, Found]:
        return find_arrays(list(groups[title]), headings, request, sources[title])

    try:
        title, found = choose_sheet(list(groups), find, request.sheet, path, "struct")
    except MissingColumnError as failure:
        if any(isinstance(value, MatlabOpaque) for value in groups[""].values()):
            raise DataError(f"{failure} {_OBJECTS}") from None
        raise
    arrays = {key: groups[title][key] for it in found.values() for key in it.keys}
    for key, values in arrays.items():
        if isinstance(values, MatlabOpaque):
            raise DataError(f"{sources[title]}, column {key!r}: {_OBJECTS}")
        if not isinstance(values, np.ndarray):
            raise DataError(f"{sources[title]}, column {key!r} is sparse. Save it with full().")
    # SciPy shows a logical as uint8, and with MATLAB's types it drops imaginary parts.
    if doubtful := [key for key, values in arrays.items() if values.dtype == np.uint8]:
        typed = _groups(path, as_in_matlab=True)[title]
        arrays |= {key: typed[key] for key in doubtful}
    return read_arrays(arrays.__getitem__, found, request, sources[title])


def _groups(path: Path, *, as_in_matlab: bool) -> dict[str, dict[str, Any]]:
    """Return the variables of a MAT-file under "", and the fields of each struct under its name."""
    from scipy.io import loadmat

    groups: dict[str, dict[str, Any]] = {"": {}}
    for name, value in loadmat(str(path), mat_dtype=as_in_matlab).items():
        if getattr(value, "dtype", None) == "O" and value.size and _alike_structs(value.ravel()):
            value = np.concatenate([cell.ravel() for cell in value.ravel()])
        if type(value) is np.ndarray and value.dtype.names:
            groups[name] = {
                field: value[field].item() if value.size == 1 else value[field]
                for field in value.dtype.names
            }
        elif not name.startswith("__"):
            groups[""][name] = value
    return groups


def _alike_structs(cells: np.ndarray) -> bool:
    """Tell whether a cell array says what a struct array would."""
    return all(type(c) is np.ndarray and c.dtype.names and c.dtype == cells[0].dtype for c in cells)
