"""What a reader is asked for, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dcv.arrays import Array, Indices

if TYPE_CHECKING:
    import pandas as pd

Column = str | int  # a name, or a position from 0


@dataclass(frozen=True, kw_only=True)
class Notation:
    """The options of `TableCase` that settle what a file leaves open."""

    timezone: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    time_axis: int | None = None


@dataclass(frozen=True)
class Request(Notation):
    """The columns to read, and what to make of their cells."""

    numbers: Sequence[Column]
    labels: Sequence[Column] = ()
    times: Sequence[Column] = ()
    skip_bad: bool = False
    markers: Sequence[float] | None = ()
    time_unit: str | None = None

    @property
    def columns(self) -> list[Column]:
        return list(dict.fromkeys([*self.numbers, *self.times, *self.labels]))


@dataclass(frozen=True)
class Origin:
    """The file of some data, each row's number there, and its run if the file keeps runs apart."""

    source: str
    rows: Indices
    runs: Indices | None = None

    def row(self, row: int) -> str:
        run = "" if self.runs is None else f" of run {self.runs[row] + 1}"
        return f"row {self.rows[row]}{run}"

    def where(self, row: int, column: Column) -> str:
        """Return where element `row` (from 0) of a column is, as the user sees it in the file."""
        return f"{self.source}, {self.row(row)}, column {column!r}"


@dataclass(frozen=True)
class Table:
    """Columns of equal length. A skipped cell is NaN among `numbers` and "" among `labels`."""

    request: Request
    origin: Origin
    numbers: dict[Column, Array]
    labels: dict[Column, list[str]]
    stamps: dict[Column, "pd.Series"]  # the columns of time that are not plain numbers
    units: dict[Column, str]
    notes: list[str]  # what was skipped or assumed, in sentences for the user
    entries: dict[Column, list[Column]] = field(default_factory=dict)  # of a matrix: X[0], X[1]
