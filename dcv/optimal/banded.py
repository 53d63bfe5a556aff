"""Solve the linearised equations of collocation, in time that follows the model's sparsity."""

import casadi as ca
import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from dcv.arrays import Array
from dcv.optimal.stage import Stage
from dcv.plant.steppers import banded_order


class Banded:
    """The Jacobian of each stage's equations by its own unknowns, reordered into a narrow band."""

    def __init__(self, stage: Stage) -> None:
        n_x, n = stage.n_x, stage.inputs.stop
        self._size = stage.n_w - n
        rows, columns = stage.entries(1)
        whole = ca.Sparsity.triplet(stage.n_rows, stage.n_w, rows.tolist(), columns.tolist())
        matched, self._columns = banded_order(ca.DM(whole, 1)[n_x : stage.n_equal, n:].sparsity())
        self._rows = matched[self._columns]
        self._row_places, self._column_places = np.argsort(self._rows), np.argsort(self._columns)
        self._entries = np.flatnonzero((rows >= n_x) & (rows < stage.n_equal) & (columns >= n))
        i = self._row_places[rows[self._entries] - n_x]
        j = self._column_places[columns[self._entries] - n]
        self._band = int((i - j).max()), int((j - i).max())
        self._height = 2 * self._band[0] + self._band[1] + 1
        self._places = j * self._height + sum(self._band) + i - j

    def factorise(self, jacobian: Array) -> None:
        """Take the nonzeros (n, ...) of each stage's whole Jacobian."""
        bands = np.zeros((len(jacobian), self._size * self._height))
        bands[:, self._places] = jacobian[:, self._entries]
        stacked = bands.reshape(-1, self._height).T
        self._factors, self._pivots, _ = dgbtrf(stacked, *self._band, overwrite_ab=True)

    def solve(self, right: Array, transposed: bool = False, first: int = 0) -> Array:
        """Solve for right-hand sides (n, size, m) of n stages from the `first` on."""
        start = first * self._size
        part = slice(start, start + len(right) * self._size)
        order, back = (
            (self._columns, self._row_places) if transposed else (self._rows, self._column_places)
        )
        stacked = right[:, order].reshape(-1, right.shape[2])
        factors, pivots = self._factors[:, part], self._pivots[part] - start
        solution, _ = dgbtrs(factors, *self._band, stacked, pivots, trans=int(transposed))
        return solution.reshape(right.shape)[:, back]
