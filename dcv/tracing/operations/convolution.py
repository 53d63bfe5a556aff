"""Convolution and pooling, in one or two dimensions."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from dcv.tracing.operations.layers import linear
from dcv.tracing.operations.reductions import largest, mean, total
from dcv.tracing.operations.shapes import pad, windows
from dcv.tracing.tensors import Tensor, elementwise


def _for_each(n: int, values: list[int]) -> list[int]:
    """Return a setting for each of n axes, where one may stand for all."""
    return values * n if len(values) == 1 else values


def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: list[int],
    padding: list[int] | str,
    dilation: list[int],
    groups: int,
) -> Tensor:
    kernel, n = list(weight.shape[2:]), weight.ndim - 2
    stride, dilation = _for_each(n, stride), _for_each(n, dilation)
    if isinstance(padding, str):
        lost = np.multiply(dilation, np.subtract(kernel, 1)) * (padding == "same")
        margins = np.column_stack([lost // 2, lost - lost // 2])
    else:
        margins = np.column_stack([_for_each(n, padding)] * 2)
    patches = pad(x, margins[::-1].ravel().tolist())
    for size, step, gap in zip(kernel, stride, dilation, strict=True):
        patches = windows(patches, -n, size, step, gap)
    patches = np.moveaxis(patches, -2 * n - 1, -n - 1)  # (..., *places, channels, *kernel)
    rows = patches.reshape(*patches.shape[: -n - 1], groups, -1)
    filters = weight.reshape(groups, len(weight) // groups, -1)
    y = np.concatenate([linear(rows[..., i, :], filters[i]) for i in range(groups)], axis=-1)
    return np.moveaxis(y if bias is None else elementwise(ca.plus, y, bias), -1, -n - 1)


def _pooled(n: int, pool: Callable[..., Tensor], x: Tensor, *settings: list[int]) -> Tensor:
    """Pool each of the last n axes in turn, with that axis's settings."""
    for axis, *own in zip(range(-n, 0), *(_for_each(n, each) for each in settings), strict=True):
        x = pool(x.swapaxes(axis, -1), *own).swapaxes(axis, -1)
    return x


def _pool_windows(
    x: Tensor, size: int, step: int, margin: int, gap: int, ceil_mode: bool, fill: float
) -> Tensor:
    """Return windows along the last axis. With `ceil_mode`, the last may hang over the end."""
    starts_inside = math.ceil((x.shape[-1] + margin) / step)
    x = pad(x, [margin, margin + (step - 1) * ceil_mode], value=fill)
    return windows(x, -1, size, step, gap)[..., :starts_inside, :]


def _max_pool(
    n: int,
    x: Tensor,
    kernel: list[int],
    stride: list[int],
    padding: list[int],
    dilation: list[int],
    ceil_mode: bool,
) -> Tensor:
    def pool(x: Tensor, size: int, step: int, margin: int, gap: int) -> Tensor:
        return largest(_pool_windows(x, size, step, margin, gap, ceil_mode, -math.inf), -1)

    return _pooled(n, pool, x, kernel, stride or kernel, padding, dilation)


def _average_pool(
    n: int,
    x: Tensor,
    kernel: list[int],
    stride: list[int],
    padding: list[int],
    ceil_mode: bool,
    count_padding: bool,
    divisor: int | None = None,
) -> Tensor:
    def pool(x: Tensor, size: int, step: int, margin: int) -> Tensor:
        sums = total(_pool_windows(x, size, step, margin, 1, ceil_mode, 0.0), -1)
        counted = pad(np.ones(x.shape[-1]), [margin, margin], value=count_padding)
        counts = _pool_windows(counted, size, step, 0, 1, ceil_mode, 0.0).sum(axis=-1)
        return elementwise(ca.rdivide, sums, counts[: sums.shape[-1]])

    if divisor is not None:
        raise ValueError("it overrides the divisor")
    return _pooled(n, pool, x, kernel, stride or kernel, padding)


def _adaptive_pool(n: int, reduce: Callable[..., Tensor], x: Tensor, sizes: list[int]) -> Tensor:
    def pool(x: Tensor, count: int) -> Tensor:
        ends = np.arange(count + 1) * x.shape[-1] / count
        parts = [x[..., math.floor(a) : math.ceil(b)] for a, b in pairwise(ends)]
        return np.concatenate([reduce(part, -1, True) for part in parts], axis=-1)

    return _pooled(n, pool, x, sizes)


CONVOLUTION: dict[str, Callable[..., Any]] = {
    "conv1d conv1d.padding conv2d conv2d.padding": _convolution,
    "max_pool1d": partial(_max_pool, 1),
    "max_pool2d": partial(_max_pool, 2),
    "avg_pool1d": partial(_average_pool, 1),
    "avg_pool2d": partial(_average_pool, 2),
    "adaptive_avg_pool1d": partial(_adaptive_pool, 1, mean),
    "adaptive_avg_pool2d": partial(_adaptive_pool, 2, mean),
    "adaptive_max_pool1d": lambda x, sizes: [_adaptive_pool(1, largest, x, sizes)],
    "adaptive_max_pool2d": lambda x, sizes: [_adaptive_pool(2, largest, x, sizes)],
}
