"""The signals of ordinary plant logs, by name, on an even grid with NaN where there is no value."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from dcv.arrays import Array, Indices, Mask
from dcv.errors import ConfigError, DataError, suggestion
from dcv.logs.stretches import Stretches, split_at_gaps
from dcv.logs.timeline import SECONDS, timeline_of
from dcv.settings import configured, require_positive
from dcv.tables.headings import MissingColumnError
from dcv.tables.read import Tabular, read_table
from dcv.tables.table import Column, Notation, Table

log = logging.getLogger(__name__)

_BRIDGED = 20  # missing rows in a gap, up to which the series goes on after it


@dataclass(frozen=True, kw_only=True)
class LogSettings(Notation):
    """How a log is written. `columns` gives those not named as their variable, by variable.

    The others are as in `dcv.TableCase`.
    """

    time: str | int | list[str | int] | None = None
    columns: dict[str, str | int] = field(default_factory=dict)
    scenario: str | int | None = None
    sample_time: float | None = None
    markers: list[float] | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        require_positive(self, "log", "sample_time")
        for name, known in (("time_unit", SECONDS), ("decimal", ".,")):
            if (value := getattr(self, name)) not in (None, *known):
                raise ConfigError(f"{name}={value!r} is unknown. {suggestion(value, known)}")

    @classmethod
    def of(cls, *options: Mapping[str, Any]) -> Self:
        return configured(cls, "log", *options)


@dataclass(frozen=True)
class Series:
    """One unbroken part of a log. The `sample_time` is None if the log does not say it."""

    source: str
    values: dict[str, Array]
    sample_time: float | None
    start: float = 0.0  # the time of the first sample

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def matrix(self, names: Sequence[str]) -> Array:
        """Return (samples, names), with NaN throughout for a signal that was not logged."""
        blank = np.full(len(self), np.nan)
        return np.reshape([self.values.get(name, blank) for name in names], (-1, len(self))).T

    @property
    def times(self) -> Array:
        return self.start + np.arange(len(self)) * (self.sample_time or 1.0)

    def part(self, rows: slice | Mask) -> "Series":
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, values=values, start=np.append(self.times[rows], 0)[0])


def read_series(
    logs: Any,
    settings: LogSettings,
    needed: Sequence[str],
    sensors: Sequence[str],
    others: Sequence[str] = (),
    time_unit: str = "",
) -> tuple[list[Series], list[str]]:
    """Return the series in one table or a list of them, and notes on what was skipped or assumed.

    Each table must have the `needed` signals, and some of the `sensors`. It may have the `others`.
    Times are in `time_unit`, if the table says its own.

    Raises:
        DataError: if a table cannot be read beyond doubt.
    """
    known = list(dict.fromkeys([*needed, *sensors, *others]))
    for name in settings.columns.keys() - set(known):
        raise ConfigError(f"columns names {name!r}, which is not read. {suggestion(name, known)}")
    found, notes = list[Series](), list[str]()
    for table in logs if isinstance(logs, list | tuple) else [logs]:
        columns = {name: settings.columns.get(name, name) for name in known}
        table, columns = _read(table, settings, columns, {*needed, *settings.columns}, sensors)
        source = Path(table.origin.source).name
        if absent := [name for name in sensors if name not in columns]:
            notes.append(f"{source} has no column for {', '.join(absent)}.")
        notes += table.notes
        for rows, places, step, start in _grids(table, settings, time_unit, notes):
            values = {name: np.full(places[-1] + 1, np.nan) for name in columns}
            for name, column in columns.items():
                values[name][places] = table.numbers[column][rows]
            found.append(Series(source, values, step, start))
    if not found:
        raise DataError("No log was given.")
    for note in notes:
        log.warning(note)
    return found, notes


def _read(
    table: Tabular,
    settings: LogSettings,
    columns: dict[str, Column],
    needed: set[str],
    sensors: Sequence[str],
) -> tuple[Table, dict[str, Column]]:
    """Return the table, and those of the columns that it has."""
    options = {f.name: getattr(settings, f.name) for f in fields(Notation)}
    times, labels = (
        [] if given is None else given if isinstance(given, list) else [given]
        for given in (settings.time, settings.scenario)
    )
    options |= {"times": times, "markers": settings.markers, "skip_bad": True}
    try:
        found = read_table(table, list(columns.values()), labels, **options)
    except MissingColumnError as error:
        left = {name: c for name, c in columns.items() if c not in error.args[1] or name in needed}
        if left == columns or not left.keys() & set(sensors):
            raise
        return _read(table, settings, left, needed, sensors)
    for name in found.entries:
        raise DataError(f"{found.origin.source}: {name!r} is a matrix, for a single signal.")
    return found, columns


def _grids(
    table: Table, settings: LogSettings, unit: str, notes: list[str]
) -> Iterator[tuple[Indices, Indices, float | None, float]]:
    """Yield the rows of each series, their places on its grid, its sample time and its start."""
    runs, every = table.origin.runs, np.arange(len(table.origin.rows))
    for labels in table.labels.values():
        runs = pd.factorize(pd.Series(labels).replace("", None).ffill().fillna(""))[0]
    runs = 0 * every if runs is None else runs
    if not table.request.times:
        whole = Stretches.of_runs(every, runs)
        for rows in np.split(whole.rows, whole.starts[1:]):
            yield rows, np.arange(len(rows)), settings.sample_time, 0.0
        return
    timeline, remarks = timeline_of(table, runs)
    own, unit = timeline.unit or table.units.get(table.request.times[0]), settings.time_unit or unit
    if timeline.unit and unit not in SECONDS:
        raise DataError(
            f"{table.origin.source} has dates, so give time_unit: the model's unit of time, which "
            f"is one of {', '.join(SECONDS)}."
        )
    factor = SECONDS[own] / SECONDS[unit] if own in SECONDS and unit in SECONDS else 1.0
    stated = settings.sample_time and settings.sample_time / factor
    stretches = split_at_gaps(timeline, np.flatnonzero(np.isfinite(timeline.times)), runs, stated)
    if not (step := stretches.sample_time):
        raise DataError(f"{table.origin.source} has fewer than two samples in each run.")
    notes += remarks + stretches.notes
    rows, times = stretches.rows, timeline.times[stretches.rows]
    steps = np.round(np.diff(times) / step).astype(np.intp)
    breaks = 1 + np.flatnonzero((steps > _BRIDGED + 1) | (np.diff(runs[rows]) != 0))
    for a, b in pairwise([0, *breaks, len(rows)]):
        yield rows[a:b], np.append(0, steps[a : b - 1].cumsum()), step * factor, times[a] * factor
