"""Newton steps of a program with few states, by the Riccati recursion: linear in the horizon.

Rao, Wright and Rawlings (1998).
"""

from functools import cache

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.stage import Stage
from dcv.symbolic.jit import Jit


class Riccati:
    """Minimises q'dw + dw'H dw / 2 where the linearised dynamics hold.

    The unknowns of collocation are eliminated first, in every stage at once.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage, self._n = stage, stage.inputs.stop
        self._backward, self._forward = _recursions(stage.n_x, self._n)
        rows, columns = stage.entries(1)
        self._equal = np.flatnonzero(rows < stage.n_equal)
        self._in_jacobian = (rows * stage.n_w + columns)[self._equal]
        rows, columns = stage.entries(2)
        self._in_hessian = rows * stage.n_w + columns
        if stage.n_w > self._n:
            from dcv.optimal.banded import Banded  # SciPy is slow to import

            self._banded = Banded(stage)

    def load(self, jacobian: Array, hessian: Array, q: Array, defects: Array) -> None:
        """Take each stage's nonzeros, linear term and the errors of its equalities."""
        stage, n, n_x, count = self._stage, self._n, self._stage.n_x, len(q)
        J, H = np.zeros((count, stage.n_equal * stage.n_w)), np.zeros((count, stage.n_w**2))
        J[:, self._in_jacobian], H[:, self._in_hessian] = jacobian[:, self._equal], hessian
        J, H = J.reshape(count, -1, stage.n_w), H.reshape(count, -1, stage.n_w)
        # With z = (dx, du, 1): dw = Z z, the next dx = F z, and the slope by w is S z.
        F = np.concatenate([J[:, :n_x, :n], defects[:, :n_x, None]], axis=2)
        S = np.concatenate([H[:, :, :n], q[:, :, None]], axis=2)
        Q = S[:, :n]
        if stage.n_w > n:
            self._banded.factorise(jacobian)
            known = np.concatenate([J[:, n_x:, :n], defects[:, n_x:, None]], axis=2)
            self._Z, self._inner = -self._banded.solve(known), J[:, :n_x, n:]
            F += self._inner @ self._Z
            S += H[:, :, n:] @ self._Z
            Q, self._S = Q + self._Z[:, :, :n].mT @ S[:, n:], S[:, n:]
        self._F = F.reshape(count, -1)
        self._rows = np.hstack([Q.reshape(count, -1), self._F, np.zeros((count, 1))])[::-1]

    def step(self, damping: float) -> tuple[Array, Array] | None:
        """Return the step and the multipliers of the equalities, or None if it is no minimum."""
        stage, n, n_x, count = self._stage, self._n, self._stage.n_x, len(self._F)
        self._rows[:, -1] = damping
        values, policy = self._backward(np.zeros(n_x * (n_x + 1)), self._rows)
        values, first = values[::-1].reshape(count, n_x, n_x + 1), np.zeros(n_x)
        if not policy[:, 0].min() > 0:
            return None
        if stage.states.stop < n_x:  # with a free end time, the last state has no given first value
            if not values[0, -1, -2] > 0:
                return None
            first[-1] = -values[0, -1, -1] / values[0, -1, -2]
        self._policy = policy[::-1, 1:]
        ends, z = self._forward(first, np.hstack([self._F, self._policy]))
        dw, multipliers = np.zeros((count + 1, stage.n_w)), np.zeros((count, stage.n_equal))
        dw[:-1, :n], dw[-1, :n_x] = z[:, :-1], ends[-1]
        multipliers[:-1, :n_x] = (values[1:, :, :-1] @ ends[:-1, :, None])[..., 0] + values[
            1:, :, -1
        ]
        if stage.n_w > n:
            dw[:-1, n:] = (self._Z @ z[..., None])[..., 0]
            pull = self._S @ z[..., None] + self._inner.mT @ multipliers[:, :n_x, None]
            multipliers[:, n_x:] = -self._banded.solve(pull, transposed=True)[..., 0]
        return dw, multipliers

    @property
    def gains(self) -> Array:
        """The feedback (n, n_u, n_x) by which the last step's inputs follow its states."""
        return self._policy.reshape(len(self._policy), -1, self._stage.n_x + 1)[..., :-1]


@cache
def _recursions(n_x: int, n: int) -> tuple[Jit, Jit]:
    """Return one stage of the backward and of the forward pass, for n states and inputs.

    Matrices are flattened by rows, and an affine term is their last column.
    """

    def matrix(name: str, rows: int, columns: int) -> tuple[ca.SX, ca.SX]:
        flat = ca.SX.sym(name, rows * columns)
        return flat, ca.reshape(flat, columns, rows).T

    (v, V), (q, Q) = matrix("V", n_x, n_x + 1), matrix("Q", n, n + 1)
    (f, F), (k, K) = matrix("F", n_x, n + 1), matrix("K", n - n_x, n_x + 1)
    damping, dx = ca.SX.sym("damping"), ca.SX.sym("dx", n_x)

    ahead = V[:, :-1] @ F + ca.horzcat(ca.SX(n_x, n), V[:, -1])
    total = Q + F[:, :-1].T @ ahead + damping * ca.SX.eye(n + 1)[:-1, :]
    total = ca.horzcat(ca.triu2symm(ca.triu(total[:, :-1])), total[:, -1])
    # Gauss-Jordan elimination of the inputs, whose pivots are positive at a minimum.
    least = ca.SX(1)
    for i in range(n_x, n):
        least = ca.if_else(total[i, i] > 0, least, 0)
        row = total[i, :] / total[i, i]
        total -= total[:, i] @ row
        total[i, :] = row
    kept = [*range(n_x), n]
    value = ca.horzcat(ca.triu2symm(ca.triu(total[:n_x, :n_x])), total[:n_x, -1])
    policy = ca.vertcat(least, ca.vec(-total[n_x:, kept].T))
    backward = ca.Function("backward", [v, ca.vertcat(q, f, damping)], [ca.vec(value.T), policy])

    z = ca.vertcat(dx, K @ ca.vertcat(dx, 1), 1)
    forward = ca.Function("forward", [dx, ca.vertcat(f, k)], [F @ z, z])
    return Jit(backward, scan=True), Jit(forward, scan=True)
