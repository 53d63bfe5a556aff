"""Delimited text: its encoding, its delimiter and its rows."""

import csv
import gzip
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile, islice
from pathlib import Path

from dcv.errors import DataError
from dcv.tables import limits
from dcv.tables.cells import is_blank, is_number
from dcv.tables.encodings import choose_encoding, possible_encodings, text_lines
from dcv.tables.grid import HEAD_ROWS, Header, Row, filled, find_header, read_rows
from dcv.tables.headings import MissingColumnError, nearest
from dcv.tables.table import Request, Table

_DELIMITERS = "\t;,|"  # a lone column takes the first, and so may hold decimal commas
_DECLARED = re.compile(r'\ufeff?"?sep=(.)"?[\t;,]*[\r\n]', re.IGNORECASE)
_HEAD_CHARACTERS = 1_000_000


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: Header
    fits: bool  # whether the first row of data is as wide as the header


def read_text(path: Path, request: Request) -> Table:
    source = str(path)
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        data = file.read(limits.MAX_BYTES + 1)
    limits.check_bytes(len(data), path)
    data = data.replace(b"\r\r\n", b"\r\n")
    data = data[:-1] if data.endswith(b"\n\x1a") else data  # the end-of-file mark of DOS
    limits.check_rows(data.count(b"\n"), source)
    layouts, failures = {}, []
    for encoding in possible_encodings(data, request.encoding, source):
        head = text_lines(data, encoding).read(_HEAD_CHARACTERS)
        try:
            layouts[encoding] = _find_layout(head, request, source)
        except MissingColumnError as failure:
            failures.append(failure)
    if not layouts:
        hint = " The file is not UTF-8: if its names look wrong, give encoding=."
        raise DataError(f"{nearest(failures)}{hint if len(failures) > 1 else ''}")

    units = {encoding: layout.header.units for encoding, layout in layouts.items()}
    encoding = choose_encoding(units, data, source)
    delimiter, header = layouts[encoding].delimiter, layouts[encoding].header
    records = _records(text_lines(data, encoding), delimiter, source)
    rows = filled(dropwhile(lambda row: row[0] <= header.end, records), source)
    point_usual = delimiter in ", " or len(header.cells) == 1
    return read_rows(_aligned(rows, header, source), header, request, source, point_usual)


def _find_layout(text: str, request: Request, source: str) -> _Layout:
    """Return the delimiter that shows the names in a header, and at best data of the same width."""
    declared = _DECLARED.match(text)
    layouts, failures, doubts = [], [], []
    for delimiter in declared[1] if declared else f"{_DELIMITERS} ":
        head: list[Row] = []
        with suppress(DataError):  # either the delimiter is wrong, or the full read reports it
            rows = _records(io.StringIO(text, newline=""), delimiter, source)
            head.extend(islice(filled(rows, source), HEAD_ROWS))
        if delimiter == " " and any(set(_DELIMITERS) & set("".join(c)) for _, c in head[-1:]):
            continue  # spaces delimit only where the data have no other delimiter
        try:
            header = find_header(head[bool(declared) :], request, source)
        except MissingColumnError as failure:
            failures.append(failure)
        except DataError as doubt:
            doubts.append(doubt)
        else:
            width = next((_width(cells) for number, cells in head if number > header.end), 0)
            layouts.append(_Layout(delimiter, header, width == _width(header.cells)))
    if doubts and not any(layout.fits for layout in layouts):
        raise doubts[0]
    if not layouts:
        raise nearest(failures)
    return max(layouts, key=lambda it: (it.fits, it.delimiter != " ", len(it.header.cells)))


def _records(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """Yield the cells of each record, with the line on which it starts.

    `pandas.read_csv` would pad a short row, shift a long one, and lose the numbers of the lines.
    """
    if delimiter == " ":
        lines = (line.lstrip().removeprefix("# ").rstrip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and _holds_rows(cells, delimiter):
                raise csv.Error("a quoted cell runs on over other rows")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{source}, row {start}: {error}. Look for a quotation mark that is not closed."
        ) from error


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    """Tell whether a record of several lines is really several rows, joined by a stray quote."""
    lines = (line.split(delimiter) for line in delimiter.join(cells).splitlines())
    return sum(len(line) >= len(cells) and any(map(is_number, line)) for line in lines) > 1


def _aligned(rows: Iterable[Row], header: Header, source: str) -> Iterator[Row]:
    """Yield rows that line up with the header. All or none of them may end in spare delimiters."""
    named, full = _width(header.cells), len(header.cells)
    model, width = header.row, full
    for count, (number, cells) in enumerate(rows):
        spills = len(cells) > full and _width(cells) > full
        if count == 0 and len(cells) >= named and not spills:
            model, width = (model if len(cells) == full else number), len(cells)
        if spills or len(cells) != width:
            model, width = (header.row, full) if spills else (model, width)
            raise DataError(
                f"{source}, row {number} has {len(cells)} cell(s), but row {model} has {width}. "
                "Give it one for each column, with quotes around any that holds the delimiter, "
                "or delete it if it is not data."
            )
        yield number, cells


def _width(cells: Iterable[str]) -> int:
    """Return the number of cells up to the last that is filled."""
    return max((at for at, cell in enumerate(cells, 1) if not is_blank(cell)), default=0)
