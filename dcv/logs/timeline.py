"""When each row of a table was sampled, and in which run."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array, Indices
from dcv.errors import CaseError, suggestion
from dcv.logs.stretches import Timeline
from dcv.tables import Cells, Table

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400}
_SERIAL_ZERO = np.datetime64("1899-12-30")  # from which spreadsheets count days
_SERIAL_DAYS = (32_874, 73_051)  # the years 1990 to 2099


@dataclass(frozen=True)
class TimeColumn:
    """The arguments of `TableCase` that say where its time is and how it is written."""

    names: list[str]
    dayfirst: bool | None
    timezone: str | None
    time_format: str | None
    unit: str | None
    skip_bad: bool

    def __post_init__(self) -> None:
        if len(self.names) > 2 or not all(isinstance(name, str) for name in self.names):
            raise CaseError(f"time must name one column, or a date and a time: {self.names!r}.")
        if self.unit is not None and self.unit not in list(_SECONDS):
            raise CaseError(f"Unknown time_unit {self.unit!r}. {suggestion(self.unit, _SECONDS)}")
        if self.dayfirst not in (None, True, False):
            raise CaseError(f"dayfirst must be True or False, not {self.dayfirst!r}.")

    def read(self, table: Table, runs: Indices) -> tuple[Timeline, list[str]]:
        """Return the times, which are NaN in skipped cells, and notes on their reading."""
        name = self.names[0]

        def where(row: int) -> str:
            return table.where(row, name)

        columns = table.stamps or self._as_stamps(table.numbers[name])
        if not columns:
            numbers = table.numbers[name]
            if self.unit:
                raise CaseError(f"time_unit is for dates, but {name!r} holds plain numbers.")
            note = (
                f"If {name!r} holds a spreadsheet's serial dates, the sample time is in days. "
                "Give time_unit for another."
            )
            return Timeline(numbers, where), [note] if _like_serial_dates(numbers) else []

        from dcv.logs.timestamps import Stamps

        options = self.dayfirst, self.timezone, self.time_format, self.skip_bad
        seconds, notes = Stamps(table, columns, *options).seconds(runs)
        unit = self.unit or "s"
        # Seconds since 1970 carry a rounding error of a fifth of a microsecond.
        elapsed = np.round(seconds - np.nanmin(seconds), 6) / _SECONDS[unit]
        advice = " If the clocks were put back there, give timezone, such as 'Europe/Berlin'."
        return Timeline(elapsed, where, unit, "" if self.timezone else advice), notes

    def _as_stamps(self, numbers: Array) -> dict[str, Cells]:
        """Return numbers that are really dates, such as 20250304081500, as stamps."""
        known = numbers[~np.isnan(numbers)]
        if (self.unit or self.timezone) and _like_serial_dates(numbers):
            since = np.round(numbers * _SECONDS["d"] * 1000).astype("timedelta64[ms]")
            return {self.names[0]: _SERIAL_ZERO + since}
        if not known.size or (known % 1).any():
            return {}
        if self.time_format:
            return {self.names[0]: [f"{number:.0f}" for number in numbers]}
        for scale in (1, 100, 10**6):  # to the second, the minute or the day
            year, *fields = np.unravel_index(
                np.clip(known * scale, 0, 10**14 - 1).astype(np.int64), (10**4, *[100] * 5)
            )
            limits = ((1, 12), (1, 31), (0, 24), (0, 59), (0, 59))
            ranges = zip((year, *fields), ((1970, 2099), *limits), strict=True)
            # Numbers less than a month's days apart already count what they seem to.
            if all(low <= f.min() and f.max() <= high for f, (low, high) in ranges) and (
                np.ptp(known) > 31
            ):
                return {self.names[0]: [f"{number * scale:.0f}" for number in numbers]}
        return {}


def _like_serial_dates(numbers: Array) -> bool:
    known = numbers[~np.isnan(numbers)]
    first, last = _SERIAL_DAYS
    return bool((known % 1).any() and first <= known.min() and known.max() < last)


def run_numbers(table: Table, scenario: str | None) -> Indices | None:
    """Return the run of each row, counted as they first appear, or None if nothing tells runs."""
    if not scenario:
        return table.origin.runs
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in table.labels[scenario]])


def counted(table: Table, runs: Indices, scenario: str | None, sample_time: float) -> Timeline:
    """Return the times of rows that have none: each is one sample after the last of its run."""
    steps = np.empty(len(runs))
    steps[np.argsort(runs, kind="stable")] = np.arange(len(runs))
    if scenario:  # a row with no label may be missing from any run
        steps += np.cumsum([not label for label in table.labels[scenario]])
    return Timeline(
        steps * sample_time, lambda row: f"{table.origin.source}, {table.origin.row(row)}"
    )
