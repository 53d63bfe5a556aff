"""What a reader is asked for, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dcv.arrays import Array


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table` that every format needs."""

    numbers: Sequence[str]
    labels: Sequence[str]
    sheet: str | None
    encoding: str | None
    decimal: str | None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.numbers, *self.labels]))


@dataclass(frozen=True)
class Origin:
    """The file (and sheet) of some data, and the row there of each row of the data."""

    source: str
    rows: Sequence[int]

    def where(self, row: int, column: str) -> str:
        return f"{self.source}, row {self.rows[row]}, column {column!r}"


@dataclass(frozen=True)
class Table:
    """Columns of equal length, by the names asked for. A unit is "" if the file gives none."""

    numbers: dict[str, Array]
    labels: dict[str, list[str]]
    units: dict[str, str]
    _origin: Origin = field(repr=False, compare=False)

    def where(self, row: int, column: str) -> str:
        """Return where element `row` (from 0) of a column is, as the user sees it in the file."""
        return self._origin.where(row, column)
