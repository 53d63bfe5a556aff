"""Column headings: the name and unit that one holds, and which one a name refers to."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches
from functools import lru_cache

from dcv.errors import DataError, suggestion

_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")  # apostrophes too, so that marking can be undone
_IGNORED = re.compile(r"^[#%] |[\s_\u200b\ufeff]")
_OPENING = {"]": "[", ")": "("}
_MAX_CHOICES = 40


class MissingColumnError(DataError):
    """Headings lack a name, so a reader may try another row, delimiter, code page or sheet."""

    def __init__(self, source: str, missing: list[str], known: list[str], found: int) -> None:
        super().__init__(source, missing, known, found)
        words = sum(heading[0].isalpha() for heading in known)
        self.nearness = (found, words)  # of several failures, the greatest is worth reporting

    def __str__(self) -> str:
        source, missing, known, _ = self.args
        if len(known) > _MAX_CHOICES:
            source = f"{source} ({len(known)} columns, of which the nearest follow)"
            known = get_close_matches(missing[0], known, n=_MAX_CHOICES, cutoff=0)
        choices = suggestion(missing[0], (h[:80].encode(errors="replace").decode() for h in known))
        return f"{source} has no column {', '.join(map(repr, missing))}. {choices}"


def spreadsheet_text(text: str) -> str:
    """Return `text` as a CSV cell that a spreadsheet will not take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def plain_text(cell: str) -> str:
    """Undo `spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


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


def unit_of(heading: str, name: str) -> str:
    """Return the unit in the heading found for `name`. The index in `x[1]` is not one."""
    heading = plain_text(heading.strip())
    stem, unit = split_unit(heading)
    is_index = _fold(heading) == _fold(name) and not heading.startswith(f"{stem} ")
    return "" if is_index else unit


def find_columns(headings: Sequence[str], names: Sequence[str], source: str) -> dict[str, int]:
    """Return the position of each name. A closer match takes a column before a looser one can.

    Raises:
        MissingColumnError: if a name has no column.
        DataError: if a name has two, or two names have the same.
    """
    spellings = [_spellings(heading) for heading in headings]
    found: dict[str, list[int]] = {}
    for level, folded in enumerate((False, False, True, True)):
        keys = {name: _fold(name) if folded else name for name in names if name not in found}
        taken = {at for columns in found.values() for at in columns}
        free: dict[str, list[int]] = {}
        for at, spelling in enumerate(spellings):
            if at not in taken and spelling[level]:
                free.setdefault(spelling[level], []).append(at)
        found |= {name: free[key] for name, key in keys.items() if key in free}

    if missing := [name for name in names if name not in found]:
        known = [whole for whole, *_ in spellings if whole]
        raise MissingColumnError(source, missing, known, len(found))
    owners: dict[int, str] = {}
    for name, (at, *others) in found.items():
        if others:
            raise DataError(
                f"{source}: columns {at + 1} ({headings[at]!r}) and {others[0] + 1} "
                f"({headings[others[0]]!r}) both match {name!r}. Rename one, or name it exactly."
            )
        if owners.setdefault(at, name) != name:
            raise DataError(
                f"{source}: {owners[at]!r} and {name!r} both match column {headings[at]!r}. "
                "Give each a column of its own."
            )
    return {name: found[name][0] for name in names}


def nearest(failures: Sequence[MissingColumnError]) -> MissingColumnError:
    return max(failures, key=lambda failure: failure.nearness)


def _spellings(heading: str) -> tuple[str, str, str, str]:
    """Return what a name may equal to match `heading`, from the closest match to the loosest."""
    whole = plain_text(heading.strip())
    stem = split_unit(whole)[0]
    return whole, stem, _fold(whole), _fold(stem)


@lru_cache(maxsize=4096)
def _fold(text: str) -> str:
    return _IGNORED.sub("", unicodedata.normalize("NFKC", text)).casefold()
