"""A case that is known only from a table of optimal operation."""

import hashlib
import logging
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array, Indices
from dcv.data.solving import Solved
from dcv.errors import CaseError, DataError, suggestion
from dcv.optimal.outcome import LoggedRun, Outcome
from dcv.process.case import Case
from dcv.process.distributions import Normal
from dcv.process.variables import Input, Measurement
from dcv.tables.read import Tabular, read_table
from dcv.tables.table import Column, Table

log = logging.getLogger(__name__)

# The part of the shuffled scenarios that serves each purpose.
_SHARES = {"test": (0.0, 0.1), "validation": (0.1, 0.25), "training": (0.25, 1.0)}
_FEWEST = 5  # scenarios, so that each share has one
_CHOICES = {
    "horizon": ("fixed", "infinite"),
    "skip_bad": (True, False),
    "time_unit": (None, "s", "min", "h", "d"),
    "dayfirst": (None, True, False),
    "decimal": (None, ".", ","),
    "time_axis": (None, 0, 1),
}


class TableCase(Case):
    """Optimal operation from a table, in place of a model.

    Its controller only imitates the table, whether or not that operation was good. For an ordinary
    log of a plant, use `dcv.calibrate` to get a model, and fit a controller to that.

    Args:
        path: is a file (text, xlsx, Parquet, npz or .mat), a DataFrame or a dict of arrays.
        inputs, measurements: list columns. Here and below, a column is a name or a position from
            0. A matrix `X` stands for `X[0]`, `X[1]` and so on.
        scenario: names the column that tells runs apart. Runs are never split between training
            and testing. Without it, each row is a scenario, or one log is cut into pieces.
        time: names the column that orders each run, of numbers or of dates and times, or a pair
            of columns (date, time). Gaps split a run. Without it, rows are steady states.
        sample_time: makes the rows consecutive samples where there is no `time`. It is 1 by
            default for a table that holds a matrix for each run.
        cost: names the column of the cost still to come, by which branches are ranked.
        optimal: names a column that is 0 on rows that are only history, and 1 on the others.
        gradients: name the columns of the cost's gradient, one for each input.
        gain, hessian: are dy/du (n_y, n_u) and d2J/du2 (n_u, n_u) at a typical optimum.
        bounds: gives (lower, upper) by input. The default is the range in the table.
        noise: gives standard deviations by measurement, of noise that the table does not yet hold.
        horizon: is "fixed" for batches, whose best input depends on the time since the start.
        skip_bad: leaves out rows with a cell such as `Bad`, which are otherwise an error.
        markers: are the numbers that stand for a missing reading, and so are bad cells. By default
            these are customary ones, such as -9999, where they lie far from the rest of a column.
        time_unit: is "s" (the default), "min", "h" or "d", in which dates give the sample time.
        timezone: names the zone, such as "Europe/Berlin", of stamps that do not state theirs.
        dayfirst, time_format: settle the order of day and month, or the whole spelling.
        sheet, encoding, decimal, time_axis: settle what else the file leaves open.

    Attributes:
        notes: say where the log was split and what was skipped or assumed. They are also logged
            as warnings, and appear in the report.

    Raises:
        DataError: naming the file, row and column, if the table cannot be read beyond doubt.
    """

    kind = "table"

    def __init__(
        self,
        path: Tabular,
        *,
        inputs: Sequence[Column],
        measurements: Sequence[Column],
        scenario: Column | None = None,
        time: Column | Sequence[Column] | None = None,
        sample_time: float | None = None,
        cost: Column | None = None,
        optimal: Column | None = None,
        gradients: Sequence[Column] | None = None,
        gain: ArrayLike | None = None,
        hessian: ArrayLike | None = None,
        bounds: Mapping[Any, Sequence[float]] | None = None,
        noise: Mapping[Any, float] | None = None,
        horizon: str = "infinite",
        skip_bad: bool = False,
        markers: Sequence[float] | None = None,
        time_unit: str | None = None,
        timezone: str | None = None,
        dayfirst: bool | None = None,
        time_format: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        time_axis: int | None = None,
    ) -> None:
        from dcv.logs.timeline import stretches_of  # this imports pandas

        given = dict(locals())
        for option, choices in _CHOICES.items():
            if given[option] not in choices:
                advice = suggestion(given[option], map(str, choices))
                raise CaseError(f"{option}={given[option]!r} is unknown. {advice}")
        times = time if isinstance(time, list | tuple) else _given(time)
        lists = {"inputs": inputs, "measurements": measurements, "gradients": gradients or []}
        singles = {role: _given(given[role]) for role in ("scenario", "cost", "optimal")}
        for role, columns in (lists | singles | {"time": times}).items():
            if not isinstance(columns, list | tuple) or not all(map(_is_column, columns)):
                raise CaseError(f"{role} must list names, or positions from 0, not {columns!r}.")
            self._distinct(f"column among its {role}", list(map(_name, columns)))
        if not inputs:
            raise CaseError("inputs must list at least one column.")
        if len(times) > 2:
            raise CaseError(f"time must name one column, or a date and a time: {time!r}.")
        if sample_time is not None and (
            times or not (isinstance(sample_time, Real) and 0 < sample_time < math.inf)
        ):
            raise CaseError(
                f"sample_time must be above 0, and is for a table without `time`: {sample_time!r}."
            )
        if markers is not None and (
            np.ndim(markers) != 1 or np.array(markers).dtype.kind not in "if"
        ):
            raise CaseError(f"markers must be a list of numbers, not {markers!r}.")

        self.name = Path(path).name if isinstance(path, str | os.PathLike) else type(path).__name__
        table = read_table(
            path,
            [*inputs, *measurements, *lists["gradients"], *_given(cost), *_given(optimal)],
            _given(scenario),
            times=times,
            skip_bad=skip_bad,
            markers=markers,
            time_unit=time_unit,
            timezone=timezone,
            dayfirst=dayfirst,
            time_format=time_format,
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
            time_axis=time_axis,
        )
        inputs, measurements, gradients = (_entries(table, names) for names in lists.values())
        if gradients and len(gradients) != len(inputs):
            raise CaseError(f"gradients must name one column for each of {inputs}.")
        for name in {cost, optimal} & set(table.entries):
            raise CaseError(f"{name!r} is a matrix. Name one entry, as in '{name}[0]'.")
        bounds = _by_column("bounds", bounds or {}, inputs, table)
        noise = _by_column("noise", noise or {}, measurements, table)

        self._stretches = stretches_of(table, sample_time, horizon == "fixed")
        self.notes = self._stretches.notes
        for note in self.notes:
            log.warning(note)
        rows = self._stretches.rows
        if (count := len(np.unique(self._stretches.scenarios))) < _FEWEST:
            raise DataError(
                f"{self.name} holds {count} scenarios; at least {_FEWEST} are needed, so that "
                "some can be held out."
            )
        super().__init__(
            self.name,
            inputs=[_input(table, name, np.sort(rows), bounds.get(name)) for name in inputs],
            measurements=[
                Measurement(_name(name), table.units[name], noise=Normal(0, noise.get(name, 0)))
                for name in measurements
            ],
        )
        self.constraints = ()
        self.sample_time = self._stretches.sample_time
        self.steps = int(self._stretches.lengths.max())
        self.horizon = horizon if times or self.sample_time else "infinite"
        self.has_gradients = bool(gradients)
        self.gain = _matrix("gain", gain, len(measurements), len(inputs))
        self.hessian = _matrix("hessian", hessian, len(inputs), len(inputs))

        def block(names: Sequence[Column]) -> Array:
            return np.array([table.numbers[name] for name in names]).T

        u, y = block(inputs), block(measurements)
        self._columns = (
            u[rows],
            y[rows],
            np.zeros(len(rows)) if cost is None else table.numbers[cost][rows],
            np.ones(len(rows)) if optimal is None else table.numbers[optimal][rows],
            block(gradients)[rows] if gradients else np.empty((len(rows), 0)),
        )
        self._digest = hashlib.sha256(u.tobytes() + y.tobytes()).hexdigest()[:24]

    def part(self, purpose: str | None = None) -> Solved:
        """Return the stretches for "training", "validation" or "test", or all of them."""
        stretches = self._stretches
        scenarios = np.unique(stretches.scenarios)
        if purpose:
            start, stop = (int(np.ceil(share * len(scenarios))) for share in _SHARES[purpose])
            scenarios = np.random.default_rng(0).permutation(scenarios)[start:stop]
        chosen = np.isin(stretches.scenarios, scenarios)
        outcomes = [
            Outcome("optimal", optima=(LoggedRun(*(c[at : at + n] for c in self._columns)),))
            for at, n in zip(stretches.starts[chosen], stretches.lengths[chosen], strict=True)
        ]
        return Solved(np.empty((len(outcomes), 0)), outcomes, f"table-{self._digest}")


def _given(column: Any) -> list[Column]:
    return [] if column is None else [column]


def _is_column(column: Any) -> bool:
    return isinstance(column, str) or (type(column) is int and column >= 0)


def _name(column: Column) -> str:
    return column if isinstance(column, str) else f"column {column}"


def _entries(table: Table, names: Sequence[Column]) -> list[Column]:
    return [column for name in names for column in table.entries.get(name, [name])]


def _by_column(
    role: str, given: Mapping[Column, Any], known: Sequence[Column], table: Table
) -> dict[Column, Any]:
    """Return settings by column. That of a matrix holds for each entry that has none of its own."""
    shared = {column: given[name] for name in given for column in _entries(table, [name])}
    for name in set(shared) - set(known):
        raise CaseError(f"{role} names {name!r}. {suggestion(str(name), map(str, known))}")
    return shared | {name: given[name] for name in given if name in known}


def _input(table: Table, name: Column, rows: Indices, bounds: Sequence[float] | None) -> Input:
    values = table.numbers[name][rows]
    low, high = float(values.min()), float(values.max())
    if bounds is None and low == high:
        raise DataError(f"{table.origin.source}: the input {name!r} is {low:g} in every row.")
    variable = Input(_name(name), table.units[name], bounds=tuple(bounds or (low, high)))  # type: ignore[arg-type]
    width = variable.upper - variable.lower
    slack = 1e-6 * (width if np.isfinite(width) else high - low)
    for at in np.flatnonzero((values < variable.lower - slack) | (values > variable.upper + slack)):
        place = table.origin.where(int(rows[at]), name)
        raise DataError(f"{place}: {values[at]:g} lies outside {bounds}.")
    nominal = float(np.clip(np.median(values), variable.lower, variable.upper))
    return Input(variable.name, variable.unit, bounds=variable.bounds, nominal=nominal)


def _matrix(role: str, values: ArrayLike | None, rows: int, columns: int) -> Array | None:
    if values is None:
        return None
    try:
        matrix = np.array(values, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim < 2 and columns == 1:
        matrix = matrix.reshape(-1, 1)
    if matrix.shape != (rows, columns) or not np.isfinite(matrix).all():
        raise CaseError(f"{role} must be {rows} rows of {columns} finite numbers, not {values!r}.")
    return matrix
