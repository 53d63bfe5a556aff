"""Excel workbooks: the sheet that has the columns, and the stored value of each cell."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import pandas as pd

from dcv.errors import DataError
from dcv.tables.grid import HEAD_ROWS, Header, find_header, read_rows
from dcv.tables.headings import choose_sheet
from dcv.tables.limits import check_zip
from dcv.tables.table import Request, Table

_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_workbook(path: Path, request: Request) -> Table:
    from openpyxl import load_workbook

    check_zip(path)
    with closing(load_workbook(path, read_only=True, keep_links=False, data_only=True)) as book:
        sources = {sheet.title: f"{path}, sheet {sheet.title!r}" for sheet in book.worksheets}

        def find(title: str) -> Header:
            rows = islice(_rows(book[title]), HEAD_ROWS)
            head = {number: list(map(_text, cells)) for number, cells in rows}
            width = max(map(len, head.values()), default=0)
            head = {number: cells + [""] * (width - len(cells)) for number, cells in head.items()}
            return find_header(head, request, sources[title])

        title, header = choose_sheet(list(sources), find, request.sheet, str(path))
        rows = dict(_rows(book[title], header.end + 1, header.width))

    # A program that writes formulas without calculating them stores nothing, or zero.
    with ZipFile(path) as archive:
        parts = (name for name in archive.namelist() if name.endswith("/workbook.xml"))
        calculated = not any(_NEVER_CALCULATED.search(archive.read(name)) for name in parts)
    if not calculated:
        with closing(load_workbook(path, read_only=True, keep_links=False)) as book:
            for number, formulas in _rows(book[title], header.end + 1, header.width):
                for name, at in header.columns.items():
                    stored = rows[number][at] if number in rows else None
                    if not stored and stored != formulas[at]:
                        raise DataError(
                            f"{sources[title]}, row {number}, column {name!r}: the formula has no "
                            "stored value. Recalculate and save the file in a spreadsheet."
                        )
    frame = pd.DataFrame(rows.values(), list(rows), range(header.width), dtype=object)
    return read_rows(frame, header, request, sources[title], point_usual=False)


def _rows(sheet: Any, start: int = 1, width: int | None = None) -> Iterator[tuple[int, Any]]:
    """Yield the rows that are not empty, with their numbers."""
    sheet.reset_dimensions()  # some programs declare too few rows, which would cut the table short
    rows = enumerate(sheet.iter_rows(min_row=start, max_col=width, values_only=True), start)
    return ((number, cells) for number, cells in rows if any(map(_text, cells)))


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()
