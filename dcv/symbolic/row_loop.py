"""Call a CasADi function on each row of some arrays in turn, with no Python between the rows.

A loop is bound to C-contiguous arrays with a row for each call, and then run as often as needed
while the caller keeps them. Unless they are independent, rows go in order, so one may read what the
row before has written.
"""

import ctypes
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from string import Template
from typing import Any

import casadi as ca

from dcv.arrays import Array
from dcv.symbolic.compiler import compiler, library, library_of
from dcv.symbolic.lanes import lanes_source

Run = Callable[[], None]
Loop = Callable[[int, Sequence[Array], Sequence[Array]], Run]  # of the rows, arguments and results

_ANY_SIZE = 64  # rows up to which a block may have any size; larger blocks are powers of two
# A call costs CasADi more than a short function does. So a function of fewer operations than the
# first number is written out for as many rows as the second, which halves its time.
_FEW_OPERATIONS, _UNROLLED = 100, 16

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


def interpreted_loop(function: ca.Function, independent: bool) -> Loop:
    """Return a loop by CasADi's own map. It is quicker if no row reads another's results."""
    short = function.is_a("SXFunction") and function.n_instructions() < _FEW_OPERATIONS
    unrolled = cache(lambda: function.map(_UNROLLED).expand())

    @cache
    def mapped(count: int) -> ca.Function:
        if independent and short and count >= _ANY_SIZE:
            return unrolled().map(count // _UNROLLED)
        return function.map(count)

    def bind(count: int, arguments: Sequence[Array], results: Sequence[Array]) -> Run:
        blocks: list[tuple[Any, Run]] = []
        for block in _blocks(count):
            buffer, evaluate = mapped(block.stop - block.start).buffer()
            for i, array in enumerate(arguments):
                buffer.set_arg(i, _memory(array, block, count))
            for i, array in enumerate(results):
                buffer.set_res(i, _memory(array, block, count))
            blocks.append((buffer, evaluate))

        def run() -> None:
            for _, evaluate in blocks:
                evaluate()

        return run

    return bind


def compiled_loop(function: ca.Function, independent: bool, repeated: bool = False) -> Loop | None:
    """Return a loop in machine code that gives the same values, if it can be compiled.

    A `repeated` function is called on a row until its last output is zero, the first one replacing
    its first argument.
    """
    n_in, n_out = function.n_in(), function.n_out()
    widths = [*map(function.nnz_in, range(n_in)), *map(function.nnz_out, range(n_out))]
    sizes = {"n_in": n_in, "n_out": n_out, "widths": ", ".join(map(str, widths))}
    if independent and compiler() and (source := lanes_source(function, repeated)):
        loop = library_of(source, _loaded, native=True)
    else:
        source = _LOOP.substitute(sizes, name=function.name(), repeated=int(repeated))
        loop = library(function, _loaded, source)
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


def _loaded(path: str) -> Any:
    return ctypes.CDLL(path).dcv_loop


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
