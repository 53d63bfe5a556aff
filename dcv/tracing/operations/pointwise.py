"""Operations entry by entry. Their values and slopes stay finite wherever PyTorch's do.

Truth values are 0 and 1. Nothing here uses fmin or fmax, which hide NaN and are library calls in C.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca

from dcv.tracing.tensors import Tensor, elementwise

_SELU_ALPHA, _SELU_SCALE = 1.6732632423543772, 1.0507009873554805


def maximum(a: ca.MX, b: ca.MX) -> ca.MX:
    """Return the larger value, or NaN if either is."""
    return ca.if_else(a < b, 0, a) + ca.if_else(a >= b, 0, b)


def minimum(a: ca.MX, b: ca.MX) -> ca.MX:
    """Return the smaller value, or NaN if either is."""
    return ca.if_else(a > b, 0, a) + ca.if_else(a <= b, 0, b)


def relu(x: ca.MX) -> ca.MX:
    return x * (x > 0)


def sigmoid(x: ca.MX) -> ca.MX:
    small = ca.exp(_minus_abs(x))
    return ca.if_else(x > 0, 1, small) / (1 + small)


def root(x: ca.MX) -> ca.MX:
    """Return the square root, with slope 0 at 0, as in PyTorch for a norm or after a ReLU."""
    return ca.if_else(x == 0, 0, ca.sqrt(x))


def power(x: Tensor, n: float) -> Tensor:
    """Return x ** n, with slope 0 at 0 where it would be infinite."""
    if n in range(5):  # pow is a slow library call in C
        return elementwise(lambda z: math.prod([z] * int(n), start=z.ones(z.shape)), x)
    if 0 < n < 1:
        return elementwise(lambda z: ca.if_else(z == 0, 0, ca.constpow(z, n)), x)
    return elementwise(ca.constpow, x, n)


def _minus_abs(x: ca.MX) -> ca.MX:
    """Return -|x| with the slope of its left half at 0, so that smooth functions stay smooth."""
    return x * (1 - 2 * (x > 0))


def _softplus(x: ca.MX) -> ca.MX:
    return relu(x) + ca.log1p(ca.exp(_minus_abs(x)))


def _thresholded_softplus(x: ca.MX, beta: ca.MX, threshold: ca.MX) -> ca.MX:
    return ca.if_else(beta * x > threshold, x, _softplus(beta * x) / beta)


def logaddexp(a: ca.MX, b: ca.MX) -> ca.MX:
    return ca.if_else(a > b, a, b) + ca.log1p(ca.exp(ca.if_else(a > b, b - a, a - b)))


def _leaky_relu(x: ca.MX, slope: ca.MX) -> ca.MX:
    return x * ((x > 0) + slope * (x <= 0))


def _elu(x: ca.MX, alpha: ca.MX | float, scale: ca.MX | float, rate: ca.MX | float) -> ca.MX:
    return scale * (relu(x) + alpha * ca.expm1(rate * x * (x <= 0)))


def _hardtanh(x: ca.MX, low: ca.MX | float, high: ca.MX | float) -> ca.MX:
    return ca.if_else(x <= low, low, ca.if_else(x >= high, high, x))


def _hardsigmoid(x: ca.MX) -> ca.MX:
    return _hardtanh(x + 3, 0, 6) / 6


def _round(x: ca.MX) -> ca.MX:
    """Round halves to the even neighbour."""
    nearest = ca.floor(x + 0.5)
    return nearest - (nearest - x == 0.5) * ca.fabs(ca.fmod(nearest, 2))


def _trunc(x: ca.MX) -> ca.MX:
    return ca.if_else(x < 0, ca.ceil(x), ca.floor(x))


def _remainder(a: ca.MX, b: ca.MX) -> ca.MX:
    rest = ca.fmod(a, b)
    return rest + b * (rest * b < 0)


def _floor_divide(a: ca.MX, b: ca.MX) -> ca.MX:
    return ca.floor((a - _remainder(a, b)) / b + 0.5)


def _gelu(x: Tensor, approximate: str) -> Tensor:
    if approximate == "tanh":
        gain = math.sqrt(2 / math.pi)
        return elementwise(lambda z: z / 2 * (1 + ca.tanh(gain * (z + 0.044715 * z * z * z))), x)
    return elementwise(lambda z: z / 2 * (1 + ca.erf(z * math.sqrt(0.5))), x)


def _prelu(x: Tensor, slopes: Tensor) -> Tensor:
    return elementwise(_leaky_relu, x, slopes.reshape(-1, *[1] * (x.ndim - 2)))


def _clamp(x: Tensor, low: Tensor | float | None, high: Tensor | float | None = None) -> Tensor:
    x = x if low is None else elementwise(maximum, x, low)
    return x if high is None else elementwise(minimum, x, high)


def _divide(a: Tensor, b: Tensor, rounding: str | None) -> Tensor:
    formulas = {None: ca.rdivide, "floor": _floor_divide, "trunc": lambda a, b: _trunc(a / b)}
    return elementwise(formulas[rounding], a, b)


def _cast(x: Tensor, kind: str) -> Tensor:
    """Convert to "bool", "int" or "float"."""
    formulas = {"bool": lambda z: z != 0, "int": _trunc}
    return x if kind == "float" else elementwise(formulas[kind], x)


_FORMULAS: dict[str, Callable[..., Any]] = {
    "add.Tensor add.Scalar": lambda a, b, alpha: a + alpha * b,
    "sub.Tensor sub.Scalar": lambda a, b, alpha: a - alpha * b,
    "rsub.Tensor rsub.Scalar": lambda a, b, alpha: b - alpha * a,
    "mul.Tensor mul.Scalar": ca.times,
    "div.Tensor div.Scalar": ca.rdivide,
    "floor_divide": _floor_divide,
    "remainder.Tensor remainder.Scalar": _remainder,
    "fmod.Tensor fmod.Scalar": ca.fmod,
    "pow.Tensor_Tensor pow.Scalar": ca.power,
    "neg": lambda x: -x,
    "abs": ca.fabs,
    "sign sgn": ca.sign,
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "sqrt": root,
    "rsqrt": lambda x: 1 / ca.sqrt(x),
    "exp": ca.exp,
    "exp2": lambda x: 2**x,
    "expm1": ca.expm1,
    "log": ca.log,
    "log2": lambda x: ca.log(x) / math.log(2),
    "log10": ca.log10,
    "log1p": ca.log1p,
    "logaddexp": logaddexp,
    "sin": ca.sin,
    "cos": ca.cos,
    "tan": ca.tan,
    "asin": ca.asin,
    "acos": ca.acos,
    "atan": ca.atan,
    "atan2": ca.atan2,
    "sinh": ca.sinh,
    "cosh": ca.cosh,
    "tanh": ca.tanh,
    "asinh": ca.asinh,
    "acosh": ca.acosh,
    "atanh": ca.atanh,
    "erf": ca.erf,
    "erfc": lambda x: 1 - ca.erf(x),
    "hypot": ca.hypot,
    "copysign.Tensor copysign.Scalar": lambda a, b: ca.fabs(a) * ca.copysign(1, b),
    "floor": ca.floor,
    "ceil": ca.ceil,
    "round": _round,
    "trunc": _trunc,
    "maximum max.other": maximum,
    "minimum min.other": minimum,
    "fmax": ca.fmax,
    "fmin": ca.fmin,
    "eq.Tensor eq.Scalar": ca.eq,
    "ne.Tensor ne.Scalar": ca.ne,
    "lt.Tensor lt.Scalar": ca.lt,
    "le.Tensor le.Scalar": ca.le,
    "gt.Tensor gt.Scalar": ca.gt,
    "ge.Tensor ge.Scalar": ca.ge,
    "isnan": lambda x: ca.logic_not(ca.fabs(x) <= math.inf),
    "isinf": lambda x: ca.fabs(x) == math.inf,
    "isfinite": lambda x: ca.fabs(x) < math.inf,
    "logical_not": ca.logic_not,
    "logical_and": lambda a, b: (a != 0) * (b != 0),
    "logical_or": lambda a, b: (a != 0) + (b != 0) > 0,
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "where.self where.Scalar where.ScalarSelf where.ScalarOther": ca.if_else,
    "masked_fill.Scalar masked_fill.Tensor": lambda x, mask, value: ca.if_else(mask, value, x),
    "relu": relu,
    "relu6": lambda x: _hardtanh(x, 0, 6),
    "leaky_relu": _leaky_relu,
    "elu": _elu,
    "selu": lambda x: _elu(x, _SELU_ALPHA, _SELU_SCALE, 1),
    "celu": lambda x, alpha: _elu(x, alpha, 1, 1 / alpha),
    "sigmoid": sigmoid,
    "log_sigmoid": lambda x: -_softplus(-x),
    "silu": lambda x: x * sigmoid(x),
    "softplus": _thresholded_softplus,
    "mish": lambda x: x * ca.tanh(_softplus(x)),
    "hardtanh": _hardtanh,
    "hardsigmoid": _hardsigmoid,
    "hardswish": lambda x: x * _hardsigmoid(x),
}
POINTWISE: dict[str, Callable[..., Any]] = {
    **{names: partial(elementwise, formula) for names, formula in _FORMULAS.items()},
    "pow.Tensor_Scalar": power,
    "gelu": _gelu,
    "prelu": _prelu,
    "clamp clamp.Tensor clip clamp_min clamp_min.Tensor": _clamp,
    "clamp_max clamp_max.Tensor": lambda x, high: _clamp(x, None, high),
    "div.Tensor_mode div.Scalar_mode": _divide,
    "cast": _cast,
}
