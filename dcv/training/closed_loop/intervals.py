"""Derivatives of the sample intervals that a plant has been through, by v = (state, input)."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.cross_entropy import scaling_for
from dcv.plant.dynamic import POINTS, Plant
from dcv.plant.linearisation import fastest_rate, halvings, total_jacobian, transition
from dcv.symbolic.rowwise import Rowwise

_SMALL = 8  # states and inputs, up to which every point of an interval is linearised


class Intervals:
    """The slopes follow the plant's own path. The curvatures only shape steps, and are rough.

    Attributes:
        stage: takes the states and algebraic variables at an interval's points, (u, d, t,
            duration), the costate at its end, and the slopes and curvatures of the penalty by each
            constrained quantity at each point. It gives the transposed transition matrix of v, and
            the slope and the curvature by v of the interval's cost and penalties.
        end: takes (x, z, u, d, t), the price of a free end that was missed or else 0, and the
            slopes of the penalties there. It gives the slope and the curvature of the final cost,
            with the end time following.
    """

    def __init__(self, plant: Plant, solver: str) -> None:
        self._case = case = plant.case
        self._point = x, z, u, _, _ = case.rates.sx_in()
        self._v, self._z = ca.vertcat(x, u), z
        self._residuals = case.residuals(*self._point)
        self._stride = 1 if case.discrete else (1, 2, 4)[min((self._v.numel() - 1) // _SMALL, 2)]
        self._parts = 1 if case.discrete else POINTS // self._stride

        rates = ca.densify(self._slopes(case.rates(*self._point))[:, : x.numel()])
        scaling = scaling_for(plant, solver)
        states, inputs, d, t, _ = scaling.probes
        jacobians = Rowwise(ca.Function("rates", self._point, [rates]))(
            states, scaling.probed_algebraics, inputs, d, t
        )
        fastest = fastest_rate(jacobians.reshape(-1, x.numel(), x.numel()))
        self._halvings = halvings(fastest, case.sample_time / self._parts)
        self.stage, self.end = Rowwise(self._stage(), compiled=True), Rowwise(self._end())

    def _slopes(self, values: ca.SX) -> ca.SX:
        return total_jacobian(values, self._v, self._residuals, self._z)

    def _stage(self) -> ca.Function:
        case, n, n_g = self._case, self._v.numel(), len(self._case.constraints)
        x, z, u, d, _ = self._point
        costate, rates = ca.SX.sym("costate", x.numel()), case.rates(*self._point)
        cost = case.stage_cost(*self._point)
        hamiltonian = self._slopes(self._slopes(cost + ca.dot(costate, rates)).T)
        flows = self._slopes(ca.vertcat(rates, ca.SX(u.numel(), 1), cost))
        flows = ca.horzcat(flows, ca.SX(n + 1, 1))  # of v and the cost so far
        local = ca.Function("local", [*self._point, costate], [flows, hamiltonian])
        sensed = ca.Function("sensed", self._point, [self._slopes(case.constrained(*self._point))])

        count = 1 + self._parts * self._stride
        xs, zs = ca.MX.sym("x", x.numel(), count), ca.MX.sym("z", z.numel(), count)
        given, costate = (
            ca.MX.sym("given", u.numel() + d.numel() + 2),
            ca.MX.sym("costate", x.numel()),
        )
        slopes, curvatures = (ca.MX.sym(name, n_g, count) for name in ("slopes", "curvatures"))
        u, d, t, duration = ca.vertsplit(given, np.cumsum([0, u.numel(), d.numel(), 1, 1]).tolist())
        h = 1 if case.discrete else duration / self._parts

        matrix, slope, curvature = ca.MX(ca.DM(np.eye(n + 1, n))), ca.MX.zeros(n), ca.MX.zeros(n, n)
        for part in range(self._parts + 1):
            a, b = part * self._stride, (part + 1) * self._stride
            points = slice(max(a - self._stride + 1, 0), a + 1)
            G = sensed(xs[:, a], zs[:, a], u, d, case.time_within(t, part * h)) @ matrix[:n, :]
            slope += G.T @ ca.sum2(slopes[:, points])
            curvature += G.T @ (ca.diag(ca.sum2(curvatures[:, points])) @ G)
            if part == self._parts:
                break
            if case.discrete:
                flows, hamiltonian = local(xs[:, 0], zs[:, 0], u, d, t, costate)
                after = flows[:, :n] + np.diag([0] * x.numel() + [1] * u.numel() + [0])[:, :n]
                midway = matrix[:n, :]
            else:
                middle = ((path[:, a] + path[:, b]) / 2 for path in (xs, zs))
                elapsed = case.time_within(t, (part + 0.5) * h)
                flows, hamiltonian = local(*middle, u, d, elapsed, costate)
                after = transition(h * flows, self._halvings) @ matrix
                midway = (matrix + after)[:n, :] / 2
            matrix, curvature = after, curvature + h * ca.MX(midway.T) @ (hamiltonian @ midway)
        results = [matrix[:n, :].T, slope + matrix[n, :].T, curvature]
        arguments = [xs, zs, given, costate, slopes, curvatures]
        return ca.Function("stage", arguments, list(map(ca.densify, results)))

    def _end(self) -> ca.Function:
        case, point, n_x = self._case, self._point, len(self._case.states)
        missed, penalties = ca.SX.sym("missed"), ca.SX.sym("penalties", len(case.constraints))
        final, constrained = case.terminal_cost(*point), case.constrained(*point)
        multiplier, price = ca.SX.sym("multiplier"), ca.SX(0)
        if case.horizon == "free":

            def rate(value: ca.SX) -> ca.SX:
                along = self._slopes(value)[:, :n_x] @ case.rates(*point)
                return along + ca.jacobian(value, point[-1])

            waiting = case.stage_cost(*point) + rate(final + ca.dot(penalties, constrained))
            price = ca.if_else(missed == 0, waiting / rate(constrained[-1]), -missed)
            final -= multiplier * constrained[-1]
        slope = self._slopes(final).T
        results = ca.substitute([slope, self._slopes(slope)], [multiplier], [price])
        return ca.Function("end", [*point, missed, penalties], list(map(ca.densify, results)))


def shaped(rows: Array, height: int) -> Array:
    """Return matrices that `Rowwise` has flattened from their transposes."""
    return rows.reshape(len(rows), height, -1)
