"""One stage of the transcription, with its derivatives: all of a model that needs compiling."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal import kinks
from dcv.optimal.hot import Hot
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import NODES, Scheme, discretise
from dcv.process.plant import POINTS, Plant
from dcv.process.variables import limits, names

NO_EXCESS = 1e-6  # a scaled violation that counts as none
UNBOUNDED = 1e9  # the scaled bound of an input that has none
_PENALTY = 1e3  # on a sample's scaled violation; exact as long as no scaled multiplier is larger


@dataclass(frozen=True)
class Checks:
    """Each bound on a constraint at each point of a sample interval where the plant checks it."""

    constraint: Indices
    point: Indices
    sign: Array  # -1 for a lower bound
    bound: Array
    span: Array
    terminal: np.ndarray
    penalty: Array
    margin: Array  # the scaled back-off
    waived: Array  # the share of an excess at the start of a run that this check then lets pass

    @classmethod
    def of(cls, plant: Plant, scaling: Scaling, problem: Problem) -> "Checks":
        """A run that may start outside a bound has its first sample to return, at an even pace."""
        case, margins, rows = plant.case, problem.margins, []
        timed, moves = _reading_time(plant), names(case.past.constraints)
        end = 1 if case.discrete else POINTS
        for j, constraint in enumerate(case.constraints):
            if constraint.terminal:
                points = [end]
            elif constraint.name in moves:  # the same all through a sample
                points = [0]
            elif case.discrete:
                points = [0 if j in plant.feedthrough else end]
            else:  # what does not jump at the start was checked at the end of the interval before
                points = list(range(0 if j in plant.feedthrough or j in timed else 1, end + 1))
            span = scaling.constrained.span[j]
            size = (span, constraint.terminal, _PENALTY / len(points), margins[j] / span)
            returns = bool(problem.recover or margins[j]) and j not in plant.feedthrough
            for sign, bound in ((-1, constraint.lower), (1, constraint.upper)):
                for point in points if np.isfinite(bound) else ():
                    rows.append((j, point, sign, bound, *size, returns * (1 - point / end)))
        kinds = (np.intp, np.intp, float, float, float, bool, float, float, float)
        return cls(*(np.array([row[i] for row in rows], kind) for i, kind in enumerate(kinds)))

    def excess(self, constrained: Array) -> Array:
        """Return the scaled excess (n, checks) of a run's quantities (n, points, n_g).

        It includes the back-off. That of a terminal constraint is -1 before the last interval.
        """
        points = np.minimum(self.point, constrained.shape[1] - 1)  # the end stands for any missing
        excess = self.sign * (constrained[:, points, self.constraint] - self.bound) / self.span
        excess += self.margin
        excess[0] -= self.allowance(constrained[0, 0])
        excess[:-1, self.terminal] = -1
        return excess

    def allowance(self, start: Array) -> Array:
        """Return the scaled excess that passes in the first interval, from these values (n_g,)."""
        excess = self.sign * (start[self.constraint] - self.bound) / self.span + self.margin
        return self.waived * np.fmax(excess, 0)


class Stage:
    """A sample interval as functions of its scaled unknowns w and its parameters p.

    w is (state, stretch if the end time is free, input, collocation unknowns). The stretch is
    carried like a state; the interval lasts `whole + share * stretch` samples. p is (disturbances,
    time, whole, share, correction of the next state, whether this stage is the last, weight of the
    cost, width of rounded kinks). The rows of `value` are the next state, then the equations of
    collocation, and then the excess of each check.
    """

    def __init__(self, plant: Plant, scaling: Scaling, checks: Checks, scheme: Scheme) -> None:
        case, symbol = plant.case, ca.SX.sym
        x, correction = symbol("x", len(case.states)), symbol("correction", len(case.states))
        stretch, u = symbol("stretch", int(case.horizon == "free")), symbol("u", len(case.inputs))
        d = symbol("d", len(case.disturbances))
        t, whole, share, last, weight, width = ca.vertsplit(symbol("p", 6))
        self.checks, self.kinked = checks, kinks.has_kinks(case)
        case = kinks.rounded(case, scaling, width) if self.kinked else case

        inputs, start = scaling.inputs.unscaled(u), scaling.states.unscaled(x)
        duration = case.sample_time * (whole + share * stretch if stretch.numel() else ca.SX(1))
        interval = discretise(case, scaling, scheme, start, inputs, d, t, duration)
        end, z, t_end = interval.points[-1]
        after = scaling.states.scaled(case.shifted(end, inputs)) + correction
        final = case.terminal_cost(scaling.states.unscaled(after), z, inputs, d, t_end)
        self._cost = weight * (interval.cost + ca.if_else(last, final, 0)) / scaling.cost

        values = {}
        for point in set(checks.point.tolist()):
            fraction = point / (1 if case.discrete else POINTS)
            time = case.time_within(t, fraction * duration)
            values[point] = case.constrained(*interval.at(fraction)[:2], inputs, d, time)
        checked = [values[i][j] for i, j in zip(checks.point, checks.constraint, strict=True)]
        excess = (ca.vertcat(ca.SX(0, 1), *checked) - checks.bound) * (checks.sign / checks.span)
        excess = ca.if_else(ca.logic_or(last, ca.DM(1.0 - checks.terminal)), excess, -1)
        equalities = ca.vertcat(after, stretch, *interval.equations)
        self._rows = ca.densify(ca.vertcat(equalities, excess))

        self._w = ca.vertcat(x, stretch, u, *interval.states, *interval.algebraics)
        self._p = ca.vertcat(d, t, whole, share, correction, last, weight, width)
        edges = np.cumsum([0, x.numel(), stretch.numel(), u.numel()]).tolist()
        self.states, self.stretch, self.inputs = map(slice, edges, edges[1:])
        self.n_x, self.n_w, self.n_p = edges[2], self._w.numel(), self._p.numel()
        self.n_equal, self.n_rows = equalities.numel(), self._rows.numel()
        bounds = scaling.inputs.scaled(np.array(limits(case.inputs)))
        self.lower, self.upper = np.nan_to_num(bounds, posinf=UNBOUNDED, neginf=-UNBOUNDED)
        nodes = (np.arange(scheme.parts)[:, None] + NODES).ravel() / scheme.parts
        self._nodes, self._n_z = nodes[: len(interval.states)], len(interval.algebraics)

    def transition(self) -> ca.Function:
        """Return the next state and the cost of an explicit stage, from (w, p).

        Where the cost has no weight, the squared excesses at the end of the stage stand for it.
        """
        checks, weight = self.checks, self._p[-2]
        ends = np.flatnonzero(~checks.terminal & (checks.point == checks.point.max(initial=0)))
        excess = self._rows[(self.n_equal + ends).tolist(), :]
        violation = ca.sumsqr(excess * (excess > 0)) + 1e-7 * ca.sumsqr(self._w[self.inputs])
        cost = self._cost + (weight == 0) * violation if ends.size else self._cost
        return ca.Function("transition", [self._w, self._p], [self._rows[: self.n_x], cost])

    @cached_property
    def value(self) -> Hot:
        """From (w, p), the rows and the cost."""
        outputs = [self._rows, ca.densify(self._cost)]
        return Hot(ca.Function("value", [self._w, self._p], outputs, {"cse": True}))

    @cached_property
    def derivatives(self) -> Hot:
        """The gradient of the cost, the Jacobian of the rows and a Hessian, by their nonzeros.

        The arguments are w, p, the weights of the cost and of each row in the Lagrangian, and the
        curvature that a barrier gives each check.
        """
        w, n = self._w, self.n_equal
        factor, multipliers = ca.SX.sym("factor"), ca.SX.sym("multipliers", self.n_rows)
        curvature, jacobian = ca.SX.sym("curvature", self.n_rows - n), ca.jacobian(self._rows, w)
        hessian = ca.hessian(factor * self._cost + ca.dot(multipliers, self._rows), w)[0]
        hessian += ca.triu2symm(ca.triu(jacobian[n:, :].T @ ca.diag(curvature) @ jacobian[n:, :]))
        hessian = ca.project(hessian, hessian.sparsity() + ca.Sparsity.diag(self.n_w))
        outputs = [ca.densify(ca.gradient(self._cost, w)), jacobian, hessian]
        arguments = [w, self._p, factor, multipliers, curvature]
        return Hot(ca.Function("derivatives", arguments, outputs, {"cse": True}))

    def entries(self, output: int) -> tuple[Indices, Indices]:
        """Return the row and column of each nonzero of the Jacobian (1) or of the Hessian (2)."""
        rows, columns = self.derivatives.function.sparsity_out(output).get_triplet()
        return np.array(rows, np.intp), np.array(columns, np.intp)

    def unknowns(self, x: Array, z: Array, u: Array, stretch: float) -> Array:
        """Lay out a guess of scaled states (n + 1, n_x), algebraics and inputs (n, ...).

        The result has a row of w for each stage, and one more that holds the last state.
        """
        w = np.zeros((len(x), self.n_w))
        w[:, self.states], w[:, self.stretch], w[:-1, self.inputs] = x, stretch, u
        if self.inputs.stop < self.n_w:
            between = [x[:-1] + node * (x[1:] - x[:-1]) for node in self._nodes]
            w[:-1, self.inputs.stop :] = np.hstack([*between, np.tile(z, self._n_z)])
        return w

    def bend(self, w: Array, solved: Array) -> None:
        """Give a guess the shape that a solution has within each stage, from its own states on."""
        shift = np.tile(w[:-1, self.states] - solved[:-1, self.states], len(self._nodes))
        w[:-1, self.inputs.stop :] = solved[:-1, self.inputs.stop :]
        w[:-1, self.inputs.stop : self.inputs.stop + shift.shape[1]] += shift


def _reading_time(plant: Plant) -> list[int]:
    point = plant.case.constrained.sx_in()
    values = ca.vertsplit(plant.case.constrained(*point))
    return [j for j, value in enumerate(values) if ca.depends_on(value, point[-1])]
