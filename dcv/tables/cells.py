"""Numbers and labels from the cells of a column."""

import math
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from dcv.arrays import Array, Mask
from dcv.errors import DataError
from dcv.tables.encodings import check_labels
from dcv.tables.headings import plain_text
from dcv.tables.table import Cells, Origin, Request, Table

UNCOMPUTED = object()  # a spreadsheet formula with no stored value

_SAMPLE = 200  # cells that show what kind a column is
_BLOCK = 16
_LISTED = 5  # skipped cells of a column that a note names
_OTHER = {".": ",", ",": "."}
_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")  # typographic and full-width
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}(?P<gap>[{other}'\u2019\s])\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?"
    )
    for mark, other in _OTHER.items()
}
_FRACTION = {mark: re.compile(rf"-?(0|[1-9]\d*)[{mark}]\d+([eE][-+]\d\d)?") for mark in _OTHER}
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[-+]\d)")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def as_text(cell: Any) -> str:
    return "" if cell is None else str(cell).replace("\0", "").strip()


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_number(cell: Any) -> bool:
    return any(math.isfinite(_number(cell, mark)) for mark in _OTHER)


def holds_stamps(cells: Cells) -> bool:
    """Tell a column of dates or clock times from one of numbers. Either may have bad cells."""
    figures = [cell for cell in _sample(cells) if re.search(r"\d", as_text(cell))]
    return 2 * sum(map(is_number, figures)) < len(figures)


def read_cells(
    columns: Mapping[str, Cells],
    units: dict[str, str],
    origin: Origin,
    request: Request,
    *,
    point_usual: bool,
) -> Table:
    """Return the columns as numbers, labels and stamps.

    `point_usual` says that the format takes 1.234 for a fraction unless a comma suggests otherwise.
    """
    times = {name: columns[name] for name in request.times}
    stamps = times if len(times) > 1 or any(map(holds_stamps, times.values())) else {}
    numeric = {name: columns[name] for name in (*request.numbers, *(() if stamps else times))}
    marks = request.decimal or ".,"
    if marks == ".," and point_usual and not any(map(_has_comma, numeric.values())):
        marks = "."
    numbers, mark = _read_numbers(numeric, marks, origin)
    labels = {name: _read_labels(columns[name], mark, name, origin) for name in request.labels}

    bad = [(np.isnan(values), name) for name, values in numbers.items()]
    bad += [(~np.array(texts, dtype=object).astype(bool), name) for name, texts in labels.items()]
    notes = []
    for rows, name in sorted(bad, key=lambda pair: pair[0].argmax()):
        for row in np.flatnonzero(rows).tolist():
            cell = columns[name][row]
            if not request.skip_bad or cell is UNCOMPUTED or is_number(cell):
                raise DataError(f"{origin.where(row, name)}: {_fault(cell, mark)}")
        notes += skipped(rows, columns[name], name, origin)
    return Table(numbers, labels, stamps, units, origin, notes)


def skipped(bad: Mask, cells: Cells, name: str, origin: Origin) -> list[str]:
    """Return a note that counts the bad cells of a column, or none if it has none."""
    rows = np.flatnonzero(bad).tolist()
    listed = [f"{as_text(cells[row])!r:.40} in {origin.row(row)}" for row in rows[:_LISTED]]
    note = (
        f"Skipped {len(rows)} bad cell(s) of column {name!r} in {origin.source}, each with its "
        f"row: {', '.join(listed)}{' and others' if len(rows) > _LISTED else ''}."
    )
    return [note] if rows else []


def _read_numbers(
    columns: Mapping[str, Cells], marks: str, origin: Origin
) -> tuple[dict[str, Array], str]:
    """Return the columns under the decimal mark that reads most of their cells, and that mark."""
    for cells in ({name: _sample(column) for name, column in columns.items()}, columns):
        readings = {m: {name: _numbers(cells[name], m) for name in cells} for m in marks}
        unread = {m: sum(np.isnan(v).sum() for v in readings[m].values()) for m in marks}
        marks = "".join(m for m in marks if unread[m] == min(unread.values()))
    for name, column in columns.items():
        first, second = readings[marks[0]][name], readings[marks[-1]][name]
        if (differs := (first < second) | (first > second)).any():
            row = int(differs.argmax())
            raise DataError(
                f"{origin.where(row, name)}: {column[row]!r} is {first[row]:g} with decimal='.' "
                f"and {second[row]:g} with decimal=','. Nothing else settles it: give one."
            )
    return readings[marks[0]], marks[0]


def _read_labels(cells: Cells, mark: str, name: str, origin: Origin) -> list[str]:
    """Return a column as text, in which a whole number has one spelling however it was stored."""
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells
    spell = lru_cache(maxsize=None, typed=True)(_label)  # True equals 1, but is another label
    try:
        labels = [spell(cell, mark) for cell in values]
    except TypeError:
        raise DataError(f"{origin.source}, column {name!r} holds lists, not labels.") from None
    check_labels(labels, name, origin)
    return labels


def _sample(cells: Cells) -> Cells:
    return cells[:: 1 + len(cells) // _SAMPLE]


def _has_comma(cells: Cells) -> bool:
    return not _is_numeric(cells) and "," in "".join([c for c in cells if isinstance(c, str)])


def _is_numeric(cells: Cells) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu"


def _numbers(cells: Cells, mark: str) -> Array:
    """Return the value of each cell, or NaN where that is not a finite number."""
    values = np.array(cells if _is_numeric(cells) else _floats(cells, mark), float)
    return np.where(np.isfinite(values), values, np.nan)


def _floats(cells: Cells, mark: str) -> list[float]:
    with suppress(TypeError, ValueError):  # the quick way, for plain numerals
        text = "".join(cells)
        if _OTHER[mark] not in text and "_" not in text:
            return list(map(float, cells if mark == "." else (c.replace(",", ".") for c in cells)))
    if len(cells) > _BLOCK:  # so that a bad cell slows only its neighbours
        blocks = (cells[at : at + _BLOCK] for at in range(0, len(cells), _BLOCK))
        return [value for block in blocks for value in _floats(block, mark)]
    return [_number(cell, mark) for cell in cells]


def _number(cell: Any, mark: str) -> float:
    """Return the value of a cell, or NaN if it has none with this decimal mark."""
    if not isinstance(cell, str):
        with suppress(OverflowError):
            if isinstance(cell, Real | Decimal) and not isinstance(cell, bool | np.timedelta64):
                return float(cell)
        return math.nan
    cell = cell.strip().translate(_SIGNS)
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped["gap"], "")
    if _OTHER[mark] in cell or "_" in cell:
        return math.nan
    try:
        return float(_FORTRAN_EXPONENT.sub("e", cell.replace(",", ".")))
    except ValueError:
        return math.nan


def _label(cell: Any, mark: str) -> str:
    """Return the text of a cell, or "" if it has none. Ids such as 007 and 1.10 keep their form."""
    if cell is UNCOMPUTED or (not isinstance(cell, str) and str(cell) in ("None", "NaT", "<NA>")):
        return ""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if math.isfinite(cell) else ""
    text = unicodedata.normalize("NFC", as_text(plain_text(str(cell))))
    if fraction := _FRACTION[mark].fullmatch(text):
        text = text.replace(",", ".")
        if (value := Decimal(text)) == value.to_integral_value():
            return f"{value.to_integral_value():zf}"
        return repr(float(text)) if fraction[2] else text
    return "" if _SPREADSHEET_ERROR.fullmatch(text) else text


def _fault(cell: Any, mark: str) -> str:
    if is_blank(cell):
        return "the cell is empty. Fill it in, or give skip_bad=True to skip such rows."
    if cell is UNCOMPUTED:
        return "the formula has no stored value. Recalculate and save the file in a spreadsheet."
    if is_number(cell):
        return (
            f"{cell!r} is not a number if the decimal mark is {mark!r}. Use one mark throughout, "
            f"or give decimal={_OTHER[mark]!r}."
        )
    if isinstance(cell, str | float):
        return (
            f"{str(cell)!r:.80} is not a finite number. Correct it, or give skip_bad=True to skip "
            "such rows."
        )
    return f"{cell!s:.80} is of type {type(cell).__name__}, not a number. Store a plain number."
