"""The choice among the sheets of a workbook, or the structs of a MAT-file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from dcv.errors import DataError, suggestion
from dcv.tables.headings import MissingColumnError, nearest

Found = TypeVar("Found")


def choose_sheet(
    titles: Sequence[str], find: Callable[[str], Found], wanted: str | None, path: Path, kind: str
) -> tuple[str, Found]:
    """Return the wanted sheet or the only one with the columns, and what `find` gives for it."""
    if wanted is not None:
        if wanted not in titles:
            raise DataError(f"{path} has no {kind} {wanted!r}. {suggestion(wanted, titles)}")
        return wanted, find(wanted)
    found, failures = {}, []
    for title in titles:
        try:
            found[title] = find(title)
        except MissingColumnError as failure:
            failures.append(failure)
    if not found:
        raise nearest(failures)
    if len(found) > 1:
        options = " or ".join(f"sheet={title!r}" for title in found)
        raise DataError(f"{path} has the columns in more than one {kind}. Give {options}.")
    return found.popitem()
