"""MATLAB's .mat files: variables, and the fields of structs."""

from pathlib import Path
from typing import Any

import numpy as np

from dcv.errors import DataError
from dcv.tables.arrays import Found, find_arrays, read_arrays
from dcv.tables.headings import MissingColumnError, choose_sheet
from dcv.tables.limits import check_mat
from dcv.tables.table import Request, Table

_OBJECTS = (
    "Sparse matrices and MATLAB table, string and datetime objects cannot be read. Export a table "
    "with writetable(T, 'data.csv'), or convert with full, table2struct and cellstr."
)


def read_mat(path: Path, request: Request) -> Table:
    from scipy.io.matlab import loadmat, matfile_version

    version, _ = matfile_version(str(path))
    if version == 2:
        raise DataError(f"{path} is a version 7.3 MAT-file. Save it again with save(..., '-v7').")
    if version == 1:
        check_mat(path)
    groups = _groups(loadmat(str(path)))
    plain = {t: {k: v for k, v in g.items() if type(v) is np.ndarray} for t, g in groups.items()}
    sources = {title: f"{path}, struct {title!r}" if title else str(path) for title in groups}

    def find(title: str) -> dict[str, Found]:
        return find_arrays(plain[title], request, sources[title])

    try:
        title, found = choose_sheet(list(groups), find, request.sheet, str(path))
    except MissingColumnError as failure:
        if any(len(plain[title]) < len(groups[title]) for title in groups):
            raise DataError(f"{failure} {_OBJECTS}") from None
        raise
    return read_arrays(plain[title], found, request, sources[title])


def _groups(variables: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the variables of a MAT-file under "", and the fields of each struct under its name."""
    groups: dict[str, dict[str, Any]] = {"": {}}
    for name, value in variables.items():
        cells: Any = value.ravel() if type(value) is np.ndarray and value.dtype == object else []
        if len(cells) and all(_is_struct(c) and c.dtype == cells[0].dtype for c in cells):
            value = np.concatenate([cell.ravel() for cell in cells])
        if _is_struct(value):
            groups[name] = {
                field: value[field].item() if value.size == 1 else value[field]
                for field in value.dtype.names
            }
        elif not name.startswith("__"):
            groups[""][name] = value
    return groups


def _is_struct(value: Any) -> bool:
    return type(value) is np.ndarray and bool(value.dtype.names)
