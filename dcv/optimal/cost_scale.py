"""How much of a run's cost is at stake, whatever constant the cost includes."""

from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.jit import Jit

_LEAST_MOVE = 0.03  # of its scale: a variable that stays put counts as moving by so much
_ROUNDING = 1e-10  # of the cost itself: a smaller scale would tell rounding errors apart


class CostScale:
    """Weighs how far each variable moves in a run by the slope of the cost along it.

    For a quadratic cost that falls to zero, the result is about the cost itself. `spans` are the
    scales of the states, the algebraic variables and the inputs, in one row.
    """

    def __init__(self, case: DynamicCase, spans: Array) -> None:
        self._case, self._least = case, _LEAST_MOVE * spans
        *decisions, _, t = point = case.stage_cost.sx_in()
        stage, end = case.stage_cost(*point), case.terminal_cost(*point)
        slopes = [ca.gradient(cost, ca.vertcat(*decisions)) for cost in (stage, end)]
        # If the end time is free, the cost of going on is at stake too.
        waiting = (stage + ca.gradient(end, t)) * (case.horizon == "free")
        outputs = [ca.densify(ca.fabs(output)) for output in (*slopes, waiting)]
        self._slopes = Jit(ca.Function("slopes", point, outputs))

    def __call__(
        self, x: Array, z: Array, u: Array, d: Array, t: Array, cost: Array | float = 0
    ) -> Any:
        """Return the scale of a run of n samples, or of each of a batch. `x` has one more row."""
        n = u.shape[-2]
        rows = np.minimum(np.arange(n + 1), n - 1)
        z, u, d = (a.take(rows, axis=-2) for a in (z, u, d))
        stage, end, waiting = self._slopes(x, z, u, d, t[..., rows, None])
        w = np.concatenate([x, z, u], axis=-1)
        ordered = np.sort(w, axis=-2)
        moves = np.abs(w - ordered[..., (n + 1) // 2, None, :]) + self._least
        length = 1 if self._case.discrete else self._case.sample_time
        parts = [
            (length / 2 * stage * moves)[..., :-1, :].reshape(*w.shape[:-2], -1),
            end[..., -1, :] * (ordered[..., -1, :] - ordered[..., 0, :] + self._least),
            length * waiting[..., :-1, 0],
        ]
        terms = np.concatenate(parts, axis=-1)
        return np.where(np.isfinite(terms), terms, 0).sum(axis=-1) + _ROUNDING * np.abs(cost)
