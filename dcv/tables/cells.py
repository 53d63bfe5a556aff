"""Numbers and labels from the cells of a column."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dcv.arrays import Array, Mask
from dcv.errors import DataError
from dcv.tables.limits import check_rows
from dcv.tables.markers import is_marker
from dcv.tables.table import Column, Origin, Request, Table

SKIP_ADVICE = "give skip_bad=True to skip such rows."

_SAMPLE = 200  # cells that show whether a column of time holds dates
_LISTED = 5  # skipped cells of a column that a note names
_THOUSANDS = {".": ",' ", ",": ".' "}  # what may group digits, by decimal mark
_NUMBER = {
    mark: "[-+]?(([0-9]+|"
    + "|".join(f"[1-9][0-9]?[0-9]?([{gap}][0-9]{{3}})+" for gap in gaps)
    + f")([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+|[dD][-+][0-9]+)?"
    for mark, gaps in _THOUSANDS.items()
}
_TYPOGRAPHY = str.maketrans("\u2212\u2019\xa0\u2009\u202f", "-'   ")
_TYPOGRAPHY |= {0xFEE0 + code: code for code in b"+,-.0123456789"}  # full-width forms
_DIGITS_OF_DATE = r"(19[7-9]|20\d)\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?(\.0)?"


def as_text(cells: pd.Series) -> pd.Series:
    return cells.astype("str").fillna("").str.strip("\0").str.strip()


def is_number(text: str) -> bool:
    return any(re.fullmatch(number, text.translate(_TYPOGRAPHY)) for number in _NUMBER.values())


def read_cells(
    columns: Mapping[Column, pd.Series],
    units: dict[Column, str],
    origin: Origin,
    request: Request,
    point_usual: bool = True,
) -> Table:
    """Return the columns as numbers, labels and stamps.

    `point_usual` says that the format takes 1.234 for a fraction unless a comma suggests otherwise.
    """
    if not len(origin.rows):
        raise DataError(f"{origin.source} has no rows of data.")
    check_rows(len(origin.rows), origin.source)
    times = {name: columns[name] for name in request.times}
    dated = request.time_format or len(times) > 1 or any(map(_holds_stamps, times.values()))
    numeric = {name: columns[name] for name in (*request.numbers, *(() if dated else times))}
    numbers, mark = _read_numbers(numeric, request.decimal, point_usual, origin)
    labels = {name: _labels(columns[name], mark) for name in request.labels}

    for values in numbers.values():
        values[is_marker(values, request.markers)] = np.nan
    bad = {name: np.isnan(values) for name, values in numbers.items()}
    bad |= {
        name: (np.array(texts, object) == "") | bad.get(name, False)
        for name, texts in labels.items()
    }
    notes = []
    for name in sorted((name for name in bad if bad[name].any()), key=lambda n: bad[n].argmax()):
        if not request.skip_bad:
            row = int(bad[name].argmax())
            fault = _fault(as_text(columns[name]).iloc[row], row)
            raise DataError(f"{origin.where(row, name)}: {fault}, or {SKIP_ADVICE}")
        notes.append(skipped(bad[name], columns[name], name, origin))
    return Table(request, origin, numbers, labels, times if dated else {}, units, notes)


def skipped(bad: Mask, cells: pd.Series, name: Column, origin: Origin) -> str:
    """Return a note that counts the bad cells of a column."""
    rows = np.flatnonzero(bad)[:_LISTED]
    texts = zip(as_text(cells.iloc[rows]), rows, strict=True)
    listed = ", ".join(f"{text!r:.40} in {origin.row(row)}" for text, row in texts)
    return (
        f"Skipped {bad.sum()} bad cell(s) of column {name!r} in {origin.source}: "
        f"{listed}{' and others' if bad.sum() > _LISTED else ''}."
    )


def _holds_stamps(cells: pd.Series) -> bool:
    """Tell a column of dates or clock times from one of numbers. Either may have bad cells."""
    sample = as_text(cells.iloc[:: 1 + len(cells) // _SAMPLE])
    figures = sample[sample.str.contains(r"\d")]
    numbers = [text for text in figures if is_number(text)]
    return 2 * len(numbers) < len(figures) or all(re.fullmatch(_DIGITS_OF_DATE, n) for n in numbers)


def _read_numbers(
    columns: Mapping[Column, pd.Series], decimal: str | None, point_usual: bool, origin: Origin
) -> tuple[dict[Column, Array], str]:
    """Return the columns under the decimal mark that reads most of their cells, and that mark."""
    written = (as_text(cells) for cells in columns.values() if cells.dtype.kind not in "biuf")
    doubt = not point_usual or any(texts.str.contains(",").any() for texts in written)
    readings = {
        mark: {name: _numbers(cells, mark) for name, cells in columns.items()}
        for mark in decimal or (".," if doubt else ".")
    }
    unread = {mark: np.isnan(list(reading.values())).sum() for mark, reading in readings.items()}
    best = [mark for mark in readings if unread[mark] == min(unread.values())]
    mark, other = best[0], _THOUSANDS[best[0]][0]
    for name, cells in columns.items():
        values, rival = readings[mark][name], readings[best[-1]][name]
        for row in np.flatnonzero((values < rival) | (values > rival)).tolist():
            raise DataError(
                f"{origin.where(row, name)}: {cells.iloc[row]!r} is {values[row]:g} with "
                f"decimal='.' and {rival[row]:g} with decimal=','. Nothing settles it: give one."
            )
        bad = np.flatnonzero(np.isnan(values))
        for row in bad[~np.isnan(_numbers(cells.iloc[bad], other))].tolist():
            raise DataError(
                f"{origin.where(row, name)}: {cells.iloc[row]!r} is not a number if the decimal "
                f"mark is {mark!r}. Use one mark throughout, or give decimal={other!r}."
            )
    return readings[mark], mark


def _numbers(cells: pd.Series, mark: str) -> Array:
    """Return the value of each cell, or NaN where that is not a finite number."""
    if cells.dtype.kind not in "biuf":
        texts = _written(cells, mark)
        if not texts.str.isascii().all():
            texts = texts.str.translate(_TYPOGRAPHY)
        texts = texts.where(texts.str.fullmatch(_NUMBER[mark]))
        plain = {**dict.fromkeys(_THOUSANDS[mark], ""), mark: ".", "d": "e", "D": "e"}
        cells = texts.str.replace(plain).astype("double[pyarrow]")  # pd.to_numeric loses last bits
    values = cells.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _written(cells: pd.Series, mark: str) -> pd.Series:
    """Return cells as text, in which those that were stored as numbers have this decimal mark."""
    texts = as_text(cells)
    if mark == "." or cells.dtype == "str":
        return texts
    typed = np.array([isinstance(cell, str) for cell in cells], bool)
    return texts.where(typed, texts.str.replace(".", mark))


def _labels(cells: pd.Series, mark: str) -> list[str]:
    """Return cells as text, with 1.0 as 1 and with "" for a spreadsheet's errors, such as #N/A."""
    texts = _written(cells, mark).str.normalize("NFC")
    texts = texts.str.replace(rf"^(-?(0|[1-9]\d*))[{mark}]0+$", r"\1", regex=True)
    return texts.str.replace(r"^#(N/A|[A-Z/0]+[!?])$", "", regex=True).tolist()


def _fault(text: str, row: int) -> str:
    if not text:
        return "the cell is empty. Fill it in"
    if is_number(text):
        return (
            f"{text} is taken for a historian's marker of a missing reading. If it is a true "
            "value, give markers=[]. Otherwise correct it"
        )
    units = "If this row holds units, put each in brackets, as in [K] and [1]. Otherwise correct"
    return f"{text!r:.80} is not a finite number. {'Correct' if row else units} it"
