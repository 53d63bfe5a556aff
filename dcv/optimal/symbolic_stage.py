"""A stage by a fixed scheme, with exact derivatives: all of a model that needs compiling."""

from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal import kinks
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import NODES, Scheme, discretise
from dcv.optimal.stage import Checks, Stage
from dcv.plant.dynamic import POINTS, Plant, algebraic_branches
from dcv.symbolic.jit import Jit
from dcv.symbolic.rowwise import Rowwise

_OTHER_ROOT = 1e-3  # a scaled move of an algebraic variable that is no mere correction


class SymbolicStage(Stage):
    def __init__(self, plant: Plant, scaling: Scaling, checks: Checks, scheme: Scheme) -> None:
        case, symbol = plant.case, ca.SX.sym
        x, correction = symbol("x", len(case.states)), symbol("correction", len(case.states))
        stretch, u = symbol("stretch", int(case.horizon == "free")), symbol("u", len(case.inputs))
        d = symbol("d", len(case.disturbances))
        t, whole, share, last, weight, width = ca.vertsplit(symbol("p", 6))
        self.kinked = kinks.has_kinks(case)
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
        self.n_p = self._p.numel()
        nodes = (np.arange(scheme.parts)[:, None] + NODES).ravel() / scheme.parts
        nodes, n_z = nodes[: len(interval.states)], len(interval.algebraics)
        super().__init__(plant, scaling, checks, nodes, n_z)
        self._branches = algebraic_branches(plant.case) if case.algebraics else None
        self._z_scale, self._given = scaling.algebraics, interval.given

    def keep_branch(self, w: Array, p: Array) -> bool:
        if not (self._branches and self._branches.several):
            return False
        given = self._points(w, p).reshape(len(w) * self._n_z, -1)
        scaled = w[:, -self._n_z * len(self._z_scale.span) :]
        z = self._z_scale.unscaled(scaled.reshape(len(given), -1))
        moves = np.nan_to_num((self._branches.solve(z, given) - z) / self._z_scale.span)
        scaled += moves.reshape(scaled.shape)
        return bool(np.abs(moves).max() > _OTHER_ROOT)

    @cached_property
    def _points(self) -> Rowwise:
        given = ca.densify(ca.vertcat(*self._given))
        return Rowwise(ca.Function("points", [self._w, self._p], [given]))

    def value(self, w: Array, p: Array) -> list[Array]:
        return self.values(w, p)

    def derivatives(self, w: Array, p: Array, multipliers: Array, curvature: Array) -> list[Array]:
        return self.slopes(w, p, 1.0, multipliers, curvature)

    def transition(self) -> ca.Function:
        """Return the next state and the cost of an explicit stage, from (w, p).

        The cost has no weight, so the curvature of a quadratic one folds into constants.
        """
        cost = ca.substitute(self._cost, self._p[-2], 1)
        return ca.Function("transition", [self._w, self._p], [self._rows[: self.n_x], cost])

    def violations(self) -> ca.Function:
        """Return the excesses at the end of the stage from (w, p), and a trace of the inputs."""
        checks = self.checks
        ends = np.flatnonzero(~checks.terminal & (checks.point == checks.point.max(initial=0)))
        excess = self._rows[(self.n_equal + ends).tolist(), :]
        residuals = ca.vertcat(excess * (excess > 0), 3e-4 * self._w[self.inputs])
        return ca.Function("violations", [self._w, self._p], [residuals])

    @cached_property
    def values(self) -> Jit:
        """From (w, p), the rows and the cost."""
        outputs = [self._rows, ca.densify(self._cost)]
        return Jit(ca.Function("value", [self._w, self._p], outputs, {"cse": True}))

    @cached_property
    def slopes(self) -> Jit:
        """The `derivatives`, whose third argument is the weight of the cost in the Lagrangian."""
        w, n = self._w, self.n_equal
        factor, multipliers = ca.SX.sym("factor"), ca.SX.sym("multipliers", self.n_rows)
        curvature, jacobian = ca.SX.sym("curvature", self.n_rows - n), ca.jacobian(self._rows, w)
        hessian = ca.hessian(factor * self._cost + ca.dot(multipliers, self._rows), w)[0]
        hessian += ca.triu2symm(ca.triu(jacobian[n:, :].T @ ca.diag(curvature) @ jacobian[n:, :]))
        hessian = ca.project(hessian, hessian.sparsity() + ca.Sparsity.diag(self.n_w))
        outputs = [ca.densify(ca.gradient(self._cost, w)), jacobian, hessian]
        arguments = [w, self._p, factor, multipliers, curvature]
        return Jit(ca.Function("derivatives", arguments, outputs, {"cse": True}))

    def entries(self, output: int) -> tuple[Indices, Indices]:
        rows, columns = self.slopes.function.sparsity_out(output).get_triplet()
        return np.array(rows, np.intp), np.array(columns, np.intp)
