"""A case that is known only from a table of optimal operation."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array, Indices
from dcv.data.solving import Solved
from dcv.errors import CaseError, DataError, suggestion
from dcv.optimal.outcome import LoggedRun, Outcome
from dcv.process.case import Case
from dcv.process.distributions import Normal
from dcv.process.variables import Input, Measurement
from dcv.tables import Table, read_table

_SHARES = {"test": (0.0, 0.1), "validation": (0.1, 0.25), "training": (0.25, 1.0)}
_FEWEST = 5


class TableCase(Case):
    """Optimal operation from a file (CSV, TSV, xlsx, npz or .mat), in place of a model.

    Args:
        inputs, measurements: name columns.
        scenario: names the column that tells runs apart. Runs are never split between training
            and testing. Without it, each row is a scenario, or one log is cut into stretches.
        time: names the column that orders each run. Without it, rows are steady states.
        cost: names the column of the cost still to come, by which branches are ranked.
        optimal: names a column that is 0 on rows that are only history, and 1 on the others.
        gradients: name the columns of the cost's gradient, one for each input.
        gain, hessian: are dy/du (n_y, n_u) and d2J/du2 (n_u, n_u) at a typical optimum.
        bounds: gives (lower, upper) by input. The default is the range in the table.
        noise: gives standard deviations by measurement, of noise that the table does not yet hold.
        horizon: is "fixed" for batches, whose best input depends on the time since the start.
        sheet, encoding, decimal: settle what the file itself leaves open.

    Raises:
        DataError: naming the file, row and column, if the table cannot be read beyond doubt.
    """

    kind = "table"

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        inputs: Sequence[str],
        measurements: Sequence[str],
        scenario: str | None = None,
        time: str | None = None,
        cost: str | None = None,
        optimal: str | None = None,
        gradients: Sequence[str] | None = None,
        gain: ArrayLike | None = None,
        hessian: ArrayLike | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        noise: Mapping[str, float] | None = None,
        horizon: str = "infinite",
        sheet: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.name = Path(path).name
        gradients, bounds, noise = gradients or [], bounds or {}, noise or {}
        lists = {"inputs": inputs, "measurements": measurements, "gradients": gradients}
        for role, columns in lists.items():
            if not isinstance(columns, list | tuple) or not all(
                isinstance(c, str) for c in columns
            ):
                raise CaseError(f"{role} of a table must be a list of column names: {columns!r}.")
            self._distinct(f"column among its {role}", columns)
        if gradients and len(gradients) != len(inputs):
            raise CaseError(f"gradients must name one column for each of {', '.join(inputs)}.")
        if horizon not in ("fixed", "infinite"):
            raise CaseError(f"horizon must be 'fixed' or 'infinite', not {horizon!r}.")
        for role, given, known in (("bounds", bounds, inputs), ("noise", noise, measurements)):
            for name in set(given) - set(known):
                raise CaseError(f"{role} names {name!r}. {suggestion(name, known)}")

        numbers = [*inputs, *measurements, *gradients, *filter(None, (time, cost, optimal))]
        table = read_table(
            path,
            list(dict.fromkeys(numbers)),
            [scenario] if scenario else [],
            sheet=sheet,
            encoding=encoding,
            decimal=decimal,
        )
        super().__init__(
            self.name,
            inputs=[_input(table, name, bounds.get(name)) for name in inputs],
            measurements=[
                Measurement(name, table.units[name], noise=Normal(0, noise.get(name, 0)))
                for name in measurements
            ],
        )
        self.constraints = ()
        self.horizon, self.has_gradients = horizon if time else "infinite", bool(gradients)
        self.gain = _matrix("gain", gain, len(measurements), len(inputs))
        self.hessian = _matrix("hessian", hessian, len(inputs), len(inputs))

        def block(names: Sequence[str]) -> Array:
            return np.array([table.numbers[name] for name in names]).T

        u, y = block(inputs), block(measurements)
        to_come = table.numbers[cost] if cost else np.zeros(len(u))
        slopes = block(gradients) if gradients else np.empty((len(u), 0))
        flags = table.numbers[optimal] if optimal else np.ones(len(u))
        runs, self.sample_time = _runs(table, scenario, time, len(u))
        self.steps = max(map(len, runs))
        self._runs = [
            LoggedRun(u[rows], y[rows], to_come[rows], flags[rows], slopes[rows]) for rows in runs
        ]
        self._digest = hashlib.sha256(u.tobytes() + y.tobytes()).hexdigest()[:24]
        if len(runs) < _FEWEST:
            raise DataError(
                f"{self.name} holds {len(runs)} scenarios; at least {_FEWEST} are needed, so that "
                "some can be held out."
            )

    def part(self, purpose: str | None = None) -> Solved:
        """Return the scenarios for "training", "validation" or "test", or all of them."""
        order = np.arange(len(self._runs))
        if purpose:
            start, stop = (int(np.ceil(share * len(order))) for share in _SHARES[purpose])
            order = np.sort(np.random.default_rng(0).permutation(order)[start:stop])
        outcomes = [Outcome("optimal", optima=(self._runs[i],)) for i in order]
        return Solved(np.empty((len(order), 0)), outcomes, f"table-{self._digest}")


def _input(table: Table, name: str, bounds: Sequence[float] | None) -> Input:
    values = table.numbers[name]
    low, high = float(values.min()), float(values.max())
    if bounds is None and low == high:
        raise DataError(f"{table.where(0, name)}: this input is {low:g} in every row.")
    variable = Input(name, table.units[name], bounds=tuple(bounds or (low, high)))  # type: ignore[arg-type]
    slack = 1e-6 * (variable.upper - variable.lower)
    for row in np.flatnonzero(
        (values < variable.lower - slack) | (values > variable.upper + slack)
    ):
        raise DataError(f"{table.where(int(row), name)}: {values[row]:g} lies outside {bounds}.")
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


def _runs(
    table: Table, scenario: str | None, time: str | None, count: int
) -> tuple[list[Indices], float]:
    """Return the rows of each run in order of time, and the sample time."""
    groups: dict[str, list[int]] = {}
    for row in range(count):
        label = table.labels[scenario][row] if scenario else "" if time else str(row)
        groups.setdefault(label, []).append(row)
    runs = [np.array(rows) for rows in groups.values()]
    if time is None:
        return runs, 0.0
    times = table.numbers[time]
    runs = [rows[np.argsort(times[rows], kind="stable")] for rows in runs]
    later = np.concatenate([rows[1:] for rows in runs])
    gaps = np.concatenate([np.diff(times[rows]) for rows in runs])
    usual = float(np.median(gaps)) if gaps.size else 0.0
    for i in np.flatnonzero((gaps == 0) | (np.abs(gaps - usual) > 0.05 * usual)):
        raise DataError(
            f"{table.where(int(later[i]), time)}: this sample is {gaps[i]:g} after the last, "
            f"where the usual gap is {usual:g}. Sample evenly, and give each run or unbroken "
            "stretch its own label in the column that `scenario` names."
        )
    return (runs if scenario else np.array_split(runs[0], min(20, count))), usual
