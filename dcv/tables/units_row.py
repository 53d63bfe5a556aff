"""Telling a row of units below the header from a first row of data with faulty cells."""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from dcv.errors import DataError
from dcv.tables.cells import as_text, is_number
from dcv.tables.headings import split_unit
from dcv.tables.table import Request

_SYMBOL = (
    r"[nuµμmcdhkMG]?(m|g|s|K|A|V|W|Wh|J|N|Nm|Pa|Hz|[lL]|M|mole?|bar[ag]?|cal)|[CFhdt]|deg ?[CFK]?"
    r"|(?i:sec(ond)?s?|min(ute)?s?|h(ou)?rs?|days?|kelvin|celsius|rad|rpm|pp[mb]|psi[ag]?|atm|kg"
    r"|lb|ft|gal|gpm|btu|wt|vol|usd|eur|units?)"
)
_UNIT = re.compile(rf"(1/)?({_SYMBOL})([-^/*.·\d²³ ].*)?|\D*[°℃%$€].*")
_MISSING = re.compile(r"(?i)[(\[]?([-+]?(nan|inf)|n[/.]?a\.?|null|missing|no data|#.+)[)\]]?")


def read_units_row(
    first: Sequence[Any],
    second: Sequence[Any],
    columns: Mapping[str, int],
    request: Request,
    place: str,
) -> dict[str, str] | None:
    """Return the units in the `first` row below the header, or None if that row is data.

    A row of units is dropped from the data, so it must prove itself: no number in a column asked
    for, no label that the `second` row repeats, and more known units than numbers.

    Raises:
        DataError: if the row may be either.
    """
    cells = [(as_text(upper), as_text(lower)) for upper, lower in zip_longest(first, second)]
    cells += [("", "")] * max(columns.values())
    texts = {name: cells[at][0] for name, at in columns.items()}
    if any(sum(map(str.isdigit, texts[name])) > 4 for name in request.times):
        return None  # a date is no unit
    asked = [*request.numbers, *(n for n in request.times if is_number(cells[columns[n]][1]))]
    words = [name for name in asked if not is_number(texts[name])]
    labels = {columns[name] for name in request.labels}
    if any(cells[at][0] == cells[at][1] for at in labels):
        return None
    if any(_MISSING.fullmatch(texts[name]) for name in words):
        return None

    numbers = {columns[name] for name in asked}
    evidence = [
        upper
        for at, (upper, lower) in enumerate(cells)
        if at in numbers or (is_number(lower) and at not in labels)
    ]
    known = sum(_is_bracketed(text) or bool(_UNIT.fullmatch(text)) for text in evidence)
    if len(words) == len(asked) and known > sum(map(is_number, evidence)):
        return {name: split_unit(t)[1] if _is_bracketed(t) else t for name, t in texts.items()}
    for name in words:
        if texts[name] and not request.skip_bad:
            raise DataError(
                f"{place}, column {name!r}: {texts[name]!r:.80} is not a number, and the row is "
                "not clearly one of units. If it is, put each unit in brackets, as in [K] and [1]; "
                "otherwise correct the cell, or give skip_bad=True to skip such rows."
            )
    return None


def _is_bracketed(text: str) -> bool:
    """Tell whether `text` is a unit in brackets. An accountant's negative, (1.5), is not."""
    stem, unit = split_unit(text)
    return bool(text) and not stem and (unit == "1" or not is_number(unit))
