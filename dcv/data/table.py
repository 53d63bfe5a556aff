"""A case that is known only from a table of optimal operation."""

import hashlib
import logging
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array, Indices
from dcv.data.solving import Solved
from dcv.errors import CaseError, DataError, suggestion
from dcv.logs.stretches import Stretches, split_at_gaps
from dcv.logs.timeline import TimeColumn, counted, run_numbers
from dcv.optimal.outcome import LoggedRun, Outcome
from dcv.process.case import Case
from dcv.process.distributions import Normal
from dcv.process.variables import Input, Measurement
from dcv.tables import Table, Tabular, read_table, table_name

log = logging.getLogger(__name__)

_SHARES = {"test": (0.0, 0.1), "validation": (0.1, 0.25), "training": (0.25, 1.0)}
_FEWEST = 5
T = TypeVar("T")


class TableCase(Case):
    """Optimal operation from a table, in place of a model.

    Args:
        path: is a file (text, xlsx, Parquet, npz or .mat), a DataFrame or a dict of arrays.
        inputs, measurements: name columns. A matrix `X` stands for `X[0]`, `X[1]` and so on.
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
        inputs: Sequence[str],
        measurements: Sequence[str],
        scenario: str | None = None,
        time: str | Sequence[str] | None = None,
        sample_time: float | None = None,
        cost: str | None = None,
        optimal: str | None = None,
        gradients: Sequence[str] | None = None,
        gain: ArrayLike | None = None,
        hessian: ArrayLike | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        noise: Mapping[str, float] | None = None,
        horizon: str = "infinite",
        skip_bad: bool = False,
        time_unit: str | None = None,
        timezone: str | None = None,
        dayfirst: bool | None = None,
        time_format: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        time_axis: int | None = None,
    ) -> None:
        self.name = table_name(path)
        gradients, bounds, noise = gradients or [], bounds or {}, noise or {}
        lists = {"inputs": inputs, "measurements": measurements, "gradients": gradients}
        for role, columns in lists.items():
            if not isinstance(columns, list | tuple) or not all(
                isinstance(c, str) for c in columns
            ):
                raise CaseError(f"{role} of a table must be a list of column names: {columns!r}.")
            self._distinct(f"column among its {role}", columns)
        if horizon not in ("fixed", "infinite"):
            raise CaseError(f"horizon must be 'fixed' or 'infinite', not {horizon!r}.")
        if skip_bad not in (True, False):
            raise CaseError(f"skip_bad must be True or False, not {skip_bad!r}.")
        if sample_time is not None and (
            time or not (isinstance(sample_time, Real) and 0 < sample_time < math.inf)
        ):
            raise CaseError(
                f"sample_time must be above 0, and is for a table without `time`: {sample_time!r}."
            )
        times = list(time) if isinstance(time, list | tuple) else [time] if time else []
        clock = TimeColumn(times, dayfirst, timezone, time_format, time_unit, skip_bad)  # type: ignore[arg-type]

        numbers = [*inputs, *measurements, *gradients, *filter(None, (cost, optimal))]
        table = read_table(
            path,
            list(dict.fromkeys(numbers)),
            [scenario] if scenario else [],
            times=clock.names,
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
            time_axis=time_axis,
            skip_bad=skip_bad,
        )
        inputs, measurements, gradients = (_entries(table, names) for names in lists.values())
        if gradients and len(gradients) != len(inputs):
            raise CaseError(f"gradients must name one column for each of {', '.join(inputs)}.")
        for name in filter(table.entries.get, filter(None, (cost, optimal))):
            raise CaseError(f"{name!r} is a matrix. Name one entry, as in '{name}[0]'.")
        bounds = _by_column("bounds", bounds, inputs, table)
        noise = _by_column("noise", noise, measurements, table)

        self._stretches, self.notes = _stretches(table, scenario, clock, sample_time, horizon)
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
                Measurement(name, table.units[name], noise=Normal(0, noise.get(name, 0)))
                for name in measurements
            ],
        )
        self.constraints = ()
        self.sample_time = self._stretches.sample_time
        self.steps = int(self._stretches.lengths.max())
        self.horizon = horizon if time or self.sample_time else "infinite"
        self.has_gradients = bool(gradients)
        self.gain = _matrix("gain", gain, len(measurements), len(inputs))
        self.hessian = _matrix("hessian", hessian, len(inputs), len(inputs))

        def block(names: Sequence[str]) -> Array:
            return np.array([table.numbers[name] for name in names]).T

        u, y = block(inputs), block(measurements)
        self._columns = (
            u[rows],
            y[rows],
            table.numbers[cost][rows] if cost else np.zeros(len(rows)),
            table.numbers[optimal][rows] if optimal else np.ones(len(rows)),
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


def _stretches(
    table: Table, scenario: str | None, clock: TimeColumn, sample_time: float | None, horizon: str
) -> tuple[Stretches, list[str]]:
    """Return the usable rows as stretches, and the notes on all that led to them."""
    count, labelled = len(table.origin.rows), run_numbers(table, scenario)
    runs = np.zeros(count, np.intp) if labelled is None else labelled
    usable = ~np.isnan(list(table.numbers.values())).any(axis=0)
    if scenario:
        usable &= np.array([bool(label) for label in table.labels[scenario]])
    timeline, notes = None, table.notes
    if clock.names:
        timeline, on_stamps = clock.read(table, runs)
        usable &= ~np.isnan(timeline.times)
        notes = notes + on_stamps
    elif sample_time or table.origin.runs is not None:
        sample_time = float(sample_time or 1)
        timeline = counted(table, runs, scenario, sample_time)
    if not (rows := np.flatnonzero(usable)).size:
        raise DataError(f"Every row has a bad cell. {' '.join(notes)}")

    if timeline is None:
        return Stretches.of_runs(rows, np.arange(count) if labelled is None else runs), notes
    stretches = split_at_gaps(timeline, rows, runs, sample_time)
    if labelled is None:
        stretches = stretches.in_pieces()
    elif horizon == "fixed":
        stretches = stretches.from_start(timeline, runs)
    return stretches, notes + stretches.notes


def _entries(table: Table, names: Sequence[str]) -> list[str]:
    return [column for name in names for column in table.entries.get(name, [name])]


def _by_column(role: str, given: Mapping[str, T], known: list[str], table: Table) -> dict[str, T]:
    """Return settings by column. That of a matrix holds for each entry that has none of its own."""
    shared = {column: given[name] for name in given for column in _entries(table, [name])}
    for name in set(shared) - set(known):
        raise CaseError(f"{role} names {name!r}. {suggestion(name, known)}")
    return shared | {name: given[name] for name in given if name in known}


def _input(table: Table, name: str, rows: Indices, bounds: Sequence[float] | None) -> Input:
    values = table.numbers[name][rows]
    low, high = float(values.min()), float(values.max())
    if bounds is None and low == high:
        raise DataError(f"{table.where(int(rows[0]), name)}: this input is {low:g} in every row.")
    variable = Input(name, table.units[name], bounds=tuple(bounds or (low, high)))  # type: ignore[arg-type]
    width = variable.upper - variable.lower
    slack = 1e-6 * (width if np.isfinite(width) else high - low)
    for at in np.flatnonzero((values < variable.lower - slack) | (values > variable.upper + slack)):
        place = table.where(int(rows[at]), name)
        raise DataError(f"{place}: {values[at]:g} lies outside {bounds}.")
    nominal = float(np.clip(np.median(values), variable.lower, variable.upper))
    return Input(name, variable.unit, bounds=variable.bounds, nominal=nominal)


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
