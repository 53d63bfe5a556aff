"""Derivatives of a whole batch by all its inputs: Zhou et al. on batch processes, Eqs. 29 to 32.

CasADi differentiates one sample interval, and the chain rule is then applied along the batch. That
takes time in proportion to the size of the result, where differentiating the whole run would not.
"""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import SolveError
from dcv.optimal.scaling import Scaling, probe
from dcv.optimal.schemes import Scheme, discretise, ladder
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.rowwise import Rowwise

_MISMATCH = 1e-3  # of a state's range: the most by which a scheme may miss the given path


@dataclass(frozen=True)
class Batches:
    """Runs of L steps: scenarios (n, n_s), states (n, L + 1, n_x) and the rest (n, L, ...)."""

    scenarios: Array
    states: Array
    algebraics: Array  # at the end of each interval
    inputs: Array


@dataclass(frozen=True)
class Derivatives:
    """Total derivatives by q, which is the inputs of every step in turn and then the scenario."""

    measurements: Array  # (n, L, n_y, n_q)
    inputs: Array  # (L, n_u, n_q)
    gradient: Array  # (n, n_q), of the cost
    hessian: Array  # (n, n_q, n_q), or empty


class Sensitivity:
    """Differentiates runs of one case."""

    def __init__(self, case: DynamicCase, tolerance: float) -> None:
        self._case, self.plant = case, Plant(case)
        self._scaling = scaling = probe(self.plant)
        self._schemes = ladder(case, scaling, tolerance)
        self._interval = cache(lambda scheme: _interval(case, scaling, scheme))

        x, z, u, d, t = point = case.measure.sx_in()
        y, g, w = case.measure(*point), case.residuals(*point), ca.vertcat(x, u, d)
        settled = ca.jacobian(y, z) @ ca.solve(ca.jacobian(g, z), ca.jacobian(g, w))
        slopes = ca.densify(ca.jacobian(y, w) - settled).T
        self._sensors = Rowwise(ca.Function("sensors", [x, z, u, d, t], [slopes]))

    def along(self, runs: Batches, second: bool) -> Derivatives:
        """Return the derivatives of these runs, and the cost's Hessian too if `second`.

        Raises:
            SolveError: if no discretisation follows the runs.
        """
        case, (n, steps, n_u) = self._case, runs.inputs.shape
        x, n_x = runs.states[:, :-1], len(case.states)
        d, t = case.unpack(runs.scenarios)[1], case.schedule(case.nominal, steps)[1][:, None]
        w = np.concatenate([x, runs.inputs, d], axis=2)
        point = (w, t, t == t[-1], runs.states[:, 1:], runs.algebraics)
        for scheme in self._schemes:
            first_order, second_order = self._interval(scheme)
            ends, slopes = first_order.outputs(*point)
            error = np.abs(ends[..., :-1] - runs.states[:, 1:]) / self._scaling.states.span
            if error.max() < _MISMATCH:
                break
        else:
            raise SolveError(f"No discretisation of {case.name!r} is fine enough to differentiate.")
        slopes = slopes.reshape(n, steps, n_x + 1, -1)
        flow, cost = slopes[:, :, :-1], slopes[:, :, -1]

        # Forwards: dw/dq at every step, for w = (x, u, d).
        unit = np.eye(steps * n_u + runs.scenarios.shape[1])
        du = unit[: steps * n_u].reshape(steps, n_u, -1)
        dx, dd = case.unpack(unit[:, steps * n_u :])
        dx, dd = dx.T, np.moveaxis(dd - dd[0], 0, -1)  # the first row has the profiles alone
        dw = np.empty((*w.shape, len(unit)))
        dw[:, 0, :n_x], dw[:, :, n_x:] = dx, np.concatenate([du, dd], axis=1)
        for k in range(steps - 1):
            dw[:, k + 1, :n_x] = flow[:, k] @ dw[:, k]
        stacked = dw.reshape(n, -1, len(unit))
        gradient = (cost.reshape(n, 1, -1) @ stacked)[:, 0]

        # Backwards: the costates weigh the curvature of each interval.
        hessian = np.empty(0)
        if second:
            weights = np.zeros((n, steps, n_x + 1))
            weights[..., -1] = 1
            for k in range(steps - 1, 0, -1):
                weights[:, k - 1, :-1] = (weights[:, k, None] @ slopes[:, k])[:, 0, :n_x]
            curvature = second_order(*point, weights).reshape(*w.shape, -1)
            hessian = stacked.mT @ (curvature @ dw).reshape(stacked.shape)
            hessian = (hessian + hessian.mT) / 2

        # A sensor is read before the move, so it sees the input of the step before.
        before = np.concatenate(
            [np.tile(case.nominal_point.u, (n, 1, 1)), runs.inputs[:, :-1]], axis=1
        )
        z = self.plant.settle(x, runs.algebraics, before, d, t[:, 0])
        sensors = self._sensors(x, z, before, d, t).reshape(n, steps, -1, w.shape[2])
        dw[:, :, n_x : n_x + n_u] = np.concatenate([0 * du[:1], du[:-1]])
        return Derivatives(sensors @ dw, du, gradient, hessian)


def _interval(case: DynamicCase, scaling: Scaling, scheme: Scheme) -> tuple[Rowwise, Rowwise]:
    """Return the end state and cost of an interval with their Jacobian, and a weighted Hessian.

    Both are functions of w = (x, u, d), the time, whether the interval is the last, and the states
    and algebraic variables at its end, from which collocation starts.
    """
    x, z, u, d, t = case.rates.sx_in()
    w, last, end = ca.vertcat(x, u, d), ca.SX.sym("last"), ca.SX.sym("end", x.numel())
    interval = discretise(case, scaling, scheme, x, u, d, t, ca.SX(case.sample_time))
    x_end, z_end, t_end = interval.points[-1]
    cost = interval.cost + ca.if_else(last, case.terminal_cost(x_end, z_end, u, d, t_end), 0)
    arguments, value = [w, t, last, end, z], ca.vertcat(x_end, cost)
    weights = ca.SX.sym("weights", value.numel())

    if scheme.implicit:
        unknowns = ca.vertcat(*interval.states, *interval.algebraics)
        guesses = [scaling.states.scaled(end)] * len(interval.states)
        guesses += [scaling.algebraics.scaled(z)] * len(interval.algebraics)
        guess = ca.Function("guess", [end, z], [ca.vertcat(*guesses)])
        outputs = [ca.vertcat(*interval.equations), value]
        system = ca.Function("system", [unknowns, w, t, last], outputs)
        options = {"error_on_fail": False, "abstol": 1e-11, "max_iter": 50}
        solve = ca.rootfinder("collocation", "newton", system, options)
        *arguments, weights = (ca.MX.sym("a", a.numel()) for a in (*arguments, weights))
        w, value = arguments[0], solve(guess(*arguments[3:]), *arguments[:3])[1]

    first = [ca.densify(value), ca.densify(ca.jacobian(value, w)).T]
    second = [ca.densify(ca.hessian(ca.dot(weights, value), w)[0])]
    return (
        Rowwise(ca.Function("first", arguments, first)),
        Rowwise(ca.Function("second", [*arguments, weights], second)),
    )
