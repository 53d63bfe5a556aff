"""The errors of a static case in explaining steady states, one to a row, and their slopes.

A disturbance that is not logged is drawn anew for each row. It is estimated, and the model is
linearised there: the conditional estimation of Lindstrom and Bates (1990).
"""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.calibration.predictor import OUTLIER, Pass
from dcv.logs.series import Series
from dcv.plant.linearisation import total_jacobian
from dcv.plant.newton import Newton
from dcv.process.static import StaticCase
from dcv.process.variables import Parameter, names
from dcv.symbolic.rowwise import Rowwise

_LINEARISATIONS = 3


class StaticPredictor:
    """Its gains are where each row is linearised, and what makes its errors uncorrelated."""

    corrections: tuple[float, ...] = (0.0,)

    def __init__(self, case: StaticCase, logs: list[Series]) -> None:
        self._case, self.first_names = case, list[str]()
        given = names(case.inputs + case.disturbances)
        self._columns = [
            i
            for i, y in enumerate(case.measurements)
            if y.name not in given and any(y.name in series.values for series in logs)
        ]
        self.sensors = [case.measurements[i].name for i in self._columns]
        steady = case.steady_model(case.learnt)
        w, u, d = steady.sx_in()
        equations, _, measured, _ = steady(w, u, d)
        y, p = measured[self._columns, :], ca.vertcat(u, d)
        self._newton = Newton(ca.Function("f", [w, p], [ca.densify(equations)]), case.guess)
        slopes = total_jacobian(y, d, equations, w).T
        self._read = Rowwise(ca.Function("read", [w, p], [ca.densify(y), ca.densify(slopes)]))
        n_d, constants = len(case.disturbances), map(case.disturbances.index, case.parameters)
        self._fitted = [*constants, *range(n_d, d.numel())]
        self._spreads = np.array(
            [0 if isinstance(v, Parameter) else v.distribution.std for v in case.disturbances]
        )

    def first(self, series: Series) -> tuple[Array, Array]:
        return np.empty(0), np.empty(0)

    def run(self, series: Series, values: Array, noise: Array, correction: float) -> Pass:
        case, n_y = self._case, len(self.sensors)
        spreads = np.isnan(series.matrix(names(case.disturbances))) * self._spreads
        shifts, read = np.zeros_like(spreads), np.isfinite(series.matrix(self.sensors))
        for turn in range(_LINEARISATIONS if spreads.any() else 1):
            predicted, slopes, w, p = self._predicted(series, values, shifts)
            D = np.nan_to_num(slopes[..., : spreads.shape[1]]) * read[..., None]
            expected = predicted - np.einsum("nyd,nd->ny", D, shifts)
            gaps, cross = self._gaps(series, expected), D * spreads[:, None] ** 2
            covariance = cross @ D.mT + np.diag(noise)
            if turn < _LINEARISATIONS - 1 and spreads.any():
                shifts = (cross.mT @ np.linalg.solve(covariance, np.nan_to_num(gaps)[..., None]))[
                    ..., 0
                ]
        root = np.linalg.cholesky(covariance)
        sizes = root.diagonal(axis1=1, axis2=2)
        whitening = np.linalg.inv(root / sizes[:, None])
        gains = np.hstack([shifts, predicted - expected, whitening.reshape(len(root), n_y * n_y)])
        errors = self._whitened(series, predicted, gains)
        variances = np.fmax(sizes**2, (errors / OUTLIER) ** 2)
        tangents = -whitening @ np.nan_to_num(slopes[..., self._fitted])
        n_x, n_z, n_u = len(case.states), len(case.algebraics), len(case.inputs)
        order = [*names(case.inputs), *(hold.input for hold in case.held)]
        u = np.hstack([p[:, :n_u], w[:, n_x + n_z :]])[
            :, [order.index(v.name) for v in case.all_inputs]
        ]
        points = np.hstack(
            [w[:, : n_x + n_z], u, p[:, n_u : n_u + len(self._spreads)], 0 * u[:, :1]]
        )
        return Pass(predicted, errors, variances, tangents, gains, points)

    def errors(self, series: Series, values: Array, gains: Array) -> Array:
        shifts = gains[:, : len(self._spreads)]
        return self._whitened(series, self._predicted(series, values, shifts)[0], gains)

    def _whitened(self, series: Series, predicted: Array, gains: Array) -> Array:
        n_y = len(self.sensors)
        _, explained, whitening = np.hsplit(gains, np.cumsum([len(self._spreads), n_y]))
        gaps = self._gaps(series, predicted - explained)
        errors = np.einsum("nij,nj->ni", whitening.reshape(-1, n_y, n_y), np.nan_to_num(gaps))
        return np.asarray(errors + 0 * gaps)

    def _gaps(self, series: Series, expected: Array) -> Array:
        means = [self._case.measurements[i].error.mean for i in self._columns]
        return series.matrix(self.sensors) - means - expected

    def _predicted(self, series: Series, values: Array, shifts: Array) -> list[Array]:
        """Return the measurements, their slopes by d and the numbers, w, and (u, d, numbers)."""
        case, logged = self._case, series.matrix(names(self._case.disturbances))
        d = np.where(np.isnan(logged), [v.distribution.mean for v in case.disturbances], logged)
        d = np.pad(d + shifts, ((0, 0), (0, len(values) - len(case.parameters))))
        d[:, self._fitted] = values
        p, known = np.hstack([series.matrix(names(case.inputs)), d]), series.matrix(case.unknowns)
        w = self._newton(np.where(np.isnan(known), case.guess, known), p)
        y, slopes = self._read.outputs(w, p)
        return [y, slopes.reshape(*y.shape, -1), w, p]
