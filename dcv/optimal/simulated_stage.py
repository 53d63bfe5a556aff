"""A stage that the plant's adaptive integrator computes, with derivatives by finite differences."""

import copy
from itertools import combinations

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal.scaling import Scaling
from dcv.optimal.stage import Checks, Stage
from dcv.plant.dynamic import POINTS, Plant
from dcv.process.dynamic import DynamicCase

_STEP = 1e-5  # of a scaled unknown: long enough for second differences to show above rounding
_TOLERANCE = 1e-6  # of the runs that give them


class SimulatedStage(Stage):
    """It is as exact as the plant, so it takes no correction. Its matrices are dense."""

    def __init__(self, plant: Plant, scaling: Scaling, checks: Checks) -> None:
        super().__init__(plant, scaling, checks, nodes=np.zeros(0))
        self._plant, self._scaling = plant, scaling
        self._batched = Plant(_without_offset(plant.case), _TOLERANCE, batch=3)
        own, self._pairs = np.eye(self.n_w), np.array([*combinations(range(self.n_w), 2)]).T
        # A centre and a point on either side, along each unknown and each pair of them.
        lines = np.vstack([own, own[self._pairs].sum(axis=0)])
        self._stencil = np.stack([0 * lines, lines, -lines], axis=1).reshape(-1, self.n_w)

    def value(self, w: Array, p: Array) -> list[Array]:
        return self._simulated(self._plant, w, p)

    def _simulated(self, plant: Plant, w: Array, p: Array) -> list[Array]:
        scaling, checks, case = self._scaling, self.checks, self._plant.case
        d, rest = np.hsplit(p, [len(case.disturbances)])
        t, whole, share, *_, last, weight, _ = rest.T
        x = scaling.states.unscaled(w[:, self.states])
        u, z = scaling.inputs.unscaled(w[:, self.inputs]), x[:, :0]
        duration = case.sample_time * (whole + share * w[:, self.stretch].sum(axis=1))
        path = plant.advance(x, z, u, d, t, duration, 1 if checks.terminal.all() else POINTS)
        end, cost = path.states[:, -1], path.cost[:, -1]
        if last.any():
            cost = cost + np.where(last, plant.terminal_cost(end, z, u, d, t + duration), 0)
        excess = checks.beyond(path.constrained)
        excess[np.outer(last == 0, checks.terminal)] = -1
        rows = np.hstack([scaling.states.scaled(end), w[:, self.stretch], excess])
        return [rows, (weight * cost / scaling.cost)[:, None]]

    def derivatives(self, w: Array, p: Array, multipliers: Array, curvature: Array) -> list[Array]:
        n, centre = self.n_w, self._centres(w)
        points, p = centre[:, None] + _STEP * self._stencil, p.repeat(len(self._stencil), axis=0)
        values = np.hstack(self._simulated(self._batched, points.reshape(-1, n), p))
        middle, up, down = np.moveaxis(values.reshape(len(w), -1, 3, values.shape[1]), 2, 0)
        bends = ((up - middle) + (down - middle)) / _STEP**2
        (i, j), second = self._pairs, np.zeros((len(w), n, n, values.shape[1]))
        second[:, range(n), range(n)] = bends[:, :n]
        second[:, i, j] = second[:, j, i] = (bends[:, n:] - bends[:, i] - bends[:, j]) / 2
        first = (up - down)[:, :n] / (2 * _STEP) + np.einsum("kijm,kj->kim", second, w - centre)
        checks = first[..., self.n_equal : -1]
        hessian = np.einsum("kijm,km->kij", second[..., :-1], multipliers) + second[..., -1]
        hessian += (checks * curvature[:, None]) @ checks.mT
        return [first[..., -1], first[..., :-1].mT.reshape(len(w), -1), hessian.reshape(len(w), -1)]

    def entries(self, output: int) -> tuple[Indices, Indices]:
        return np.divmod(np.arange((self.n_rows if output == 1 else self.n_w) * self.n_w), self.n_w)

    def _centres(self, w: Array) -> Array:
        """Return the points to take differences about.

        No step takes an input beyond its bounds, or a state below zero that the path keeps above.
        """
        zero = self._scaling.states.scaled(0 * w[0, self.states])
        low, high = np.full(self.n_w, -np.inf), np.full(self.n_w, np.inf)
        low[self.states] = np.where(w[:, self.states].min(axis=0) > zero - _STEP, zero, -np.inf)
        low[self.stretch], low[self.inputs], high[self.inputs] = 0, self.lower, self.upper
        return np.clip(w, low + _STEP, high - _STEP)


def _without_offset(case: DynamicCase) -> DynamicCase:
    """Drop the constant terms of the cost, whose rounding would swamp a second difference."""
    bare, point = copy.copy(case), case.stage_cost.sx_in()
    decisions = ca.vertcat(*point[:3], point[-1])
    # If the end time is free, a constant in the stage cost is the price of time.
    for name in ("terminal_cost", "stage_cost")[: 1 if case.horizon == "free" else 2]:
        cost = _varying_terms(ca.densify(getattr(case, name)(*point)), decisions)
        setattr(bare, name, ca.Function(name, point, [cost]))
    return bare


def _varying_terms(total: ca.SX, decisions: ca.SX) -> ca.SX:
    """Return the sum of those terms of a weighted sum that depend on the decisions."""
    kept, terms = ca.SX(0), [(ca.SX(1), total)]
    while terms:
        weight, term = terms.pop()
        code, parts = term.op(), [term.dep(i) for i in range(term.n_dep())]
        fixed = [not ca.depends_on(part, decisions) for part in parts]
        if code in (ca.OP_ADD, ca.OP_SUB):
            terms += [(weight, parts[0]), (weight if code == ca.OP_ADD else -weight, parts[1])]
        elif code in (ca.OP_NEG, ca.OP_TWICE):
            terms.append((ca.SX.unary(code, weight), parts[0]))
        elif code in (ca.OP_MUL, ca.OP_DIV) and fixed[1]:
            terms.append((ca.SX.binary(code, weight, parts[1]), parts[0]))
        elif code == ca.OP_MUL and fixed[0]:
            terms.append((weight * parts[0], parts[1]))
        elif ca.depends_on(term, decisions):
            kept += weight * term
    return kept
