"""Numbers and labels from the cells of a column."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import takewhile
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.errors import DataError
from dcv.tables.table import Origin

UNCOMPUTED = object()  # a spreadsheet formula with no stored value

_OTHER = {".": ",", ",": "."}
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


def read_numbers(
    columns: Mapping[str, Sequence[Any]], origin: Origin, decimal: str | None, *, point_usual: bool
) -> tuple[dict[str, Array], str]:
    """Return the columns as numbers, and the one decimal mark under which they all are.

    `point_usual` says that the format takes 1.234 for a fraction unless a comma suggests otherwise.
    """
    if decimal is None and point_usual and not any("," in _joined(c) for c in columns.values()):
        decimal = "."
    readings = {
        mark: {name: _leading_numbers(cells, mark) for name, cells in columns.items()}
        for mark in decimal or _OTHER
    }
    valid = [
        m for m, read in readings.items() if all(len(read[n]) == len(columns[n]) for n in read)
    ]
    if not valid:
        mark = max(readings, key=lambda m: sorted(map(len, readings[m].values())))
        row, name = min((len(values), name) for name, values in readings[mark].items())
        raise DataError(f"{origin.where(row, name)}: {_fault(columns[name][row], mark)}")
    for name, cells in columns.items():
        first, second = readings[valid[0]][name], readings[valid[-1]][name]
        if (differs := first != second).any():
            row = int(differs.argmax())
            raise DataError(
                f"{origin.where(row, name)}: {cells[row]!r} is {first[row]:g} with decimal='.' and "
                f"{second[row]:g} with decimal=','. Nothing in the columns settles it: give one."
            )
    return readings[valid[0]], valid[0]


def read_labels(cells: Sequence[Any], name: str, origin: Origin, decimal: str) -> list[str]:
    """Return a column as text, in which a whole number has one spelling however it was stored."""
    known: dict[tuple[type, Any], str] = {}
    labels = []
    for row, cell in enumerate(cells):
        key = (type(cell), cell)  # True equals 1, but is another label
        if key not in known:
            known[key] = _label(cell, decimal)
            if not known[key]:
                raise DataError(f"{origin.where(row, name)}: {_fault(cell, decimal)}")
        labels.append(known[key])
    return labels


def _joined(cells: Sequence[Any]) -> str:
    try:
        return "".join(cells)
    except TypeError:
        return "".join(cell for cell in cells if isinstance(cell, str))


def _leading_numbers(cells: Sequence[Any], mark: str) -> Array:
    """Return the values of the cells before the first that is not a finite number."""
    with suppress(TypeError, ValueError):  # the quick way, for a column of plain numerals
        text = "".join(cells)
        if _OTHER[mark] not in text and "_" not in text:
            numerals = cells if mark == "." else (cell.replace(",", ".") for cell in cells)
            values = np.fromiter(map(float, numerals), np.float64)
            if np.isfinite(values).all():
                return values
    return np.fromiter(takewhile(math.isfinite, (_number(c, mark) for c in cells)), np.float64)


def _number(cell: Any, mark: str) -> float:
    """Return the value of a cell, or NaN if it has none with this decimal mark."""
    if isinstance(cell, str):
        cell = cell.strip().replace("\u2212", "-")
        if grouped := _GROUPED[mark].fullmatch(cell):
            cell = cell.replace(grouped["gap"], "")
        if _OTHER[mark] in cell or "_" in cell:
            return math.nan
        cell = _FORTRAN_EXPONENT.sub("e", cell.replace(",", "."))
    elif type(cell) not in (int, float):
        return math.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return math.nan


def _label(cell: Any, mark: str) -> str:
    """Return the text of a cell, or "" if it has none. Ids such as 007 and 1.10 keep their form."""
    if cell is UNCOMPUTED:
        return ""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell) if math.isfinite(cell) else ""
    text = unicodedata.normalize("NFC", as_text(cell))
    if fraction := _FRACTION[mark].fullmatch(text):
        text = text.replace(",", ".")
        if (value := Decimal(text)) == value.to_integral_value():
            return f"{value.to_integral_value():zf}"
        return repr(float(text)) if fraction[2] else text
    return "" if _SPREADSHEET_ERROR.fullmatch(text) else text


def _fault(cell: Any, mark: str) -> str:
    if is_blank(cell):
        return "the cell is empty. Fill it in, or delete the row."
    if cell is UNCOMPUTED:
        return "the formula has no stored value. Recalculate and save the file in a spreadsheet."
    if is_number(cell):
        return (
            f"{cell!r} is not a number if the decimal mark is {mark!r}. Use one mark throughout, "
            f"or give decimal={_OTHER[mark]!r}."
        )
    if isinstance(cell, str | float):
        return f"{cell!r:.80} is not a finite number. Correct it, or delete the row."
    return f"{cell!s:.80} is of type {type(cell).__name__}, not a number. Store a plain number."
