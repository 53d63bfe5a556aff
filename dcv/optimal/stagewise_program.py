"""The quadratic program of a linear MPC, as a CasADi function that also exports to C.

It is solved by a primal-dual interior-point method, whose Newton steps come from a Riccati
recursion: Rao, Wright and Rawlings (1998).
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.symbolic.bounded_loop import while_loop

_START = 1e-5  # the least product of a slack and its multiplier, at the first iteration
_ROOM = 1e-2  # the least slack there
_GAP = 1e-9  # their mean product at which the iterations end, once a step has been all but whole
_DOUBLINGS = 6  # so that there are at most about 64 iterations
_PIVOT = 1e-10  # the least curvature by an input


class Stage(NamedTuple):
    """For v = (x, u): the cost v'Hv / 2 + g'v, the next state F v + c, and limits G v + r <= 0."""

    H: ca.SX
    g: ca.SX
    F: ca.SX
    c: ca.SX
    G: ca.SX
    r: ca.SX

    def packed(self) -> ca.SX:
        """Return the entries that are not constant."""
        entries = ca.veccat(ca.tril(self.H), *self[1:]).nonzeros()
        return ca.vertcat(*(entry for entry in entries if not entry.is_constant()))

    def symbolic(self) -> tuple[ca.SX, "Stage"]:
        """Return a symbol like `packed`, and the stage in terms of it."""
        column = ca.SX.sym("stage", self.packed().numel())
        free, parts = iter(ca.vertsplit(column)), []
        for part in (ca.tril(self.H), *self[1:]):
            entries = [entry if entry.is_constant() else next(free) for entry in part.nonzeros()]
            parts.append(ca.SX(part.sparsity(), ca.vertcat(ca.SX(0, 1), *entries)))
        return column, Stage(ca.tril2symm(parts[0]), *parts[1:])


def stagewise_program(like: Stage, count: int, softness: Array) -> ca.Function:
    """Return (each stage's input above its next state, the multipliers, whether it converged).

    The arguments are the first state, the final cost as (its Hessian, its gradient) in a column,
    the packed stages, and guesses at the multipliers. A limit may be passed, at the square of the
    excess over twice its `softness`.
    """
    (n, width), rows, (data, stage) = like.F.shape, len(softness), like.symbolic()
    pairs, target = ca.SX.sym("pairs", 2 * rows), ca.SX.sym("target")
    slack, dual = pairs[:rows, :], pairs[rows:, :]
    stiffness, shifted = 1 / (slack / dual + softness), stage.r + target / dual + slack

    value = ca.SX.sym("value", n * n + n)
    P, p = ca.tril2symm(ca.tril(ca.reshape(value[: n * n], n, n))), value[n * n :]
    Q = stage.H + stage.G.T @ ca.diag(stiffness) @ stage.G + stage.F.T @ (P @ stage.F)
    q = stage.g + stage.G.T @ (stiffness * shifted) + stage.F.T @ (p + P @ stage.c)
    table, rules = ca.densify(ca.horzcat(ca.tril2symm(ca.tril(Q)), q)), list[ca.SX]()
    for j in reversed(range(n, width)):  # each input in turn, by those before it and the states
        row = table[j, [*range(j), j + 1]]
        rules.insert(0, rule := -row / ca.fmax(ca.fabs(table[j, j]), _PIVOT))
        table = table[:j, [*range(j), j + 1]] + row[:j].T @ rule
    results = [ca.vec(table), ca.horzcat(*rules).T]
    backward = ca.Function("backward", [value, data, pairs, target], results, {"cse": True})

    v, gains = (x := ca.SX.sym("x", n)), ca.SX.sym("gains", results[1].numel())
    for rule in ca.vertsplit(gains, np.cumsum([0, *range(n + 1, width + 1)]).tolist()):
        v = ca.vertcat(v, ca.dot(rule, ca.vertcat(v, 1)))
    aimed = stiffness * (stage.G @ v + shifted)
    steps, after = ca.vertcat((target - slack * aimed) / dual, aimed - dual), stage.F @ v + stage.c
    results = [after, ca.vertcat(v[n:], after), steps, ca.mmax(ca.vertcat(0, -steps / pairs))]
    forward = ca.Function(
        "forward", [x, data, pairs, target, gains], list(map(ca.densify, results))
    )
    floor = ca.fmax(-stage.r, _ROOM)
    first = ca.Function(
        "first", [data, dual], [ca.densify(ca.vertcat(floor, ca.fmax(dual, _START / floor)))]
    )

    x, value = ca.MX.sym("x", n), ca.MX.sym("value", n * n + n)
    data, guess = ca.MX.sym("stages", data.numel(), count), ca.MX.sym("guess", rows, count)
    loop = while_loop(_iteration(backward, forward, count), lambda now: now[0], _DOUBLINGS, 4)
    start = ca.veccat(1, 0.1, np.zeros(width * count), first.map(count)(data, guess))
    end = loop(start, ca.veccat(x, value, data))
    moves, pairs = (
        end[2 : 2 + width * count],
        ca.reshape(end[2 + width * count :, :], 2 * rows, count),
    )
    results = [ca.reshape(moves, width, count), pairs[rows:, :], 1 - end[0]]
    return ca.Function("program", [x, value, data, guess], results)


def _iteration(backward: ca.Function, forward: ca.Function, count: int) -> ca.Function:
    """Its state is whether to go on, the centring, the moves, and the slacks and multipliers."""
    n, size, rows, width = (*(forward.numel_in(i) for i in range(3)), forward.numel_out(1))
    state = ca.MX.sym("state", 2 + (width + rows) * count)
    given = ca.MX.sym("given", n + n * n + n + size * count)
    x, value, data = ca.vertsplit(given, [0, n, n * n + 2 * n, given.numel()])
    data, pairs = (
        ca.reshape(data, size, count),
        ca.reshape(state[2 + width * count :, :], rows, count),
    )

    def gap(pairs: ca.MX) -> ca.MX:
        return ca.dot(pairs[: rows // 2, :], pairs[rows // 2 :, :]) / max(rows * count / 2, 1)

    target = ca.fmax(state[1] * gap(pairs), _GAP / 10)
    gains: list[ca.MX] = []
    for j in reversed(range(count)):
        value, gain = backward(value, data[:, j], pairs[:, j], target)
        gains.insert(0, gain)
    stages = []
    for j in range(count):
        x, *results = forward(x, data[:, j], pairs[:, j], target, gains[j])
        stages.append(results)
    moves, steps, blocks = (ca.horzcat(*part) for part in zip(*stages, strict=True))
    length = 1 / ca.fmax(ca.mmax(blocks) / 0.999, 1)
    pairs += length * steps
    going = ca.logic_or(gap(pairs) > _GAP, length < 0.9)
    centring = ca.fmin(ca.fmax((1 - length) ** 2, 0.005), 0.3)
    return ca.Function("iteration", [state, given], [ca.veccat(going, centring, moves, pairs)])
