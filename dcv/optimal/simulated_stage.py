"""A stage that the plant's adaptive integrator computes, with derivatives by finite differences."""

from itertools import combinations

import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal.scaling import Scaling
from dcv.optimal.stage import Checks, Stage
from dcv.process.plant import POINTS, Plant

_STEP = 1e-3  # of a scaled unknown: long enough for second differences to show above the noise
_LEAST = 1e-2  # the share of that step which is left for a state near zero


class SimulatedStage(Stage):
    """It is as exact as the plant, so it takes no correction. Its matrices are dense."""

    def __init__(self, plant: Plant, scaling: Scaling, checks: Checks) -> None:
        super().__init__(plant, scaling, checks, nodes=np.zeros(0))
        self._plant, self._scaling = plant, scaling
        own, self._pairs = np.eye(self.n_w), np.array([*combinations(range(self.n_w), 2)]).T
        self._stencil = np.vstack([0 * own[:1], own, -own, own[self._pairs].sum(axis=0)])

    def value(self, w: Array, p: Array) -> list[Array]:
        plant, scaling, checks, case = self._plant, self._scaling, self.checks, self._plant.case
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
        n, (centre, h) = self.n_w, self._differences(w)
        points = (centre[:, None] + h[:, None] * self._stencil).reshape(-1, n)
        values = np.hstack(self.value(points, np.repeat(p, len(self._stencil), axis=0)))
        values = values.reshape(len(w), len(self._stencil), -1)
        middle, up, down, both = np.split(values, [1, n + 1, 2 * n + 1], axis=1)
        (i, j), second = self._pairs, np.zeros((len(w), n, n, values.shape[2]))
        second[:, range(n), range(n)] = up + down - 2 * middle
        second[:, i, j] = second[:, j, i] = both - up[:, i] - up[:, j] + middle
        second /= (h[:, None] * h[:, :, None])[..., None]
        first = (up - down) / (2 * h[..., None]) + np.einsum("kijm,kj->kim", second, w - centre)
        checks = first[..., self.n_equal : -1]
        hessian = np.einsum("kijm,km->kij", second[..., :-1], multipliers) + second[..., -1]
        hessian += (checks * curvature[:, None]) @ checks.mT
        return [first[..., -1], first[..., :-1].mT.reshape(len(w), -1), hessian.reshape(len(w), -1)]

    def entries(self, output: int) -> tuple[Indices, Indices]:
        return np.divmod(np.arange((self.n_rows if output == 1 else self.n_w) * self.n_w), self.n_w)

    def _differences(self, w: Array) -> tuple[Array, Array]:
        """Return the points to take differences about, and their steps.

        No step takes an input beyond its bounds, or a state below zero that the path keeps above.
        """
        scale, h = self._scaling.states, np.full(w.shape, _STEP)
        sizes = scale.unscaled(w[:, self.states]) / scale.span
        positive = sizes.min(axis=0) > -_STEP * _LEAST
        h[:, self.states] *= np.where(positive, np.clip(sizes, _LEAST, 1), 1)
        low, high = np.full(self.n_w, -np.inf), np.full(self.n_w, np.inf)
        low[self.states] = np.where(positive, -scale.centre / scale.span, -np.inf)
        low[self.stretch], low[self.inputs], high[self.inputs] = 0, self.lower, self.upper
        return np.clip(w, low + h, high - h), h
