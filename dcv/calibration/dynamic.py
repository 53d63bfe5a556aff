"""The prediction errors of an extended Kalman filter along a log, and their slopes.

The slopes hold the filter's gains fixed. They still depend on earlier samples alone, so the fit is
consistent on an unstable plant and in closed loop: Ljung, "System Identification", Section 13.4.
"""

from functools import cached_property
from itertools import accumulate

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.calibration.predictor import OUTLIER, Pass
from dcv.calibration.sample import Sample
from dcv.errors import DataError
from dcv.estimation.filters import present
from dcv.logs.series import Series
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Parameter, names
from dcv.scales import column_scales
from dcv.symbolic.rowwise import Scan

_WIDE = 10  # declared deviations of a first state, as a log may start far from where runs do
_VAGUE = 0.3  # of its value, the size of a state that has neither a range nor a sensor
_BLOCK = 2048  # samples in one call, which bounds the memory


class DynamicPredictor:
    """Filters w = (states, disturbances and parameters, the inputs that are applied).

    A disturbance that is in the log is taken as known. Any other is estimated, as it is declared
    to behave.
    """

    corrections: tuple[float, ...] = (1.0, 0.1, 0.01, 1e-4)

    def __init__(self, case: DynamicCase, logs: list[Series]) -> None:
        self._case, n_x = case, len(case.states)
        self._columns = [
            i
            for i, y in enumerate(case.measurements)
            if y.name not in names(case.disturbances) and any(y.name in s.values for s in logs)
        ]
        self.sensors = [case.measurements[i].name for i in self._columns]
        self._step = _sample_time(case, logs)
        self._given = [*names(case.disturbances), *names(case.inputs)]
        self._parameters = [n_x + case.disturbances.index(p) for p in case.parameters]
        constant = [
            n_x + i
            for i, d in enumerate(case.disturbance_schedule.declared)
            if d.distribution.std and not (d.hold or d.drift or isinstance(d, Parameter))
            if not all(d.name in series.values for series in logs)
        ]
        self._firsts = [*range(n_x), *constant]
        self.first_names = [names(case.states + case.disturbances)[i] for i in self._firsts]
        self._n, self._n_l = n_x + len(self._given), len(case.learnt.numbers) if case.learnt else 0

        signals = [*names(case.states), *self.sensors, *names(case.inputs)]
        logged = np.vstack([series.matrix(signals) for series in logs]).T
        spreads = [
            column_scales(c[np.isfinite(c), None])[0] if np.isfinite(c).any() else 0 for c in logged
        ]
        x_sizes, self._y_sizes, u_sizes = np.split(spreads, [n_x, n_x + len(self.sensors)])
        declared = [s.start.std or _VAGUE * abs(s.start.mean) or 1.0 for s in case.states]
        self._sizes = np.where(x_sizes > 0, x_sizes, declared)
        for i, source in list(enumerate(case.past.sources))[case.past.first :]:
            self._sizes[i] = np.append(self._sizes, u_sizes)[source]

    def first(self, series: Series) -> tuple[Array, Array]:
        case, (expected, declared) = self._case, self._case.disturbance_schedule.prior()
        x, u = case.nominal_point.x, self._rows(series)[0, len(self.sensors) :]
        for i, column in enumerate(series.matrix(names(case.states)).T):
            x[i] = np.append(column[np.isfinite(column)], x[i])[0]
        for i, source in list(enumerate(case.past.sources))[case.past.first :]:
            x[i] = np.append(x, u[len(expected) :])[source]
        deviations = np.append(_WIDE * self._sizes, np.sqrt(declared.diagonal()))
        return np.append(x, expected)[self._firsts], deviations[self._firsts]

    def run(self, series: Series, values: Array, noise: Array, correction: float) -> Pass:
        n, n_x, n_y = self._n, len(self._case.states), len(self.sensors)
        P, declared = np.zeros((n, n)), self._case.disturbance_schedule.prior()[1]
        P[n_x : n_x + len(declared), n_x : n_x + len(declared)] = declared
        fitted = [*self._parameters, *self._firsts]
        P[fitted] = P[:, fitted] = 0
        X, real = np.zeros((len(values), n)), np.arange(n_x) < self._case.past.first
        X[np.r_[: len(self._parameters), len(values) - len(self._firsts) : len(values)], fitted] = 1
        jumps = (real * self._sizes) ** 2 * np.mean(noise / self._y_sizes**2)
        P[range(n_x), range(n_x)], Q = jumps, correction**2 * jumps
        carried = np.concatenate([self._start(values), P.ravel(), X.ravel(), noise, Q])
        out = _scanned(self._filter, carried, self._rows(series))
        *flat, slopes, gains, points = np.hsplit(out, n_y * np.cumsum([1, 1, 1, len(values), n]))
        means = [self._case.measurements[i].error.mean for i in self._columns]
        predicted, variances = (self._late(a) for a in (flat[0] + means, flat[2]))
        errors, slopes = (self._late(a, 0.0) for a in (flat[1], slopes.reshape(len(out), n_y, -1)))
        return Pass(predicted, errors, variances, slopes, gains, points)

    def errors(self, series: Series, values: Array, gains: Array) -> Array:
        rows = np.hstack([self._rows(series), gains])
        return self._late(_scanned(self._observer, self._start(values), rows), 0.0)

    def _late(self, values: Array, first: float | None = None) -> Array:
        """Move what belongs to a late sensor to the sample at which that shows it."""
        for j, column in enumerate(self._columns):
            if late := min(self._case.measurements[column].delay, len(values)):
                values[late:, j] = values[:-late, j].copy()
                values[:late, j] = values[0, j] if first is None else first
        return values

    def _start(self, values: Array) -> Array:
        """Return w, z and the learnt numbers."""
        x, z, u, _, _ = self._case.nominal_point
        w = np.concatenate([x, self._case.disturbance_schedule.prior()[0], u])
        parameters, numbers, first = np.split(values, np.cumsum([len(self._parameters), self._n_l]))
        w[self._parameters], w[self._firsts] = parameters, first
        return np.concatenate([w, z, numbers])

    def _rows(self, series: Series) -> Array:
        """Return the readings, the known disturbances and inputs, their variances, and the step."""
        y, given = series.matrix(self.sensors), series.matrix(self._given)
        steps = np.arange(len(series))
        for j, column in enumerate(self._columns):
            y[:, j] = np.append(
                y[:, j], [np.nan] * (late := self._case.measurements[column].delay)
            )[late:]
            y[:, j] -= self._case.measurements[column].error.mean
        variances, n_d = np.zeros_like(given), len(self._case.disturbances)
        for j, column in enumerate(given.T):
            if (known := steps[np.isfinite(column)]).size:  # a missing value is a random walk's
                wander = np.mean(np.diff(column[known]) ** 2) if known.size > 1 else 0.0
                gaps = np.diff(known, prepend=-known[0] - 1, append=2 * len(steps) - known[-1])
                variances[:, j] = (
                    np.isnan(column) * wander * gaps[np.searchsorted(known, steps)] / 2
                )
                given[:, j] = np.interp(steps, known, column[known])
            elif j >= n_d:
                raise DataError(f"{series.source} has no value of {self._given[j]!r}.")
        given[:, n_d:] += [u.error.mean for u in self._case.inputs]
        variances[:, n_d:] += [u.error.std**2 for u in self._case.inputs]
        return np.column_stack([y, given, variances, steps])

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self._case, self._columns, self._step, self._sizes)

    @cached_property
    def _filter(self) -> Scan:
        return Scan(self._function(sensitive=True), compiled=True)

    @cached_property
    def _observer(self) -> Scan:
        return Scan(self._function(sensitive=False), compiled=True)

    def _function(self, sensitive: bool) -> ca.Function:
        """Return one sample of the filter with its slopes, or else of an observer with given gains.

        X holds the slopes of w by the values.
        """
        case, n, n_y, n_l = self._case, self._n, len(self.sensors), self._n_l
        n_x, n_g, n_p = len(case.states), len(self._given), len(self._parameters)
        m = n_p + n_l + len(self._firsts)
        sizes = [n, len(case.algebraics), n_l, *[n * n, n * m, n_y, n_x] * sensitive]
        carried, (w, z, numbers, *rest) = _symbols(sizes)
        row, (y, given, spread, k, gains) = _symbols([n_y, n_g, n_g, 1, n * n_y * (not sensitive)])
        P, X = (ca.reshape(a, n, -1) for a in rest[:2]) if sensitive else (ca.MX(), ca.MX())
        by_numbers = ca.DM.eye(m)[n_p : n_p + n_l, :]

        def told(known: ca.MX) -> None:
            nonlocal w, P, X
            known = ca.vertcat(np.zeros(n_x), known)
            w = ca.if_else(known, ca.vertcat(np.zeros(n_x), given), w)
            if sensitive:
                kept = ca.diag(1 - known)
                P = kept @ P @ kept + ca.diag(known * ca.vertcat(np.zeros(n_x), spread))
                X = kept @ X

        is_input = np.arange(n_g) >= len(case.disturbances)
        told(present(given) * ca.logic_or(1.0 - is_input, k == 0))
        z, predicted, *slopes = self._sample.measured(sensitive)(w, z, k, numbers)
        before, errors, variances, tangents, chosen = w, [], [], [], []
        for i, column in enumerate(self._columns):  # one at a time, which needs no inverse
            c = slopes[0][i, :n]
            error = y[i] - predicted[i] - c @ (w - before)
            if period := case.periods[column]:
                error -= period * ca.floor(error / period + 0.5)
            if sensitive:
                variances.append(
                    ca.fmax(ca.bilin(P, c.T, c.T) + rest[2][i], (error / OUTLIER) ** 2)
                )
                chosen.append(gain := present(y[i]) * ca.densify(P @ c.T) / variances[-1])
                tangents.append(-ca.densify(c @ X + slopes[0][i, n:] @ by_numbers).T)
                X, P = X + gain @ tangents[-1].T, P - variances[-1] * gain @ gain.T
            else:
                gain = gains[i * n : (i + 1) * n]
            w += gain * ca.if_else(present(y[i]), error, 0)
            errors.append(error)
        told(ca.MX(ca.DM(1.0 * is_input)))
        x, d, u = ca.vertsplit(w, [0, n_x, n - len(case.inputs), n])
        point = ca.vertcat(x, z, u, d, k * self._step)
        w, z, *moved = self._sample.advanced(sensitive)(w, z, k, numbers)
        if not sensitive:
            return ca.Function("observer", [carried, row], _dense([w, z, numbers], errors))
        A, gained = moved[0][:, :n], moved[1] + ca.vertcat(rest[3], np.zeros(n_g))
        P, X = A @ (P + P.T) @ A.T / 2 + ca.diag(gained), A @ X + moved[0][:, n:] @ by_numbers
        results = [predicted, *errors, *variances, *tangents, *chosen, point]
        return ca.Function(
            "filter", [carried, row], _dense([w, z, numbers, P, X, *rest[2:]], results)
        )


def _sample_time(case: DynamicCase, logs: list[Series]) -> float:
    """Return that of the logs. It may differ from the case's, unless that counts in samples."""
    steps = [series.sample_time or case.sample_time for series in logs]
    counted = case.discrete or any(v.delay for v in (*case.inputs, *case.measurements))
    counted |= any(
        (d.hold or d.drift or d.profile) and not all(d.name in s.values for s in logs)
        for d in case.disturbance_schedule.declared
    )
    wanted = case.sample_time if counted else steps[0]
    for series, step in zip(logs, steps, strict=True):
        if not np.isclose(step, wanted, rtol=1e-2):
            other = f"{case.name!r}, which counts in samples," if counted else logs[0].source
            raise DataError(
                f"{series.source} has a sample every {step:g}, and {other} every {wanted:g}."
            )
    return wanted


def _symbols(sizes: list[int]) -> tuple[ca.MX, list[ca.MX]]:
    whole = ca.MX.sym("whole", sum(sizes))
    return whole, ca.vertsplit(whole, [0, *accumulate(sizes)])


def _dense(*groups: list[ca.MX]) -> list[ca.MX]:
    return [ca.veccat(*map(ca.densify, group)) for group in groups]


def _scanned(scan: Scan, carried: Array, rows: Array) -> Array:
    results = []
    for start in range(0, len(rows), _BLOCK):
        states, result = scan(carried, rows[start : start + _BLOCK])
        carried = states[-1]
        results.append(result)
    return np.vstack(results)
