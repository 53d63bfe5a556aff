"""Newton steps of a program with many states, by eliminating them all: linear in their number.

The condensing of Bock and Plitt (1984).
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse import csr_array

from dcv.arrays import Array, Indices
from dcv.optimal.banded import Banded
from dcv.optimal.stage import Stage


class Condensing:
    """Does the job of `Riccati` with sensitivities by z = (1, the stretch, every input in turn).

    On an unstable plant the sensitivities grow along the horizon, so a long one is left to IPOPT.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage, self._n, n_x = stage, stage.inputs.stop, stage.n_x
        self._banded = Banded(stage) if stage.n_w > self._n else None
        entries = stage.entries(1)
        self._next = _Blocks(*entries, range(n_x), stage.n_w)
        self._equations = _Blocks(*entries, range(n_x, stage.n_equal), self._n)
        self._hessian = _Blocks(*stage.entries(2), range(stage.n_w), stage.n_w)

    def load(self, jacobian: Array, hessian: Array, q: Array, defects: Array) -> None:
        """Take each stage's nonzeros, linear term and the errors of its equalities."""
        stage, n, n_x, count = self._stage, self._n, self._stage.n_x, len(q)
        n_u, used = n - n_x, 1 + n_x - stage.states.stop
        self._next.load(jacobian)
        self._equations.load(jacobian)
        self._hessian.load(hessian)
        if self._banded:
            self._banded.factorise(jacobian)
        self._Z, self._q = [], q
        self._reduced = np.zeros((used + count * n_u,) * 2)
        dx = np.zeros((n_x, used))
        dx[stage.stretch, 1:] = 1
        for k in range(count):  # a stage depends on no later input
            Z = np.zeros((stage.n_w, used + n_u))
            Z[:n_x, :used], Z[n_x:n, used:], used = dx, np.eye(n_u), used + n_u
            if self._banded:
                known = self._equations.times(k, Z[:n])
                known[:, 0] += defects[k, n_x:]
                Z[n:] = self._banded.solve(-known[None], first=k)[0]
            dx, slope = self._next.times(k, Z), self._hessian.times(k, Z)
            dx[:, 0] += defects[k, :n_x]
            slope[:, 0] += q[k]
            self._reduced[:used, :used] += Z.T @ slope
            self._Z.append(Z)
        self._end = dx

    def step(self, damping: float) -> tuple[Array, Array] | None:
        """Return the step and the multipliers of the equalities, or None if it is no minimum."""
        stage, n, n_x, count = self._stage, self._n, self._stage.n_x, len(self._Z)
        curvature = self._reduced[1:, 1:]
        factor, indefinite = dpotrf(curvature + damping * np.eye(len(curvature)))
        if indefinite:
            return None
        z = np.append(1, -dpotrs(factor, self._reduced[1:, 0])[0])
        dw, multipliers = np.zeros((count + 1, stage.n_w)), np.zeros((count, stage.n_equal))
        dw[:-1], dw[-1, :n_x] = [Z @ z[: Z.shape[1]] for Z in self._Z], self._end @ z
        costate = np.zeros(n_x)
        for k in reversed(range(count)):
            multipliers[k, :n_x] = costate
            slope = self._q[k] + self._hessian.weighed(k, dw[k]) + self._next.weighed(k, costate)
            if self._banded:
                inner = self._banded.solve(-slope[None, n:, None], True, k)[0, :, 0]
                multipliers[k, n_x:] = inner
                slope[:n] += self._equations.weighed(k, inner)
            costate = slope[:n_x]
        return dw, multipliers


class _Blocks:
    """Some `kept` rows and the first `width` columns of a sparse matrix that each stage has."""

    def __init__(self, rows: Indices, columns: Indices, kept: range, width: int) -> None:
        chosen = np.flatnonzero((rows >= kept.start) & (rows < kept.stop) & (columns < width))
        self._entries = chosen[np.lexsort((columns[chosen], rows[chosen]))]
        self._rows, self._columns = rows[self._entries] - kept.start, columns[self._entries]
        starts = np.searchsorted(self._rows, np.arange(len(kept) + 1))
        self._matrix = csr_array((np.ones(len(chosen)), self._columns, starts), (len(kept), width))

    def load(self, nonzeros: Array) -> None:
        self._values = np.ascontiguousarray(nonzeros[:, self._entries])

    def times(self, k: int, right: Array) -> Array:
        self._matrix.data = self._values[k]
        return self._matrix @ right

    def weighed(self, k: int, weights: Array) -> Array:
        """Return the sum of stage k's rows, each times its weight."""
        products = self._values[k] * weights[self._rows]
        return np.bincount(self._columns, products, self._matrix.shape[1]).astype(float)
