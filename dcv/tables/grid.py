"""The layout that text files and worksheets share: a title, a header, units, data and totals."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np
import pandas as pd

from dcv.errors import DataError
from dcv.tables.cells import as_text, is_number, read_cells
from dcv.tables.headings import MissingColumnError, find_columns, split_unit, unit_of
from dcv.tables.table import Column, Origin, Request, Table

Head = Mapping[int, Sequence[str]]  # the first rows that are not empty, by their number in the file

HEAD_ROWS = 200  # in which the header is looked for

_SYMBOL = (
    r"[nuµμmcdhkMG]?(m|g|s|K|A|V|W|Wh|J|N|Nm|Pa|Hz|[lL]|M|mole?|bar[ag]?|cal)|[CFhdt]|deg ?[CFK]?"
    r"|(?i:sec(ond)?s?|min(ute)?s?|h(ou)?rs?|days?|kelvin|celsius|rad|rpm|pp[mb]|psi[ag]?|atm|kg"
    r"|lb|ft|gal|gpm|btu|wt|vol|usd|eur|units?)"
)
_UNIT = re.compile(rf"(1/)?({_SYMBOL})([-^/*.·\d²³ ].*)?|\D*[°℃%$€].*|\[.*\]|\((1|\D.*)\)")
_MISSING = re.compile(r"(?i)[(\[]?([-+]?(nan|inf)|n[/.]?a\.?|null|missing|no data|#.+)[)\]]?")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum(me|a)?|somme|gesamt|mean|average|合计|合計):?")
_FOOTER_ROWS = 5  # in which a total is looked for


@dataclass(frozen=True)
class Header:
    """Where the columns are. The data lie below row `end`."""

    columns: dict[Column, int]
    units: dict[Column, str]
    cells: Sequence[str]
    end: int
    notes: Sequence[str] = ()

    @property
    def width(self) -> int:
        return len(self.cells)

    @property
    def named(self) -> int:
        """The width without any spare delimiters at the end."""
        return max(
            at for at, cell in enumerate(self.cells, 1) if cell or at - 1 in self.columns.values()
        )


def find_header(head: Head, request: Request, source: str) -> Header:
    """Return the last row above the data that has every name.

    Raises:
        MissingColumnError: if no row has.
    """
    if head and all(isinstance(column, int) for column in request.columns):
        return _by_position(head, request, source)
    header, failures = None, [MissingColumnError(source, request.columns, [], -1)]
    for number, cells in head.items():
        try:
            columns = find_columns(cells, request.columns, f"{source}, row {number}")
            units = {name: unit_of(cells[at], name) for name, at in columns.items()}
            header = Header(columns, units, cells, number)
        except MissingColumnError as failure:
            if header and any(map(is_number, cells)):
                break
            failures.append(failure)
    if header is None:
        raise max(failures, key=lambda failure: failure.nearness)
    return _with_units_row(header, head, request)


def read_rows(
    rows: pd.DataFrame, header: Header, request: Request, source: str, point_usual: bool
) -> Table:
    """Return the table in the `rows` below the header, whose index is their number in the file."""
    columns = {name: rows.iloc[:, at] for name, at in header.columns.items()}
    origin = Origin(source, rows.index.to_numpy())
    table = read_cells(columns, header.units, origin, request, point_usual)
    for row in range(max(len(rows) - _FOOTER_ROWS, 2), len(rows)):
        if any(map(_TOTAL.fullmatch, as_text(rows.iloc[row]))):
            for name, values in table.numbers.items():
                summaries = [np.nansum(values[:row]), np.nanmean(values[:row])]
                if np.isclose(values[row], summaries, rtol=1e-3, atol=0).any():
                    place = origin.where(row, name)
                    raise DataError(f"{place}: this row sums up the others. Delete it.")
    return replace(table, notes=[*header.notes, *table.notes])


def _by_position(head: Head, request: Request, source: str) -> Header:
    """Start at the first row of the usual width that has a number where one is asked for."""
    width = mode(len(cells) for cells in reversed(list(head.values())))
    columns = find_columns([""] * width, request.columns, source)
    counting = [[str(at + first) for at in range(width)] for first in (0, 1)]
    counting.append(["", *counting[0][:-1]])  # the headers that pandas gives to unnamed columns
    for number, cells in head.items():
        is_data = len(cells) >= width and cells not in counting and cells[0][:1] not in ("#", "%")
        if is_data and any(is_number(cells[at]) for at in columns.values()):
            note = f"The data of {source} are read from row {number} on, below its header."
            notes = [note] if number > min(head) else []
            return Header(columns, dict.fromkeys(columns, ""), cells[:width], number - 1, notes)
    raise MissingColumnError(source, list(request.numbers), [], 0)


def _with_units_row(header: Header, head: Head, request: Request) -> Header:
    """Take in the row below the header if it has a known unit above a number, and no readings."""
    below = [number for number in head if number > header.end][:2]
    if len(below) < 2:
        return header
    first, second = ([*head[number], *[""] * header.width][: header.width] for number in below)
    texts = {name: first[at] for name, at in header.columns.items()}
    labels = [header.columns[name] for name in request.labels]
    readings = [texts[name] for name in (*request.numbers, *request.times)]
    is_data = (
        any(is_number(text) or _MISSING.fullmatch(text) for text in readings)
        or any(sum(map(str.isdigit, texts[name])) > 4 for name in request.times)  # a date
        or any(first[at] == second[at] for at in labels)
    )
    evidence = [*readings, *(t for at, t in enumerate(first) if is_number(second[at]))]
    # A dash may stand for no unit or for no reading, but a row of readings would have its time.
    if is_data or not any(_UNIT.fullmatch(t) or (t == "-" and request.times) for t in evidence):
        return header
    units = {n: split_unit(t)[1] if t.startswith(("[", "(")) else t for n, t in texts.items()}
    return replace(header, units={n: units[n] or header.units[n] for n in units}, end=below[0])
