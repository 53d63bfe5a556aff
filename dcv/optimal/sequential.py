"""The interior-point method as a sequential one: each of its iterates is a run of the plant.

Collocation fails where a state runs out within a sample and the equations have a pole just below
zero, as Monod's kinetics do, or where a state jumps. An adaptive integrator has no trouble there.
Each Newton step is simulated under its own feedback, as in differential dynamic programming.
"""

import numpy as np

from dcv.arrays import Array
from dcv.optimal.interior_point import InteriorPoint, Iterations, Point
from dcv.optimal.program import Iterate, NotConverged, Program
from dcv.optimal.riccati import Riccati

_LENGTHS = np.array([1, 0.7, 0.5, 0.3, 0.15, 0.07, 0.03])  # of a step, all simulated at once
_SHORT = 0.2  # after a step no longer than this, the damping grows
_REACH = 0.9  # the share of the way to its bound that an input may go in one step
_NOISE = 1e-8  # the error in the merit that the integrator's tolerance causes
_OFF_CENTRE = 1e4  # the factor by which a multiplier may differ from the barrier's own


class Sequential(InteriorPoint):
    def _iterations(self, program: Program, guess: Iterate) -> Iterations:
        return _Simulations(self, program, guess)


class _Simulations(Iterations):
    """One solve. A run has no error in its dynamics, so the merit alone judges a step."""

    _most = 500  # iterations: each one lowers the cost, and IPOPT cannot take over
    _real = False  # whether the point is a run, and no longer the guess

    def _placed(self, w: Array, t: Array, s: Array, g: Array, defects: Array, cost: float) -> Point:
        room = -g
        room[:, self._soft] = 0  # this makes the parent reset the slacks to minimise the barrier
        return super()._placed(w, room, s, g, defects * (not self._real), cost)

    def _advance(
        self, slope: Array, jacobian: Array, hessian: Array, sigma: Array, wary: bool
    ) -> tuple[float, float]:
        directions = self._directions(slope, jacobian, hessian, sigma)
        damping = self._damping / 5 if self._damping > 1e-6 else 0.0
        limit = self._point.merit + _NOISE + 1e-14 * abs(self._point.merit)
        limit = limit if self._real else np.inf
        while damping < 1e8:
            if step := directions(damping):
                trials = self._simulated(self._point.w + _LENGTHS[:, None, None] * step.dw)
                merits = np.nan_to_num([trial.merit for trial in trials], nan=np.inf, posinf=np.inf)
                best = int(np.argmin(merits - _NOISE / 10 * _LENGTHS))
                if merits[best] < limit:
                    self._point, self._real, length = trials[best], True, _LENGTHS[best]
                    self._follow(step, length)
                    self._recentre()
                    self._damping = damping if length > _SHORT else max(10 * damping, 1e-4)
                    return damping, length
            damping = max(8 * damping, 1e-5)
        raise NotConverged("no step makes progress")

    def _simulated(self, w: Array) -> list[Point]:
        """Run the plant along paths (m, n + 1, n_w), with the step's feedback about each."""
        stage, point, newton = self._stage, self._point, self._method.newton
        assert isinstance(newton, Riccati)
        bounded, gains, n_x, count = self._method.bounded, newton.gains, stage.n_x, len(self._p)
        low, high = point.w.copy(), point.w.copy()
        for box, bound in zip((low, high), self._bounds, strict=True):
            box[:, bounded] += _REACH * (bound - box[:, bounded])
        rows, costs = np.empty((len(w), count, stage.n_rows)), np.empty((len(w), count, 1))
        for k in range(count):
            free = stage.inputs if k else bounded
            w[:, k, free] = np.clip(w[:, k, free], low[k, free], high[k, free])
            rows[:, k], costs[:, k] = stage.value(w[:, k], self._p[[k] * len(w)])
            if k + 1 < count:
                w[:, k + 1, n_x:] += (rows[:, k, :n_x] - w[:, k + 1, :n_x]) @ gains[k + 1].T
            w[:, k + 1, :n_x] = rows[:, k, :n_x]
        return [
            self._placed(path, point.t, point.s, *self._judged(path, *outputs))
            for path, *outputs in zip(w, rows, costs, strict=True)
        ]

    def _recentre(self) -> None:
        """Keep the multipliers within reach of the slacks, which have not followed their step."""
        point, central = self._point, self._mu / self._point.t
        self._y = np.clip(self._y, central / _OFF_CENTRE, central * _OFF_CENTRE)
        soft = self._y[:, self._soft]
        np.minimum(soft, self._rho - self._mu / point.s / _OFF_CENTRE, out=soft)
