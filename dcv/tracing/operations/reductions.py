"""Operations along axes: sums, extremes, norms, softmax and sorting.

Where PyTorch also returns the places of extreme or sorted entries, only the values are kept.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from dcv.tracing.operations.pointwise import logaddexp, maximum, minimum, power, root
from dcv.tracing.tensors import Tensor, elementwise, product

Dims = int | list[int] | None


def total(x: Tensor, dims: Dims = None, keep: bool = False, _dtype: None = None) -> Tensor:
    rows = _merged(x, dims, keep)
    ones = np.ones((rows.shape[-1], 1))
    return product(rows.reshape(-1, len(ones)), ones).reshape(rows.shape[:-1])


def mean(x: Tensor, dims: Dims = None, keep: bool = False, _dtype: None = None) -> Tensor:
    sums = total(x, dims, keep)
    return elementwise(ca.rdivide, sums, x.size / sums.size)


def variance(x: Tensor, dims: Dims, correction: float | None, keep: bool) -> Tensor:
    squares = total(elementwise(lambda z, m: (z - m) ** 2, x, mean(x, dims, True)), dims, keep)
    freedom = x.size / squares.size - (1 if correction is None else correction)
    return elementwise(ca.rdivide, squares, freedom)


def largest(x: Tensor, dims: Dims = None, keep: bool = False) -> Tensor:
    return _folded(maximum, _merged(x, dims, keep))


def norm(x: Tensor, order: float, dims: Dims, keep: bool, _dtype: None = None) -> Tensor:
    if order == 2:
        return elementwise(root, total(elementwise(ca.times, x, x), dims, keep))
    sizes = elementwise(ca.fabs, x)
    if math.isinf(order):
        return (largest if order > 0 else _smallest)(sizes, dims, keep)
    if order == 0:
        return total(elementwise(ca.sign, sizes), dims, keep)
    return power(total(power(sizes, order), dims, keep), 1 / order)


def softmax(x: Tensor, dim: int, *_: Any) -> Tensor:
    powers = elementwise(lambda z, top: ca.exp(z - top), x, largest(x, dim, True))
    return elementwise(ca.rdivide, powers, total(powers, dim, True))


def _merged(x: Tensor, dims: Dims, keep: bool) -> Tensor:
    """Return x with the axes to be reduced merged into one last axis. No axes means all."""
    listed = [dims] if isinstance(dims, int) else dims
    axes = [dim % x.ndim for dim in listed] if listed and x.ndim else list(range(x.ndim))
    shape = [1 if i in axes else size for i, size in enumerate(x.shape) if keep or i not in axes]
    return np.moveaxis(x, axes, range(-len(axes), 0)).reshape(*shape, -1)


def _folded(formula: Callable[..., Any], rows: Tensor) -> Tensor:
    """Combine the entries along the last axis in pairs, which takes few vector operations."""
    while half := rows.shape[-1] // 2:
        pairs = elementwise(formula, rows[..., :half], rows[..., half : 2 * half])
        rows = np.concatenate([pairs, rows[..., 2 * half :]], axis=-1)
    return rows[..., 0]


def _smallest(x: Tensor, dims: Dims = None, keep: bool = False) -> Tensor:
    return _folded(minimum, _merged(x, dims, keep))


def _product(x: Tensor, dims: Dims = None, keep: bool = False, _dtype: None = None) -> Tensor:
    return _folded(ca.times, _merged(x, dims, keep))


def _any(x: Tensor, dims: Dims = None, keep: bool = False) -> Tensor:
    return largest(elementwise(ca.ne, x, 0), dims, keep)


def _all(x: Tensor, dims: Dims = None, keep: bool = False) -> Tensor:
    return _smallest(elementwise(ca.ne, x, 0), dims, keep)


def _distances(a: Tensor, b: Tensor, order: float, _mode: int | None) -> Tensor:
    return norm(elementwise(ca.minus, a[..., None, :], b[..., None, :, :]), order, -1, False)


def _logsumexp(x: Tensor, dims: Dims, keep: bool) -> Tensor:
    top = elementwise(lambda z: ca.if_else(ca.fabs(z) == math.inf, 0, z), largest(x, dims, True))
    sums = total(elementwise(lambda z, shift: ca.exp(z - shift), x, top), dims, keep)
    return elementwise(lambda z, shift: ca.log(z) + shift, sums, top.reshape(sums.shape))


def _log_softmax(x: Tensor, dim: int, *_: Any) -> Tensor:
    shifted = elementwise(ca.minus, x, largest(x, dim, True))
    sums = total(elementwise(ca.exp, shifted), dim, True)
    return elementwise(ca.minus, shifted, elementwise(ca.log, sums))


def _running(formula: Callable[..., Any], x: Tensor, dim: int) -> Tensor:
    first, *rest = np.split(x, x.shape[dim], dim)
    results = list(accumulate(rest, partial(elementwise, formula), initial=first))
    return np.concatenate(results, dim)


def _sorted(x: Tensor, dim: int, descending: bool) -> Tensor:
    """Odd-even transposition sort, whose comparisons do not depend on the values."""
    rows, n = np.moveaxis(x, dim, -1), x.shape[dim]
    for turn in range(n):
        left, rows = np.arange(turn % 2, n - 1, 2), rows.copy()
        a, b = rows[..., left], rows[..., left + 1]
        rows[..., left] = elementwise(minimum, a, b)
        rows[..., left + 1] = elementwise(maximum, b, a)
    return np.moveaxis(rows[..., ::-1] if descending else rows, -1, dim)


def _top(x: Tensor, k: int, dim: int, descending: bool, _sorted_too: bool) -> list[Tensor]:
    return [_sorted(x, dim, descending).take(range(k), dim)]


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum sum.dim_IntList": total,
    "mean mean.dim": mean,
    "prod prod.dim_int": _product,
    "var.correction": variance,
    "std.correction": lambda *arguments: elementwise(root, variance(*arguments)),
    "amax max": largest,
    "amin min": _smallest,
    "max.dim": lambda *arguments: [largest(*arguments)],
    "min.dim": lambda *arguments: [_smallest(*arguments)],
    "any any.dim any.dims": _any,
    "all all.dim all.dims": _all,
    "linalg_vector_norm": norm,
    "logsumexp": _logsumexp,
    "softmax.int _softmax": softmax,
    "log_softmax.int _log_softmax": _log_softmax,
    "cumsum": lambda x, dim, _: _running(ca.plus, x, dim),
    "cumprod": lambda x, dim, _: _running(ca.times, x, dim),
    "logcumsumexp": partial(_running, logaddexp),
    "cummax": lambda x, dim: [_running(maximum, x, dim)],
    "cummin": lambda x, dim: [_running(minimum, x, dim)],
    "cdist _cdist_forward": _distances,
    "sort": lambda *arguments: [_sorted(*arguments)],
    "topk": _top,
}
