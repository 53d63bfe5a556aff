"""Delimited text, which pyarrow parses once the header and the delimiter are known."""

import csv
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow

from dcv.errors import DataError
from dcv.tables import limits
from dcv.tables.cells import is_number
from dcv.tables.grid import HEAD_ROWS, Header, find_header, read_rows
from dcv.tables.headings import search
from dcv.tables.table import Request, Table

_DELIMITERS = "\t;|, "  # the first that shows the columns is taken, so commas may be decimal marks
_DECLARED = re.compile(r'(?i)"?sep=(.)"?[\t;,]*(?=\n)')
_HEAD_CHARACTERS = 1_000_000
_ENCODING_ADVICE = "Give its encoding, such as encoding='cp1252' or 'utf-16', or save it as UTF-8."


def read_text(path: Path, request: Request) -> Table:
    source, encoding = str(path), request.encoding or "utf-8"
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opener(path, "rt", encoding=encoding) as file:
            text = file.read(limits.MAX_BYTES + 1).removeprefix("\ufeff").removesuffix("\x1a")
    except (UnicodeError, LookupError) as error:
        raise DataError(f"{path} is not {encoding} text ({error}). {_ENCODING_ADVICE}") from None
    limits.check_bytes(len(text), path)
    limits.check_rows(text.count("\n"), path)
    if "\0" in text[:2]:
        raise DataError(f"{path} is not {encoding} text: it has null bytes. {_ENCODING_ADVICE}")
    if declared := _DECLARED.match(text):
        text = text[declared.end() :]

    def find(delimiter: str) -> tuple[Header, int]:
        head = dict(islice(_records(text[:_HEAD_CHARACTERS], delimiter), HEAD_ROWS))
        header = find_header(head, request, source)
        return header, next((number for number in head if number > header.end), 0)

    delimiter, (header, start) = next(search(declared[1] if declared else _DELIMITERS, find))
    if not start:
        raise DataError(f"{source} has no data below its header in row {header.end}.")
    rows = _parse(text.split("\n", start - 1)[-1], start, delimiter, header, source)
    return read_rows(rows, header, request, source, point_usual=delimiter in ", ")


def _unpadded(text: str, delimiter: str) -> str:
    """Remove the spaces that only align cells, and a `#` before a header that spaces delimit."""
    if delimiter == " ":
        return re.sub(r"(?m)^ ?(# )?| $", "", re.sub(r"[ \t]+", " ", text))
    return re.sub(rf'{re.escape(delimiter)} +"', f'{delimiter}"', text)


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of rows that are not empty, whatever their width, with their first line."""
    reader, line = csv.reader(io.StringIO(_unpadded(text, delimiter)), delimiter=delimiter), 1
    with suppress(csv.Error):  # a quotation mark that is not closed, which `_parse` reports
        for cells in reader:
            if any(texts := [cell.strip() for cell in cells]):
                yield line, texts
            line = reader.line_num + 1


def _parse(text: str, start: int, delimiter: str, header: Header, source: str) -> pd.DataFrame:
    """Return the rows that are not empty as text, by their line. The first line is `start`.

    `pandas.read_csv` would pad a short row without a word, so a lost cell would shift the others.
    """
    _, first = next(_records(text[:_HEAD_CHARACTERS], delimiter))
    # The first row shows how many spare delimiters end each row, if any do.
    width = header.width if any(first[header.width :]) else max(header.named, len(first))
    names, ragged = list(map(str, range(width))), {}

    def set_aside(row: arrow.InvalidRow) -> str:
        ragged[row.number - 1] = row
        return "skip"

    data = f"{_unpadded(text, delimiter)}\n".encode()
    rows = arrow.read_csv(
        pa.BufferReader(data),
        arrow.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        arrow.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ).to_pandas()
    kept = np.delete(np.arange(len(rows) + len(ragged)), list(ragged))
    heights = np.ones(len(rows) + len(ragged), int)
    heights[kept] += sum(rows[name].str.count("\n").to_numpy(int) for name in names)
    lines = start + np.cumsum(heights) - heights
    rows.index = lines[kept]

    quote = "Look for a quotation mark that is not closed."
    for line, cells in rows[heights[kept] > 1].iterrows():
        inner = (part.split(delimiter) for part in delimiter.join(cells).split("\n"))
        if sum(len(part) >= width and any(map(is_number, part)) for part in inner) > 1:
            raise DataError(f"{source}, row {line}: a cell runs on over other rows. {quote}")
    filled = rows.apply(lambda cells: cells.str.strip() != "")
    misfits = dict.fromkeys(rows.index[filled.iloc[:, header.width :].any(axis=1)], width)
    misfits |= {
        lines[at]: row.actual_columns
        for at, row in ragged.items()
        if row.text.strip(f'{delimiter}" \t\n')
    }
    for line in sorted(misfits):
        raise DataError(
            f"{source}, row {line} has {misfits[line]} cell(s) for {header.width} columns. Give "
            "it one for each, with quotes around any that holds the delimiter, or delete it if it "
            f"is not data. {quote}"
        )
    return rows[filled.any(axis=1)]
