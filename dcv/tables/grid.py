"""A table from the rows of a text file or a worksheet: title, header, units and data."""

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcv.errors import DataError
from dcv.tables.cells import as_text, is_blank, is_number, read_cells
from dcv.tables.headings import MissingColumnError, find_columns, nearest, unit_of
from dcv.tables.limits import check_rows
from dcv.tables.table import Origin, Request, Table
from dcv.tables.units_row import read_units_row

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells

HEAD_ROWS = 200  # the header is looked for in this many rows, empty ones aside

_TOTAL = re.compile(r"(?i)((grand )?totals?|sum(me|a)?|somme|gesamt|mean|average|合计|合計):?")


@dataclass(frozen=True)
class Header:
    """A header, and the columns asked for. `end` is its own row, or that of the units below it."""

    row: int
    cells: list[str]
    columns: dict[str, int]
    units: dict[str, str]
    end: int


def filled(rows: Iterable[Row], source: str) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    for number, cells in rows:
        check_rows(number, source)
        if not all(map(is_blank, cells)):
            yield number, cells


def find_header(head: Sequence[Row], request: Request, source: str) -> Header:
    """Return the row that has every name, or the widest above the data if a title has them too.

    Raises:
        MissingColumnError: if no row has every name.
    """
    failures = []
    matches = []
    for at, (number, cells) in enumerate(head):
        texts = [as_text(cell) for cell in cells]
        try:
            columns = find_columns(texts, request.names, f"{source}, row {number}")
            matches.append((at, texts, columns))
        except MissingColumnError as failure:
            if matches and any(map(is_number, cells)):
                break
            failures.append(failure)
    if not matches:
        raise nearest(failures or [MissingColumnError(source, request.names, [], 0)])

    at, texts, columns = max(matches, key=lambda match: sum(map(bool, match[1])))
    row = end = head[at][0]
    units = {name: unit_of(texts[column], name) for name, column in columns.items()}
    if at + 2 < len(head):
        (number, first), (_, second) = head[at + 1 : at + 3]
        if below := read_units_row(first, second, columns, request, f"{source}, row {number}"):
            end, units = number, {name: below[name] or units[name] for name in units}
    return Header(row, texts, columns, units, end)


def read_rows(
    rows: Iterable[Row], header: Header, request: Request, source: str, point_usual: bool
) -> Table:
    """Return the table in `rows`, which are those below the header and at least as wide."""
    row_numbers = array("q")
    columns: dict[str, list[Any]] = {name: [] for name in header.columns}
    targets = [(columns[name].append, at) for name, at in header.columns.items()]
    last_rows: deque[Sequence[Any]] = deque(maxlen=5)
    for number, cells in rows:
        row_numbers.append(number)
        last_rows.append(cells)
        for append, at in targets:
            append(cells[at])
    if not row_numbers:
        raise DataError(f"{source} has no data below its header in row {header.row}.")

    origin = Origin(source, row_numbers)
    table = read_cells(columns, header.units, origin, request, point_usual=point_usual)
    _refuse_totals(table, last_rows)
    return table


def _refuse_totals(table: Table, last_rows: Sequence[Sequence[Any]]) -> None:
    """Refuse a row near the end that is called a total or a mean, and is one of the rows above."""
    for row, cells in enumerate(last_rows, -len(last_rows)):
        if any(_TOTAL.fullmatch(as_text(cell)) for cell in cells):
            for name, values in table.numbers.items():
                above = values[:row][~np.isnan(values[:row])]
                if (
                    len(above) > 1
                    and np.isclose(values[row], [above.sum(), above.mean()], 1e-3, 0).any()
                ):
                    raise DataError(
                        f"{table.where(row, name)}: this row sums up the others. Delete it."
                    )
