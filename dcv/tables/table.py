"""What a reader is asked for, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcv.arrays import Array, Indices

Cells = Sequence[Any] | np.ndarray  # a column as it was stored


@dataclass(frozen=True)
class Request:
    """The arguments of `read_table`."""

    numbers: Sequence[str]
    labels: Sequence[str]
    times: Sequence[str]
    sheet: str | None
    encoding: str | None
    decimal: str | None
    time_axis: int | None
    skip_bad: bool

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.numbers, *self.times, *self.labels]))


@dataclass(frozen=True)
class Origin:
    """The file (and sheet) of some data, and the row there of each row of the data.

    `runs` gives the run of each row, from 0, if the file keeps its runs apart.
    """

    source: str
    rows: Sequence[int] | Indices
    runs: Indices | None = None

    def row(self, row: int) -> str:
        run = "" if self.runs is None else f" of run {self.runs[row] + 1}"
        return f"row {self.rows[row]}{run}"

    def where(self, row: int, column: str) -> str:
        return f"{self.source}, {self.row(row)}, column {column!r}"


@dataclass(frozen=True)
class Table:
    """Columns of equal length, by the names asked for. A unit is "" if the file gives none.

    A skipped cell is NaN among `numbers` and "" among `labels`.
    """

    numbers: dict[str, Array]
    labels: dict[str, list[str]]
    stamps: dict[str, Cells]  # the columns of time that are not plain numbers
    units: dict[str, str]
    origin: Origin
    notes: list[str]  # what was skipped or assumed, in sentences for the user
    entries: dict[str, list[str]] = field(default_factory=dict)  # of a matrix: X[0], X[1], ...

    def where(self, row: int, column: str) -> str:
        """Return where element `row` (from 0) of a column is, as the user sees it in the file."""
        return self.origin.where(row, column)
