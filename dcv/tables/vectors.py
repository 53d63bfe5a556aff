"""Files with one array for each column: NumPy's npz and MATLAB's .mat."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from dcv.errors import DataError
from dcv.tables.cells import read_labels, read_numbers
from dcv.tables.headings import MissingColumnError, find_columns, unit_of
from dcv.tables.limits import check_mat, check_rows, check_zip
from dcv.tables.sheets import choose_sheet
from dcv.tables.table import Origin, Request, Table

HEADINGS = "dcv_headings"  # an optional (n, 2) array of text: a variable, and its name and unit

_MATLAB_OBJECTS = (
    "MATLAB table, string and datetime objects cannot be read. Export a table with "
    "writetable(T, 'data.csv'), or convert with table2struct(T, 'ToScalar', true) and cellstr."
)

_Found = dict[str, tuple[str, str]]  # the variable and the unit of each name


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
        found = _find(keys, headings, request, str(path))
        return _table({key: load(key) for key, _ in found.values()}, found, request, str(path))


def read_mat(path: Path, request: Request) -> Table:
    from scipy.io.matlab import MatlabOpaque, matfile_version

    version, _ = matfile_version(str(path))
    if version == 2:
        raise DataError(f"{path} is a version 7.3 MAT-file. Save it again with save(..., '-v7').")
    if version == 1:
        check_mat(path)
    groups = _mat_groups(path, as_in_matlab=False)
    sources = {title: f"{path}, struct {title!r}" if title else str(path) for title in groups}
    headings = {_scalar(key): _scalar(heading) for key, heading in groups[""].get(HEADINGS, ())}

    def find(title: str) -> _Found:
        return _find(list(groups[title]), headings, request, sources[title])

    try:
        title, found = choose_sheet(list(groups), find, request.sheet, path, "struct")
    except MissingColumnError as failure:
        if any(isinstance(value, MatlabOpaque) for value in groups[""].values()):
            raise DataError(f"{failure} {_MATLAB_OBJECTS}") from None
        raise
    arrays = {key: groups[title][key] for key, _ in found.values()}
    for key, values in arrays.items():
        if isinstance(values, MatlabOpaque):
            raise DataError(f"{sources[title]}, column {key!r}: {_MATLAB_OBJECTS}")
    # SciPy shows a logical as uint8, and with MATLAB's types it drops imaginary parts.
    if doubtful := [key for key, values in arrays.items() if values.dtype == np.uint8]:
        typed = _mat_groups(path, as_in_matlab=True)[title]
        arrays |= {key: typed[key] for key in doubtful}
    return _table(arrays, found, request, sources[title])


def _mat_groups(path: Path, *, as_in_matlab: bool) -> dict[str, dict[str, Any]]:
    """Return the variables of a MAT-file under "", and the fields of each struct under its name."""
    from scipy.io import loadmat

    contents = loadmat(str(path), mat_dtype=as_in_matlab)
    groups: dict[str, dict[str, Any]] = {"": {}}
    for name, value in contents.items():
        if type(value) is np.ndarray and value.dtype.names:
            groups[name] = {
                field: value[field].item() if value.size == 1 else value[field]
                for field in value.dtype.names
            }
        elif not name.startswith("__"):
            groups[""][name] = value
    return groups


def _find(keys: list[str], headings: Mapping[str, str], request: Request, source: str) -> _Found:
    keys = [key for key in keys if key != HEADINGS]
    texts = [headings.get(key, key) for key in keys]
    columns = find_columns(texts, request.names, source)
    return {name: (keys[at], unit_of(texts[at], name)) for name, at in columns.items()}


def _table(arrays: Mapping[str, Any], found: _Found, request: Request, source: str) -> Table:
    cells = {n: _cells(arrays[key], f"{source}, column {n!r}") for n, (key, _) in found.items()}
    shortest, *_, longest = sorted(2 * list(cells), key=lambda name: len(cells[name]))
    if len(cells[shortest]) < len(cells[longest]):
        raise DataError(
            f"{source}: column {shortest!r} has {len(cells[shortest])} rows, but {longest!r} has "
            f"{len(cells[longest])}. Save arrays of equal length."
        )
    origin = Origin(source, range(1, len(cells[longest]) + 1))
    numeric = {name: cells[name] for name in request.numbers}
    numbers, mark = read_numbers(numeric, origin, request.decimal, point_usual=True)
    labels = {name: read_labels(cells[name], name, origin, mark) for name in request.labels}
    return Table(numbers, labels, {name: unit for name, (_, unit) in found.items()}, origin)


def _cells(values: Any, place: str) -> list[Any]:
    """Return the elements of a row or column vector as Python values."""
    if not isinstance(values, np.ndarray):
        raise DataError(f"{place} is sparse or unreadable. Save it again with full().")
    if values.size == 0 or values.size != max(values.shape, default=0):
        raise DataError(f"{place} has shape {values.shape}. Save one vector for each column.")
    check_rows(values.size, place)
    vector = values.ravel()
    match vector.dtype.kind:
        case "f":
            return vector.astype(np.float64).tolist()
        case "i" | "u" | "b" | "U":
            return vector.tolist()
        case "S":
            return np.char.decode(vector, "utf-8").tolist()
        case "O":
            return [_scalar(cell, f"{place}, row {row}") for row, cell in enumerate(vector, 1)]
    raise DataError(f"{place} is of type {vector.dtype}. Save real numbers or text.")


def _scalar(cell: Any, place: str = HEADINGS) -> Any:
    """Return what one cell of a MATLAB cell array or struct array holds."""
    if not isinstance(cell, np.ndarray) or cell.size > 1 or cell.dtype.kind not in "fiuU":
        raise DataError(f"{place} is neither one real number nor text. Save a plain vector.")
    return cell.item() if cell.size else None
