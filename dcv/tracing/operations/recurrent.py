"""Recurrent layers and their cells, unrolled over the sequence."""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from dcv.tracing.operations.layers import linear
from dcv.tracing.operations.pointwise import relu, sigmoid
from dcv.tracing.tensors import Tensor, elementwise

# From the input's and the hidden state's shares of the gates, and the state, to the next state.
Cell = Callable[[Tensor, Tensor, list[Tensor]], list[Tensor]]


def _elman(activation: Callable[..., Any], x: Tensor, h: Tensor, _: list[Tensor]) -> list[Tensor]:
    return [elementwise(lambda a, b: activation(a + b), x, h)]


def _gru(x: Tensor, h: Tensor, state: list[Tensor]) -> list[Tensor]:
    (x_r, x_z, x_n), (h_r, h_z, h_n) = np.split(x, 3, -1), np.split(h, 3, -1)
    r, z = (elementwise(lambda a, b: sigmoid(a + b), *pair) for pair in ((x_r, h_r), (x_z, h_z)))
    n = elementwise(lambda a, gate, b: ca.tanh(a + gate * b), x_n, r, h_n)
    return [elementwise(lambda new, gate, old: new + gate * (old - new), n, z, state[0])]


def _lstm(x: Tensor, h: Tensor, state: list[Tensor]) -> list[Tensor]:
    i, f, g, o = np.split(elementwise(ca.plus, x, h), 4, -1)
    c = elementwise(lambda f, c, i, g: sigmoid(f) * c + sigmoid(i) * ca.tanh(g), f, state[1], i, g)
    return [elementwise(lambda o, c: sigmoid(o) * ca.tanh(c), o, c), c]


def _one_step(cell: Cell, x: Tensor, hidden: Tensor | list[Tensor], *weights: Tensor) -> Any:
    w_x, w_h, b_x, b_h = weights
    state = hidden if isinstance(hidden, list) else [hidden]
    state = cell(linear(x, w_x, b_x), linear(state[0], w_h, b_h), state)
    return state if isinstance(hidden, list) else state[0]


def _sequence(
    cell: Cell, x: Tensor, state: list[Tensor], weights: list[Tensor], biased: bool
) -> tuple[Tensor, list[Tensor]]:
    """Run one layer over (time, batch, features). Return its outputs and its last state."""
    w_x, w_h, *rest = weights
    b_x, b_h, *projection = rest if biased else [None, None, *rest]
    outputs = []
    for gates in linear(x, w_x, b_x):
        state = cell(gates, linear(state[0], w_h, b_h), state)
        if projection:
            state[0] = linear(state[0], *projection)
        outputs.append(state[0])
    return np.stack(outputs), state


def _layers(
    cell: Cell,
    x: Tensor,
    hidden: Tensor | list[Tensor],
    weights: list[Tensor],
    biased: bool,
    depth: int,
    dropout: float,
    training: bool,
    bidirectional: bool,
    batch_first: bool,
) -> list[Tensor]:
    """Return the last layer's outputs, and then each part of every layer's last state."""
    if training and dropout:
        raise ValueError("it drops entries at random even in evaluation mode")
    x = x.swapaxes(0, 1) if batch_first else x
    starts = hidden if isinstance(hidden, list) else [hidden]
    directions = (1, -1) if bidirectional else (1,)
    each = len(weights) // (depth * len(directions))
    ends: list[list[Tensor]] = []
    for _ in range(depth):
        outputs = []
        for direction in directions:
            k = len(ends)
            state, own = [start[k] for start in starts], weights[k * each : (k + 1) * each]
            output, state = _sequence(cell, x[::direction], state, own, biased)
            outputs.append(output[::direction])
            ends.append(state)
        x = np.concatenate(outputs, -1)
    return [x.swapaxes(0, 1) if batch_first else x, *map(np.stack, zip(*ends, strict=True))]


_CELLS: dict[str, Cell] = {
    "rnn_tanh": partial(_elman, ca.tanh),
    "rnn_relu": partial(_elman, relu),
    "gru": _gru,
    "lstm": _lstm,
}
RECURRENT: dict[str, Callable[..., Any]] = {
    **{f"{name}.input": partial(_layers, cell) for name, cell in _CELLS.items()},
    **{f"{name}_cell": partial(_one_step, cell) for name, cell in _CELLS.items()},
}
