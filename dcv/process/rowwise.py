"""Evaluate a CasADi function on many rows of NumPy data at once."""

import math
from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array
from dcv.process.loops import Independent, Interpreted, Run, compiled_loop

_KEPT = 20_000  # numbers, up to which the arrays of a call are kept for the next of its shape

Bound = tuple[list[Array], list[Array], Run]  # arguments, results, and the loop over them


class Rowwise:
    """Calls a function with dense arguments on every row, without converting them to CasADi.

    Arguments are (..., n_i), or (n_i,) to be repeated; their leading axes are broadcast. Outputs
    are (..., m), a matrix being flattened by columns. So many of the last arguments are `shared`
    by all rows, and are not copied for each. Without those, the loop may be `compiled`.
    """

    def __init__(self, function: ca.Function, shared: int = 0, compiled: bool = False) -> None:
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._widths = [function.nnz_in(i) for i in range(function.n_in())]
        self._own, self._work = function.n_in() - shared, function.sz_w()
        self._loop = compiled_loop(function) if compiled else Independent(function, shared)
        self._per_row, self._kept = sum(self._widths + self._sizes), lru_cache(16)(self._bind)

    def __call__(self, *arguments: ArrayLike) -> Array:
        """Return the first output."""
        return self.outputs(*arguments)[0]

    def outputs(self, *arguments: ArrayLike) -> list[Array]:
        """Return every output."""
        arrays = [np.asarray(argument, dtype=float) for argument in arguments]
        shape = _broadcast(*[array.shape[:-1] for array in arrays])
        small = math.prod(shape) * self._per_row + self._work < _KEPT
        rows, results, run = self._kept(shape) if small else self._bind(shape)
        for row, array in zip(rows, arrays, strict=True):
            row[...] = array
        run()
        return [result.copy() for result in results] if small else results

    def _bind(self, shape: tuple[int, ...]) -> Bound:
        rows = [np.empty((*shape * (i < self._own), n)) for i, n in enumerate(self._widths)]
        results = [np.empty((*shape, size)) for size in self._sizes]
        return rows, results, self._loop(math.prod(shape), rows, results)


_broadcast = lru_cache(256)(np.broadcast_shapes)


class Repeated:
    """Applies a function to rows again and again, its one output replacing its first argument."""

    def __init__(self, function: ca.Function) -> None:
        self._widths = [function.nnz_in(i) for i in range(function.n_in())]
        self._loop, self._bound = compiled_loop(function), lru_cache(64)(self._bind)

    def on(self, *arguments: ArrayLike) -> Callable[[], Array]:
        """Load rows (n, n_i), of which any but the first may be one to repeat, and return the call.

        What the call returns is overwritten by the next one.
        """
        count = len(np.asarray(arguments[0]))
        grain = 1 << max(count.bit_length() - 4, 0)  # so that few sizes of buffer are needed
        rows, (result,), run = self._bound(-(-count // grain) * grain)
        for row, argument in zip(rows, arguments, strict=True):
            row[:count] = argument
        first, used = rows[0][:count], result[:count]

        def call() -> Array:
            run()
            first[...] = used
            return used

        return call

    def _bind(self, count: int) -> Bound:
        rows = [np.zeros((count, width)) for width in self._widths]
        results = [np.zeros_like(rows[0])]
        return rows, results, self._loop(count, rows, results)


class Scan:
    """Calls a function on each row in turn, its first output being the next first argument."""

    def __init__(self, function: ca.Function, compiled: bool = False) -> None:
        self._function, self._bound = function, lru_cache(256)(self._bind)
        self._loop = compiled_loop(function) if compiled else Interpreted(function)

    def __call__(self, first: Array, rows: Array) -> list[Array]:
        """Return both outputs, with a row for each of `rows`."""
        arguments, results, run = self._bound(len(rows))
        arguments[0][:1], arguments[1][...] = first, rows
        run()
        return [result.copy() for result in results]

    def _bind(self, count: int) -> Bound:
        function = self._function
        carried = np.empty((count + 1, function.nnz_in(0)))
        arguments = [carried[:-1], np.empty((count, function.nnz_in(1)))]
        results = [carried[1:], np.empty((count, function.nnz_out(1)))]
        return arguments, results, self._loop(count, arguments, results)
