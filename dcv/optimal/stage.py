"""One stage of the transcription, with its derivatives: all that needs compiling."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.compiler import compiled
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import Scheme, discretise
from dcv.problem.plant import Plant
from dcv.problem.variables import limits

PENALTY = 1e3  # on scaled violations; exact as long as no scaled multiplier is larger
_HUGE = 1e20


class Stage:
    """A sample interval as functions of its scaled unknowns w and its parameters p.

    w is (state, input, length if the end time is free, slacks, collocation unknowns), and p is
    (disturbances, time, whether this stage is the last, weight of the cost, back-offs). The rows
    of `value` are minus the next state, then equations, then inequalities <= 0.

    Constraints are softened by slacks with an exact penalty. An infeasible scenario then converges
    as quickly as any other, and its slacks name the constraint that cannot be kept.
    """

    def __init__(self, plant: Plant, scaling: Scaling, scheme: Scheme) -> None:
        case = plant.case
        self.n_x, n_g = len(case.states), len(case.constraints)
        x, u = ca.SX.sym("x", self.n_x), ca.SX.sym("u", len(case.inputs))
        length = ca.SX.sym("length", int(case.horizon == "free"))
        slack, margin = ca.SX.sym("slack", n_g), ca.SX.sym("margin", n_g)
        d = ca.SX.sym("d", len(case.disturbances))
        t, last, weight = (ca.SX.sym(name) for name in ("t", "last", "weight"))

        inputs = scaling.inputs.unscaled(u)
        duration = case.sample_time * (length if length.numel() else ca.SX(1))
        interval = discretise(
            case, scaling, scheme, scaling.states.unscaled(x), inputs, d, t, duration
        )
        points = [(x, z, inputs, d, t) for x, z, t in interval.points]
        values = [case.constrained(*point) for point in points]
        inequalities = []
        for j, constraint in enumerate(case.constraints):
            checked = values[1:] if scheme.dense and not constraint.terminal else values[-1:]
            if j in plant.feedthrough:
                checked = values[:1] if case.discrete else [values[0], *checked]
            for value in checked:
                for sign, bound in ((-1, constraint.lower), (1, constraint.upper)):
                    if np.isfinite(bound):
                        excess = (sign * (value[j] - bound) + margin[j]) / scaling.constrained.span[
                            j
                        ]
                        excess = ca.if_else(last, excess, -1) if constraint.terminal else excess
                        inequalities.append(excess - slack[j])
        cost = interval.cost + ca.if_else(last, case.terminal_cost(*points[-1]), 0)
        cost = weight * cost / scaling.cost + PENALTY * ca.sum1(slack)
        equations = ca.vertcat(ca.SX(0, 1), *interval.equations)
        rows = ca.vertcat(-scaling.states.scaled(points[-1][0]), equations, *inequalities)

        blocks = [x, u, length, slack, *interval.states, *interval.algebraics]
        w, p = ca.vertcat(*blocks), ca.vertcat(d, t, last, weight, margin)
        edges = np.cumsum([0, *(block.numel() for block in blocks[:4])])
        self.states, self.inputs, self.length, self.slacks = map(slice, edges, edges[1:])
        self._copies = len(interval.states), len(interval.algebraics)
        self.n_w, self.n_p, self.n_rows = w.numel(), p.numel(), rows.numel()
        self.n_equal = self.n_x + equations.numel()

        self.lower, self.upper = np.full(self.n_w, -np.inf), np.full(self.n_w, np.inf)
        self.lower[self.inputs], self.upper[self.inputs] = map(
            scaling.inputs.scaled, limits(case.inputs)
        )
        self.lower[self.slacks] = 0

        multipliers, factor = ca.SX.sym("multipliers", self.n_rows), ca.SX.sym("factor")
        jacobian = ca.jacobian(rows, w)
        hessian, gradient = ca.hessian(factor * cost + ca.dot(multipliers, rows), w)
        self.jacobian_sparsity, self.hessian_sparsity = jacobian.sparsity(), hessian.sparsity()
        functions = [
            _finite("value", [w, p], [rows, cost]),
            _finite("gradient", [w, p], [ca.densify(ca.gradient(cost, w))]),
            _finite("jacobian", [w, p], [rows, jacobian.nz[:]]),
            _finite("hessian", [w, p, factor, multipliers], [ca.densify(gradient), hessian.nz[:]]),
        ]
        with ThreadPoolExecutor() as pool:
            self.value, self.gradient, self.jacobian, self.hessian = pool.map(compiled, functions)

    def unknowns(self, x: Array, z: Array, u: Array, lengths: Array) -> Array:
        """Lay out a guess of scaled states (n + 1, n_x), algebraics and inputs (n, ...) as w."""
        lengths = lengths[:, None][:, : self.length.stop - self.length.start]
        slacks = np.zeros((len(u), self.slacks.stop - self.slacks.start))
        copies = np.tile(x[1:], self._copies[0]), np.tile(z, self._copies[1])
        return np.hstack([x[:-1], u, lengths, slacks, *copies])


def _finite(name: str, arguments: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    """Make a function that gives a huge number in place of NaN, on which Fatrop would freeze."""
    columns = [ca.vec(ca.densify(output)) for output in outputs]
    guarded = [ca.if_else(ca.fabs(column) < _HUGE, column, _HUGE) for column in columns]
    return ca.Function(name, arguments, guarded, {"cse": True})
