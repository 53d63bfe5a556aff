"""Excel workbooks: the sheet that has the columns, and the stored value of each cell."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from dcv.tables.cells import UNCOMPUTED
from dcv.tables.grid import HEAD_ROWS, Header, Row, filled, find_header, read_rows
from dcv.tables.limits import check_zip
from dcv.tables.sheets import choose_sheet
from dcv.tables.table import Request, Table

_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


def read_workbook(path: Path, request: Request) -> Table:
    from openpyxl import load_workbook

    check_zip(path)
    with ZipFile(path) as archive:
        parts = (name for name in archive.namelist() if name.endswith("/workbook.xml"))
        uncalculated = any(_NEVER_CALCULATED.search(archive.read(name)) for name in parts)
    with (
        closing(load_workbook(path, read_only=True, keep_links=False)) as book,
        closing(load_workbook(path, read_only=True, keep_links=False, data_only=True)) as stored,
    ):
        sources = {sheet.title: f"{path}, sheet {sheet.title!r}" for sheet in book.worksheets}

        def rows(title: str, width: int | None = None) -> Iterator[Row]:
            return filled(_values(book[title], stored[title], width, uncalculated), sources[title])

        def find(title: str) -> Header:
            return find_header(list(islice(rows(title), HEAD_ROWS)), request, sources[title])

        title, header = choose_sheet(list(sources), find, request.sheet, path, "sheet")
        body = (row for row in rows(title, len(header.cells)) if row[0] > header.end)
        return read_rows(body, header, request, sources[title], point_usual=False)


def _values(sheet: Any, stored: Any, width: int | None, uncalculated: bool) -> Iterator[Row]:
    """Yield the values in each row of a sheet.

    openpyxl shows either formulas or their results, and a missing result as an empty cell. So
    `sheet` tells where the formulas are, and `stored` is read only as far as the last of them.
    """
    sheet.reset_dimensions()  # some programs declare too few rows, which would cut the table short
    stored.reset_dimensions()
    results = enumerate(stored.iter_rows(max_col=width), 1)
    for number, cells in enumerate(sheet.iter_rows(max_col=width), 1):
        values = [cell.value for cell in cells]
        if formulas := [at for at, cell in enumerate(cells) if cell.data_type == "f"]:
            computed = next(row for count, row in results if count == number)
            for at in formulas:
                result = computed[at]
                absent = result.value is None and result.data_type == "n"
                placeholder = uncalculated and result.value == 0  # as XlsxWriter leaves it
                values[at] = UNCOMPUTED if absent or placeholder else result.value
        yield number, values
