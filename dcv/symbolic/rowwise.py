"""Evaluate a CasADi function on many rows of NumPy data at once."""

import math
from functools import lru_cache

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array
from dcv.symbolic.lanes import LANES
from dcv.symbolic.row_loop import Run, compiled_loop, interpreted_loop

_KEPT = 20_000  # a call with fewer numbers than this keeps its arrays for the next of that shape

Bound = tuple[list[Array], list[Array], Run]  # arguments, results, and the loop over them


class Rowwise:
    """Calls a function with dense arguments on every row, without converting them to CasADi.

    Arguments are (..., n_i), or (n_i,) to be repeated; their leading axes are broadcast. Outputs
    are (..., m), a matrix being flattened by columns. The loop over rows may be `compiled`.
    """

    def __init__(self, function: ca.Function, compiled: bool = False) -> None:
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._widths = [function.nnz_in(i) for i in range(function.n_in())]
        self._work = function.sz_w()
        self._loop = (compiled and compiled_loop(function, True)) or interpreted_loop(
            function, True
        )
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
        rows = [np.empty((*shape, width)) for width in self._widths]
        results = [np.empty((*shape, size)) for size in self._sizes]
        return rows, results, self._loop(math.prod(shape), rows, results)


_broadcast = lru_cache(256)(np.broadcast_shapes)


class Repeated(Rowwise):
    """Calls a function on each row until its second output is zero, and returns the first.

    That one replaces the first argument after each call.
    """

    def __init__(self, function: ca.Function) -> None:
        super().__init__(function)
        self._compiled = compiled_loop(function, True, repeated=True)
        self._loop = self._compiled or self._loop

    def __call__(self, *arguments: ArrayLike) -> Array:
        first, unfinished = self.outputs(*arguments)
        if self._compiled:
            return first
        rows = np.flatnonzero(unfinished)
        others = [np.zeros((len(first), 1)) + np.asarray(a) for a in arguments[1:]]
        while rows.size:
            first[rows], unfinished = self.outputs(first[rows], *(a[rows] for a in others))
            rows = rows[unfinished[:, 0] != 0]
        return first


class Scan:
    """Calls a function on each row in turn, its first output being the next first argument.

    If it is `batched`, so it does for many runs at once: rows are then (steps, runs, ...), and
    the next call may overwrite the results.
    """

    def __init__(
        self, function: ca.Function, compiled: bool = False, batched: bool = False
    ) -> None:
        self._function, self._batched = function, batched
        self._bound = lru_cache(8 if batched else 256)(self._bind)
        loop = compiled and compiled_loop(function, batched)
        self._loop = loop or interpreted_loop(function, False)

    def __call__(self, first: Array, rows: Array) -> list[Array]:
        """Return both outputs, with a row for each of `rows`."""
        if not self._batched:
            arguments, results, run = self._bound(len(rows))
            arguments[0][:1], arguments[1][...] = first, rows
            run()
            return [result.copy() for result in results]
        # With a run for each lane, rows that are taken together never read each other's results.
        runs = rows.shape[1]
        arguments, results, run = self._bound(len(rows), -(-runs // LANES) * LANES)
        arguments[0][:1, :runs], arguments[1][:, :runs] = first, rows
        for spare in (arguments[0][:1], arguments[1]):  # a user's function may refuse other values
            spare[:, runs:] = spare[:, :1]
        run()
        return [result[:, :runs] for result in results]

    def _bind(self, count: int, *runs: int) -> Bound:
        function = self._function
        carried = np.zeros((count + 1, *runs, function.nnz_in(0)))
        arguments = [carried[:-1], np.zeros((count, *runs, function.nnz_in(1)))]
        results = [carried[1:], np.empty((count, *runs, function.nnz_out(1)))]
        return arguments, results, self._loop(count * math.prod(runs), arguments, results)
