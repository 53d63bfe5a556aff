"""When each row of a table was sampled, and in which run."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dcv.arrays import Indices
from dcv.errors import CaseError, DataError
from dcv.logs.stretches import Stretches, Timeline, split_at_gaps
from dcv.logs.timestamps import read_stamps
from dcv.tables.table import Table

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400}
_SERIAL_ZERO = "1899-12-30"  # from which spreadsheets count days
_SERIAL_DAYS = (32_874, 73_051)  # the years 1990 to 2099


def stretches_of(table: Table, sample_time: float | None, fixed_horizon: bool) -> Stretches:
    """Return the usable rows as evenly sampled stretches, with notes on all that led to them."""
    origin, notes, count = table.origin, table.notes, len(table.origin.rows)
    labelled, unlabelled = origin.runs, np.zeros(count, bool)
    for labels in table.labels.values():
        labelled, names = pd.factorize(np.array(labels, object))
        unlabelled = (names == "")[labelled]
    runs = np.zeros(count, np.intp) if labelled is None else labelled
    bad = unlabelled | np.isnan(list(table.numbers.values())).any(axis=0)
    timeline = None
    if table.request.times:
        timeline, on_stamps = timeline_of(table, runs)
        bad, notes = bad | np.isnan(timeline.times), notes + on_stamps
    elif sample_time or origin.runs is not None:
        sample_time = float(sample_time or 1)
        # A row with no label may be missing from any run, so it makes a gap in all.
        steps = pd.Series(runs).groupby(runs).cumcount().to_numpy() + np.cumsum(unlabelled)
        timeline = Timeline(steps * sample_time, lambda row: f"{origin.source}, {origin.row(row)}")
    if not (rows := np.flatnonzero(~bad)).size:
        raise DataError(f"Every row has a bad cell. {' '.join(notes)}")

    if timeline is None:
        stretches = Stretches.of_runs(rows, np.arange(count) if labelled is None else runs)
    else:
        stretches = split_at_gaps(timeline, rows, runs, sample_time)
        if labelled is None:
            stretches = stretches.in_pieces()
        elif fixed_horizon:
            stretches = stretches.from_start(timeline, runs)
    return replace(stretches, notes=notes + stretches.notes)


def timeline_of(table: Table, runs: Indices) -> tuple[Timeline, list[str]]:
    """Return the times, which are NaN in skipped cells, and notes on their reading."""
    request, name = table.request, table.request.times[0]

    def where(row: int) -> str:
        return table.origin.where(row, name)

    if not table.stamps:
        numbers = pd.Series(table.numbers[name])
        serial = numbers.dropna().between(*_SERIAL_DAYS).all()
        if request.time_unit and not serial:
            raise CaseError(f"time_unit is for dates, but {name!r} holds plain numbers.")
        if not (serial and (request.time_unit or request.timezone)):
            note = (
                f"If {name!r} holds a spreadsheet's serial dates, the sample time is in days. "
                "Give time_unit for another."
            )
            return Timeline(table.numbers[name], where), [note] if serial else []
        dates = pd.to_datetime(numbers, unit="D", origin=_SERIAL_ZERO).dt.round("ms")
        table = replace(table, stamps={name: dates})

    (seconds, notes), unit = read_stamps(table, runs), request.time_unit or "s"
    # Seconds since 1970 carry a rounding error of a fifth of a microsecond.
    elapsed = np.round(seconds - np.nanmin(seconds), 6) / SECONDS[unit]
    advice = " If the clocks were put back there, give timezone, such as 'Europe/Berlin'."
    return Timeline(elapsed, where, unit, "" if request.timezone else advice), notes
