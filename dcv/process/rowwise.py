"""Evaluate a CasADi function on many rows of NumPy data at once."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array


class Rowwise:
    """Calls a function with dense arguments on every row, without converting them to CasADi.

    Arguments are (..., n_i), or (n_i,) to be repeated; their leading axes are broadcast. Outputs
    are (..., m), a matrix being flattened by columns.
    """

    def __init__(self, function: ca.Function) -> None:
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._widths = [function.nnz_in(i) for i in range(function.n_in())]
        self._mapped: Callable[[int], Any] = lru_cache(8)(lambda n: function.map(n).buffer())

    def __call__(self, *arguments: ArrayLike) -> Array:
        """Return the first output."""
        return self.outputs(*arguments)[0]

    def outputs(self, *arguments: ArrayLike) -> list[Array]:
        """Return every output."""
        arrays = [np.atleast_1d(np.asarray(argument, dtype=float)) for argument in arguments]
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        rows = [np.empty((*shape, width)) for width in self._widths]
        for row, array in zip(rows, arrays, strict=True):
            row[...] = array
        results = [np.empty((*shape, size)) for size in self._sizes]
        if count := math.prod(shape):
            buffer, evaluate = self._mapped(count)
            for i, row in enumerate(rows):
                buffer.set_arg(i, row.reshape(-1).data)
            for i, result in enumerate(results):
                buffer.set_res(i, result.reshape(-1).data)
            evaluate()
        return results
