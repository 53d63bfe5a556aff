"""Matrix products, normalisation and attention."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from dcv.tracing.operations.reductions import largest, mean, norm, softmax, total
from dcv.tracing.tensors import Tensor, elementwise, product


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Return x @ weight.T + bias."""
    rows = x.reshape(-1, x.shape[-1])
    y = product(rows, np.atleast_2d(weight).T, 0.0 if bias is None else bias)
    return y.reshape(x.shape[:-1] + weight.shape[:-1])


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b, for vectors, matrices or stacks of matrices."""
    if b.ndim <= 2:
        return linear(a, b.T)
    if a.ndim == 1:
        return linear(b.mT, a)
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(x, stack + x.shape[-2:]) for x in (a, b))
    products = [product(a[i], b[i]) for i in np.ndindex(stack)]
    return np.stack(products).reshape(*stack, a.shape[-2], b.shape[-1])


def _addmm(offset: Tensor, a: Tensor, b: Tensor, beta: float, alpha: float) -> Tensor:
    return elementwise(lambda y, z: alpha * y + beta * z, matmul(a, b), offset)


def _bilinear(a: Tensor, b: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    halves = linear(b, weight.reshape(-1, b.shape[-1])).reshape(*a.shape[:-1], *weight.shape[:2])
    return _affine(total(elementwise(ca.times, halves, a[..., None, :]), -1), None, bias)


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else elementwise(ca.times, x, weight)
    return x if bias is None else elementwise(ca.plus, x, bias)


def _scaled(x: Tensor, square: Tensor, eps: float) -> Tensor:
    return elementwise(ca.times, x, elementwise(lambda v: 1 / ca.sqrt(v + eps), square))


def _standardised(x: Tensor, dims: list[int], eps: float) -> Tensor:
    centred = elementwise(ca.minus, x, mean(x, dims, True))
    return _scaled(centred, mean(elementwise(ca.times, centred, centred), dims, True), eps)


def _by_channel(x: Tensor, *vectors: Tensor | None) -> list[Any]:
    return [None if v is None else v.reshape(-1, *[1] * (x.ndim - 2)) for v in vectors]


def _layer_norm(
    x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, eps: float, *_: Any
) -> Tensor:
    return _affine(_standardised(x, list(range(-len(shape), 0)), eps), weight, bias)


def _rms_norm(x: Tensor, shape: list[int], weight: Tensor | None, eps: float | None) -> Tensor:
    square = mean(elementwise(ca.times, x, x), list(range(-len(shape), 0)), True)
    return _affine(_scaled(x, square, math.ulp(1) if eps is None else eps), weight, None)


def _group_norm(
    x: Tensor, groups: int, weight: Tensor | None, bias: Tensor | None, eps: float, *_: Any
) -> Tensor:
    y = _standardised(x.reshape(len(x), groups, -1), [-1], eps).reshape(x.shape)
    return _affine(y, *_by_channel(x, weight, bias))


def _batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    centre: Tensor,
    square: Tensor,
    training: bool,
    _momentum: float,
    eps: float,
    *_: Any,
) -> Tensor:
    if training:
        raise ValueError("it takes its statistics from the batch")
    weight, bias, centre, square = _by_channel(x, weight, bias, centre, square)
    return _affine(_scaled(elementwise(ca.minus, x, centre), square, eps), weight, bias)


def _instance_norm(x: Tensor, *arguments: Any) -> Tensor:
    weight, bias, _, _, own_statistics, _, eps, _ = arguments
    if own_statistics:
        return _group_norm(x, x.shape[1], weight, bias, eps)
    return _batch_norm(x, *arguments)


def _weight_norm(direction: Tensor, size: Tensor, dim: int) -> Tensor:
    others = [axis for axis in range(direction.ndim) if axis != dim]
    length = norm(direction, 2, others, True) if others else elementwise(ca.fabs, direction)
    return elementwise(lambda v, g, n: v * (g / n), direction, size, length)


def _dropout(x: Tensor, share: float, training: bool) -> Tensor:
    if training and share > 0:
        raise ValueError("it drops entries at random even in evaluation mode")
    return x


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    mask: Tensor | None,
    dropout: float,
    causal: bool,
    scale: float | None,
    grouped: bool,
    boolean_mask: bool,
) -> Tensor:
    """Scaled dot-product attention. A query that may attend to nothing gives zeros."""
    if grouped:
        key, value = (x.repeat(query.shape[-3] // x.shape[-3], axis=-3) for x in (key, value))
    scale = query.shape[-1] ** -0.5 if scale is None else scale
    scores = elementwise(ca.times, matmul(query, key.mT), scale)
    if causal:
        mask, boolean_mask = np.tri(*scores.shape[-2:]), True
    if mask is None:
        weights = softmax(scores, -1)
    else:
        offsets = elementwise(lambda m: ca.if_else(m, 0, -math.inf), mask) if boolean_mask else mask
        weights = elementwise(
            lambda weight, top: ca.if_else(top == -math.inf, 0, weight),
            softmax(elementwise(ca.plus, scores, offsets), -1),
            largest(offsets, -1, True),
        )
    return matmul(_dropout(weights, dropout, True), value)


LAYERS: dict[str, Callable[..., Any]] = {
    "linear": linear,
    "matmul mm bmm mv dot": matmul,
    "addmm addmv baddbmm": _addmm,
    "bilinear": _bilinear,
    "layer_norm": _layer_norm,
    "rms_norm": _rms_norm,
    "group_norm": _group_norm,
    "batch_norm": _batch_norm,
    "_native_batch_norm_legit_no_training": lambda *a: [_batch_norm(*a[:5], False, *a[5:])],
    "instance_norm": _instance_norm,
    "_weight_norm": _weight_norm,
    "dropout feature_dropout alpha_dropout": _dropout,
    "scaled_dot_product_attention": _attention,
}
