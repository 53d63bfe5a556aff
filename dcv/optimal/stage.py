"""One stage of the transcription, with its derivatives: all that needs compiling."""

import copy
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.compiler import compiled
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import Scheme, discretise
from dcv.process.plant import Plant
from dcv.process.variables import limits

_PENALTY = 1e3  # on scaled violations; exact as long as no scaled multiplier is larger
_HUGE = 1e20


class Stage:
    """A sample interval as functions of its scaled unknowns w and its parameters p.

    w is (state, stretch if the end time is free, input, slacks, collocation unknowns). The stretch
    is carried like a state; the interval lasts `whole + share * stretch` samples. p is
    (disturbances, time, whole, share, correction of the next state, whether this stage is the last,
    weight of the cost, back-offs). The rows of `value` are minus the next state, then equations,
    then inequalities <= 0.

    Constraints are softened by slacks with an exact penalty. An infeasible scenario then converges
    as quickly as any other, and its slacks name the constraint that cannot be kept.
    """

    def __init__(self, plant: Plant, scaling: Scaling, scheme: Scheme) -> None:
        case, symbol = plant.case, ca.SX.sym
        x, correction = symbol("x", len(case.states)), symbol("correction", len(case.states))
        stretch, u = symbol("stretch", int(case.horizon == "free")), symbol("u", len(case.inputs))
        slack, margin = (symbol(name, len(case.constraints)) for name in ("slack", "margin"))
        d = symbol("d", len(case.disturbances))
        t, whole, share, last, weight = ca.vertsplit(symbol("p", 5))

        inputs = scaling.inputs.unscaled(u)
        duration = case.sample_time * (whole + share * stretch if stretch.numel() else ca.SX(1))
        start = scaling.states.unscaled(x)
        interval = discretise(case, scaling, scheme, start, inputs, d, t, duration)
        points = [(state, z, inputs, d, time) for state, z, time in interval.points]
        after = scaling.states.scaled(points[-1][0]) + correction
        points[-1] = (scaling.states.unscaled(after), *points[-1][1:])

        values = [case.constrained(*point) for point in points]
        inequalities = []
        for j, constraint in enumerate(case.constraints):
            checked = values[1:] if scheme.dense and not constraint.terminal else values[-1:]
            if j in plant.feedthrough:
                checked = values[:1] if case.discrete else [values[0], *checked]
            sides = [(-1, constraint.lower), (1, constraint.upper)]
            for sign, bound in (side for side in sides if np.isfinite(side[1])):
                for value in checked:
                    excess = (sign * (value[j] - bound) + margin[j]) / scaling.constrained.span[j]
                    excess = ca.if_else(last, excess, -1) if constraint.terminal else excess
                    inequalities.append(excess - slack[j])
        cost = interval.cost + ca.if_else(last, case.terminal_cost(*points[-1]), 0)
        cost = weight * cost / scaling.cost + _PENALTY * ca.sum1(slack)
        equalities = ca.vertcat(-after, -stretch, *interval.equations)
        rows = ca.vertcat(equalities, *inequalities)

        blocks = [x, stretch, u, slack, *interval.states, *interval.algebraics]
        w, p = ca.vertcat(*blocks), ca.vertcat(d, t, whole, share, correction, last, weight, margin)
        edges = np.cumsum([0, *(block.numel() for block in blocks[:4])])
        self.states, self.stretch, self.inputs, self.slacks = map(slice, edges, edges[1:])
        self._copies = len(interval.states), len(interval.algebraics)
        self.n_x, self.n_w, self.n_p = int(edges[2]), w.numel(), p.numel()
        self.n_equal, self.n_rows = equalities.numel(), rows.numel()

        self.lower, self.upper = np.full(self.n_w, -np.inf), np.full(self.n_w, np.inf)
        self.lower[self.inputs], self.upper[self.inputs] = scaling.inputs.scaled(
            np.array(limits(case.inputs))
        )
        self.lower[self.slacks] = 0

        multipliers, factor = symbol("multipliers", self.n_rows), symbol("factor")
        jacobian = ca.jacobian(rows, w)
        hessian, gradient = ca.hessian(factor * cost + ca.dot(multipliers, rows), w)
        self.jacobian_sparsity, self.hessian_sparsity = jacobian.sparsity(), hessian.sparsity()
        self.exact = ca.Function("exact", [w, p], [rows, cost])  # `value` with no guard
        self.value = _finite("value", [w, p], [rows, cost])
        self.gradient = _finite("gradient", [w, p], [ca.gradient(cost, w)])
        self.jacobian = _finite("jacobian", [w, p], [rows, jacobian.nz[:]])
        self.hessian = _finite("hessian", [w, p, factor, multipliers], [gradient, hessian.nz[:]])

    def compiled(self) -> "Stage":
        """Return a faster copy, whose values are the same to the last bit."""
        stage, functions = copy.copy(self), (self.hessian, self.jacobian, self.gradient, self.value)
        with ThreadPoolExecutor() as pool:
            stage.hessian, stage.jacobian, stage.gradient, stage.value = pool.map(
                compiled, functions
            )
        return stage

    def unknowns(self, x: Array, z: Array, u: Array, stretch: float) -> Array:
        """Lay out a guess of scaled states (n + 1, n_x), algebraics and inputs (n, ...).

        The result has a row of w for each stage, and one more that holds the last state.
        """
        w = np.zeros((len(x), self.n_w))
        w[:, self.states], w[:, self.stretch], w[:-1, self.inputs] = x, stretch, u
        copies = np.tile(x[1:], self._copies[0]), np.tile(z, self._copies[1])
        w[:-1, self.slacks.stop :] = np.hstack(copies)
        return w


def _finite(name: str, arguments: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    """Make a function that gives a huge number in place of NaN, on which Fatrop would freeze."""
    columns = [ca.vec(ca.densify(output)) for output in outputs]
    guarded = [ca.if_else(ca.fabs(column) < _HUGE, column, _HUGE) for column in columns]
    return ca.Function(name, arguments, guarded, {"cse": True})
