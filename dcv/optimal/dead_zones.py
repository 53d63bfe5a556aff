"""Move inputs out of ranges in which they do nothing, where no slope leads a solver out."""

from dataclasses import replace

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum
from dcv.optimal.paths import Path, following, scheduled
from dcv.optimal.scaling import Scaling
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.rowwise import Rowwise

_LEVELS = np.linspace(-0.97, 0.97, 24)  # scaled values of an input, at which its slope is tried
_ACTING = 1e-3  # of the steepest of those slopes; the tail of a saturation has less


class DeadZones:
    def __init__(self, case: DynamicCase, scaling: Scaling) -> None:
        self._case, self._levels = case, scaling.inputs.unscaled(_LEVELS[:, None])
        point = case.rates.sx_in()
        slopes = ca.jacobian(ca.vertcat(case.rates(*point), case.residuals(*point)), point[2])
        self._possible = ca.depends_on(slopes, point[2]) or ca.depends_on(slopes, point[0])
        self._slopes = Rowwise(ca.Function("slopes", point, [ca.densify(ca.sum1(ca.fabs(slopes)))]))

    def left(self, scenario: Array, optimum: DynamicOptimum) -> Path | None:
        """Return a guess with each idle input at the nearest value that acts, if there are any."""
        if not self._possible:
            return None
        d, t = scheduled(self._case, scenario, len(optimum.inputs))
        x, z, u = optimum.states[:-1], optimum.algebraics, optimum.inputs.copy()
        if (effects := self._slopes(x, z, u, d, t[:, None])).all():
            return None
        for k, j in np.argwhere(effects == 0):
            tried = np.where(np.arange(u.shape[1]) == j, self._levels, u[k])
            slopes = self._slopes(x[k], z[k], tried, d[k], t[k])[:, j]
            acting = tried[slopes > _ACTING * np.fmax.reduce(slopes), j]
            if acting.size:
                u[k, j] = acting[np.abs(acting - u[k, j]).argmin()]
        if np.array_equal(u, optimum.inputs):
            return None
        return replace(following(self._case, scenario, optimum), inputs=u)
