"""Call a CasADi function on each row of some arrays in turn, with no Python between the rows.

A loop is bound to C-contiguous arrays with a row for each call, and then run as often as needed
while the caller keeps them. Rows go in order, so one may read what the row before has written.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from string import Template
from typing import Any

import casadi as ca

from dcv.arrays import Array
from dcv.symbolic.compiler import library

Run = Callable[[], None]
Loop = Callable[[int, Sequence[Array], Sequence[Array]], Run]  # of the rows, arguments and results

_ANY_SIZE = 64  # of a block of rows; larger ones are powers of two
_FEW_OPERATIONS, _UNROLLED = 100, 16  # so short a function is written out for so many rows

_LOOP = Template("""
#include <stdlib.h>
#include <string.h>
CASADI_SYMBOL_EXPORT int dcv_loop(casadi_int count, casadi_real** arrays) {
  static const casadi_int widths[] = {$widths};
  casadi_int i, k, n_arg, n_res, n_iw, n_w;
  ${name}_work(&n_arg, &n_res, &n_iw, &n_w);
  const casadi_real* arg[n_arg + 1];
  casadi_real* res[n_res + 1];
  casadi_int* iw = malloc((n_iw + 1) * sizeof *iw);
  casadi_real* w = malloc((n_w + 1) * sizeof *w);
  int failed = !iw || !w;
  for (k=0; k<count && !failed; ++k) {
    for (i=0; i<$n_in; ++i) arg[i] = arrays[i] + k*widths[i];
    for (i=0; i<$n_out; ++i) res[i] = arrays[$n_in + i] + k*widths[$n_in + i];
    failed = casadi_f0(arg, res, iw, w, 0);
    while ($repeated && !failed && arrays[$n_in + $n_out - 1][k]) {
      memcpy(arrays[0] + k*widths[0], arrays[$n_in] + k*widths[0], widths[0] * sizeof *w);
      failed = casadi_f0(arg, res, iw, w, 0);
    }
  }
  free(iw);
  free(w);
  return failed;
}
""")


class Interpreted:
    """A loop by CasADi's own map. So many of the last arguments are `shared`, and have one row."""

    def __init__(self, function: ca.Function, shared: int = 0) -> None:
        self._function, self._shared = function, shared
        self._own = function.n_in() - shared
        self._mapped = cache(self._map)

    def __call__(self, count: int, arguments: Sequence[Array], results: Sequence[Array]) -> Run:
        blocks: list[tuple[Any, Run]] = []
        for block in _blocks(count):
            buffer, evaluate = self._mapped(block.stop - block.start).buffer()
            for i, array in enumerate(arguments):
                buffer.set_arg(i, _memory(array, block, count) if i < self._own else array.data)
            for i, array in enumerate(results):
                buffer.set_res(i, _memory(array, block, count))
            blocks.append((buffer, evaluate))

        def run() -> None:
            for _, evaluate in blocks:
                evaluate()

        return run

    def _map(self, count: int) -> ca.Function:
        function = self._function
        if self._shared:
            once = [i >= self._own for i in range(function.n_in())]
            return function.map(count, once, [False] * function.n_out())
        return function.map(count)


class Independent(Interpreted):
    """For rows that do not read each other. A call costs CasADi more than a short function does."""

    def _map(self, count: int) -> ca.Function:
        if count >= _ANY_SIZE and self._unrolled:
            return self._unrolled.map(count // _UNROLLED)
        return super()._map(count)

    @cached_property
    def _unrolled(self) -> ca.Function | None:
        function = self._function
        short = function.is_a("SXFunction") and function.n_instructions() < _FEW_OPERATIONS
        return function.map(_UNROLLED).expand() if short and not self._shared else None


def compiled_loop(function: ca.Function, repeated: bool = False) -> Loop | None:
    """Return a loop in machine code that gives the same values, if it can be compiled.

    A `repeated` function is called on a row until its last output is zero, the first one replacing
    its first argument.
    """
    n_in, n_out = function.n_in(), function.n_out()
    widths = [*map(function.nnz_in, range(n_in)), *map(function.nnz_out, range(n_out))]
    sizes = {"n_in": n_in, "n_out": n_out, "widths": ", ".join(map(str, widths))}
    source = _LOOP.substitute(sizes, name=function.name(), repeated=int(repeated))
    loop = library(function, lambda path: ctypes.CDLL(path).dcv_loop, source)
    if loop is None:
        return None

    def bind(count: int, arguments: Sequence[Array], results: Sequence[Array]) -> Run:
        arrays, rows = (*arguments, *results), ctypes.c_longlong(count)
        assert all(a.size == count * width for a, width in zip(arrays, widths, strict=True))
        addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))

        def run() -> None:
            if loop(rows, addresses):
                raise RuntimeError(f"Evaluating {function.name()} failed.")

        return run

    return bind


def _memory(array: Array, block: slice, count: int) -> memoryview:
    """Slice the flat array. Later rows of an empty one point outside it, which CasADi refuses."""
    width = array.size // count
    return array.reshape(-1)[block.start * width : block.stop * width].data


def _blocks(count: int) -> Iterator[slice]:
    """Split rows into blocks of few sizes, as the map for each size holds memory in proportion."""
    start = 0
    while left := count - start:
        size = left if left < _ANY_SIZE else 1 << (left.bit_length() - 1)
        yield slice(start, start + size)
        start += size
