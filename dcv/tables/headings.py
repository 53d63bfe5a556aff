"""Column headings: the name and unit that one holds, and which one a name refers to."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import TypeVar

from dcv.errors import DataError, suggestion
from dcv.tables.table import Column

Found = TypeVar("Found")

HEADINGS = "dcv_headings"  # in npz and MAT-files, an (n, 2) array: a variable, and its heading

_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")  # apostrophes too, so that marking can be undone
_IGNORED = re.compile(r"^[#%] |[\s_\u200b\ufeff]")
_OPENING = {"]": "[", ")": "("}
_MAX_CHOICES = 40  # headings that a message lists


class MissingColumnError(DataError):
    """Headings lack a column, so a reader may try another row, delimiter or sheet."""

    def __init__(self, source: str, missing: list[Column], known: list[str], found: int) -> None:
        super().__init__(source, missing, known, found)
        self.words = sum(heading[0].isalpha() for heading in known)
        self.nearness = (found, self.words)  # of several failures, the greatest is reported

    def __str__(self) -> str:
        source, missing, known, _ = self.args
        if len(known) > _MAX_CHOICES:
            source = f"{source} ({len(known)} columns, of which the nearest follow)"
            known = get_close_matches(str(missing[0]), known, n=_MAX_CHOICES, cutoff=0)
        advice = suggestion(missing[0], (heading[:80] for heading in known))
        if not self.words or isinstance(missing[0], int):
            advice = "With no header, give the positions of columns of numbers, counted from 0."
        return f"{source} has no column {', '.join(map(repr, missing))}. {advice}"


def search(places: Sequence[str], find: Callable[[str], Found]) -> Iterator[tuple[str, Found]]:
    """Yield each place with the columns and what `find` gives there, or raise the nearest miss."""
    failures = []
    for place in places:
        try:
            yield place, find(place)
        except MissingColumnError as failure:
            failures.append(failure)
    if len(failures) == len(places):
        raise max(failures, key=lambda failure: failure.nearness)


def choose_sheet(
    titles: Sequence[str], find: Callable[[str], Found], wanted: str | None, source: str
) -> tuple[str, Found]:
    """Return the wanted sheet or the only one with the columns, and what `find` gives for it."""
    if wanted is not None and wanted not in titles:
        raise DataError(f"{source} has no sheet {wanted!r}. {suggestion(wanted, titles)}")
    found = dict(search(titles if wanted is None else [wanted], find))
    if len(found) > 1:
        options = " or ".join(f"sheet={title!r}" for title in found)
        raise DataError(f"{source} has the columns more than once. Give {options}.")
    return found.popitem()


def spreadsheet_text(text: str) -> str:
    """Return `text` as a CSV cell that a spreadsheet will not take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _plain(heading: str) -> str:
    """Undo `spreadsheet_text`."""
    heading = heading.strip()
    return heading[1:] if heading.startswith("'") and _FORMULA.match(heading) else heading


def split_unit(heading: str) -> tuple[str, str]:
    """Return the name and unit in `T [K]` or `cp (J/(kg K))`; the unit is "" if there is none."""
    closing = heading[-1:]
    if closing in _OPENING:
        depth = 0
        for at in reversed(range(len(heading))):
            depth += (heading[at] == closing) - (heading[at] == _OPENING[closing])
            if depth == 0:
                return heading[:at].strip(), heading[at + 1 : -1].strip()
    return heading, ""


def unit_of(heading: str, name: Column) -> str:
    """Return the unit in the heading found for `name`. The index in `x[1]` is not one."""
    stem, unit = split_unit(heading := _plain(heading))
    is_index = _fold(heading) == _fold(str(name)) and not heading.startswith(f"{stem} ")
    return "" if is_index else unit


def find_columns(
    headings: Sequence[str], names: Sequence[Column], source: str
) -> dict[Column, int]:
    """Return the position of each column. A closer match takes a heading before a looser one can.

    Raises:
        MissingColumnError: if a name has no column.
        DataError: if a name has two, or two names have the same.
    """
    whole = [_plain(heading) for heading in headings]
    stems = [split_unit(heading)[0] for heading in whole]
    found: dict[Column, list[int]] = {
        position: sorted({position, *(at for at, h in enumerate(whole) if h == str(position))})
        for position in names
        if isinstance(position, int) and position < len(headings)
    }
    for spell, texts in ((str, whole), (str, stems), (_fold, whole), (_fold, stems)):
        taken = {at for name in found if isinstance(name, str) for at in found[name]}
        free: dict[str, list[int]] = {}
        for at, text in enumerate(texts):
            if text and at not in taken:
                free.setdefault(spell(text), []).append(at)
        keys = {name: spell(name) for name in names if isinstance(name, str) and name not in found}
        found |= {name: free[key] for name, key in keys.items() if key in free}

    if missing := [name for name in names if name not in found]:
        raise MissingColumnError(source, missing, list(filter(None, whole)), len(found))
    owners: dict[int, Column] = {}
    for name, (at, *others) in found.items():
        if others:
            raise DataError(
                f"{source}: the columns at positions {at} ({headings[at]!r}) and {others[0]} "
                f"({headings[others[0]]!r}) both match {name!r}. Rename one, or name it exactly."
            )
        if owners.setdefault(at, name) != name:
            raise DataError(
                f"{source}: {owners[at]!r} and {name!r} both match column {headings[at]!r}. "
                "Give each a column of its own."
            )
    return {name: found[name][0] for name in names}


@lru_cache(maxsize=4096)
def _fold(text: str) -> str:
    return _IGNORED.sub("", unicodedata.normalize("NFKC", text)).casefold()
