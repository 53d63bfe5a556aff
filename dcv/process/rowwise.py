"""Evaluate a CasADi function on many rows of NumPy data at once."""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array

_ANY_SIZE = 64  # of a block of rows; larger ones are powers of two


class Rowwise:
    """Calls a function with dense arguments on every row, without converting them to CasADi.

    Arguments are (..., n_i), or (n_i,) to be repeated; their leading axes are broadcast. Outputs
    are (..., m), a matrix being flattened by columns. So many of the last arguments are `shared`
    by all rows, and are not copied for each.
    """

    def __init__(self, function: ca.Function, shared: int = 0) -> None:
        self._sizes = [function.nnz_out(i) for i in range(function.n_out())]
        self._widths = [function.nnz_in(i) for i in range(function.n_in())]
        self._own = own = function.n_in() - shared
        once = ([i >= own for i in range(function.n_in())], [False] * function.n_out()) * shared
        self._mapped: Callable[[int], Any] = cache(lambda n: function.map(n, *once[:2]).buffer())

    def __call__(self, *arguments: ArrayLike) -> Array:
        """Return the first output."""
        return self.outputs(*arguments)[0]

    def outputs(self, *arguments: ArrayLike) -> list[Array]:
        """Return every output."""
        arrays = [np.atleast_1d(np.asarray(argument, dtype=float)) for argument in arguments]
        shapes = {array.shape[:-1] for array in arrays}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        rows = [np.empty((*shape * (i < self._own), n)) for i, n in enumerate(self._widths)]
        for row, array in zip(rows, arrays, strict=True):
            row[...] = array
        results = [np.empty((*shape, size)) for size in self._sizes]
        for start, end in _blocks(math.prod(shape)):
            buffer, evaluate = self._mapped(end - start)
            for i, (row, n) in enumerate(zip(rows, self._widths, strict=True)):
                part = slice(start * n, end * n) if i < self._own else slice(None)
                buffer.set_arg(i, row.reshape(-1)[part].data)
            for i, (result, n) in enumerate(zip(results, self._sizes, strict=True)):
                buffer.set_res(i, result.reshape(-1)[start * n : end * n].data)
            evaluate()
        return results


def _blocks(count: int) -> Iterator[tuple[int, int]]:
    """Split rows into blocks of few sizes, as the map for each size holds memory in proportion."""
    start = 0
    while left := count - start:
        size = left if left < _ANY_SIZE else 1 << (left.bit_length() - 1)
        yield start, start + size
        start += size


class Repeated:
    """Applies a function to rows again and again, its one output replacing its first argument."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._bound = lru_cache(64)(self._bind)

    def on(self, *arguments: ArrayLike) -> Callable[[], Array]:
        """Load rows (n, n_i), of which any but the first may be one to repeat, and return the call.

        What the call returns is overwritten by the next one.
        """
        count = len(np.asarray(arguments[0]))
        grain = 1 << max(count.bit_length() - 4, 0)  # so that few sizes of buffer are needed
        rows, result, _, evaluate = self._bound(-(-count // grain) * grain)
        for row, argument in zip(rows, arguments, strict=True):
            row[:count] = argument
        first, used = rows[0][:count], result[:count]

        def call() -> Array:
            evaluate()
            first[...] = used
            return used

        return call

    def _bind(self, count: int) -> tuple[list[Array], Array, Any, Callable[[], None]]:
        buffer, evaluate = self._function.map(count).buffer()
        rows = [np.zeros((count, self._function.nnz_in(i))) for i in range(self._function.n_in())]
        result = np.zeros_like(rows[0])
        for i, row in enumerate(rows):
            buffer.set_arg(i, row.reshape(-1).data)
        buffer.set_res(0, result.reshape(-1).data)
        return rows, result, buffer, evaluate


class Scan:
    """Calls a function on each row in turn, its first output being the next first argument."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._bound = lru_cache(256)(self._bind)

    def __call__(self, first: Array, rows: Array) -> list[Array]:
        """Return both outputs, with a row for each of `rows`."""
        arguments, results, _, evaluate = self._bound(len(rows))
        arguments[0][...], arguments[1][...] = first, rows
        evaluate()
        return [result.copy() for result in results]

    def _bind(self, count: int) -> tuple[list[Array], list[Array], Any, Callable[[], None]]:
        function = self._function
        buffer, evaluate = function.mapaccum("scan", count, 1, {"base": -1}).buffer()
        arguments = [np.empty(function.nnz_in(0)), np.empty((count, function.nnz_in(1)))]
        results = [np.empty((count, function.nnz_out(i))) for i in range(2)]
        for i, (argument, result) in enumerate(zip(arguments, results, strict=True)):
            buffer.set_arg(i, argument.reshape(-1).data)
            buffer.set_res(i, result.reshape(-1).data)
        return arguments, results, buffer, evaluate
