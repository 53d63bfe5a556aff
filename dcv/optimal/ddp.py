"""Differential dynamic programming: the quick way to an optimum that meets no constraint.

From a neighbour's optimum, a few sweeps backward and forward through compiled stages do the work of
a general solver at a tenth of its cost. Input bounds are kept, and other constraints only checked.
"""

from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.compiler import compiled
from dcv.optimal.stage import Stage

_SWEEPS = 30
_STEPS = (1.0, 0.5, 0.2, 0.05)
_TOLERANCE = 1e-5  # on a scaled Newton step, which is then still taken


class DDP:
    """Solves with an explicit stage of a fixed length."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        backward, forward = compiled(_backward(stage)), compiled(_forward(stage))
        self._over = lru_cache(64)(lambda n: (_scan(backward, n), _scan(forward, n)))

    def solve(self, guess: Array, start: Array, parameters: Array) -> Array | None:
        """Return a strict local minimum from scaled state `start`, if the sweeps find one.

        They do not if they stall, or if their minimum breaks a constraint. The guess and the
        result are laid out as by `Stage.unknowns`.
        """
        stage, count = self._stage, len(parameters)
        n_x, n = stage.n_x, stage.inputs.stop
        backward, forward = self._over(count)
        path, cost = guess[:-1, :n], np.inf
        for _ in range(_SWEEPS):
            for exact in (1.0, 0.0):  # far from a minimum, leave out the curvature of the dynamics
                rows = np.column_stack([path, parameters, np.full(count, exact)])[::-1]
                policy = backward(np.zeros(n_x + n_x**2), rows)[1][::-1]
                if policy[:, 0].min() > 0:
                    break
            else:
                return None
            largest = np.abs(policy[:, 1 : 1 + n - n_x]).max()
            for step in _STEPS:
                rows = np.column_stack([path, parameters, policy[:, 1:], np.full(count, step)])
                ends, moves = forward(start, rows)
                if (trial := moves[:, 0].sum()) < cost + 1e-12 * abs(cost):
                    break
            else:
                return None
            path = np.column_stack([np.vstack([start, ends[:-1]]), moves[:, 2:]])
            if exact and largest < _TOLERANCE and np.isfinite(cost):
                solution = np.zeros_like(guess)
                solution[:-1, :n], solution[-1, :n_x] = path, ends[-1]
                return None if moves[:, 1].any() else solution
            cost = trial
        return None


def _symbols(stage: Stage) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX]:
    """Return the scaled state and input, the parameters, the stage's rows and its cost."""
    x, u = ca.SX.sym("x", stage.n_x), ca.SX.sym("u", stage.inputs.stop - stage.n_x)
    p = ca.SX.sym("p", stage.n_p)
    rows, cost = stage.exact(ca.vertcat(x, u, ca.SX.zeros(stage.n_w - stage.inputs.stop)), p)
    return x, u, p, rows, cost


def _backward(stage: Stage) -> ca.Function:
    """Carry the slope and curvature of the cost-to-go one stage back.

    Also gives the policy there: whether it is a minimum, its step in u and its feedback gain.
    """
    x, u, p, rows, cost = _symbols(stage)
    n_x, w, after = stage.n_x, ca.vertcat(x, u), -rows[: stage.n_x]
    Vx, Vxx, exact = ca.SX.sym("Vx", n_x), ca.SX.sym("Vxx", n_x, n_x), ca.SX.sym("exact")
    F = ca.jacobian(after, w)
    q = ca.gradient(cost, w) + F.T @ Vx
    Q = ca.hessian(cost + exact * ca.dot(Vx, after), w)[0] + F.T @ Vxx @ F
    qu, Quu, Qux = q[n_x:], Q[n_x:, n_x:], Q[n_x:, :n_x]

    # An active-set method for the step within the bounds, which is exact for one input.
    low, high = (bound[stage.inputs] - u for bound in (stage.lower, stage.upper))
    k = ca.SX.zeros(u.numel())
    for _ in range(2 * u.numel()):
        slope = qu + Quu @ k
        free = 1 - ca.logic_or((k <= low) * (slope > 0), (k >= high) * (slope < 0))
        reduced = Quu * (free @ free.T) + ca.diag(1 - free)
        k = ca.fmin(ca.fmax(k - ca.solve(reduced, free * slope), low), high)
    K = -ca.solve(reduced, ca.diag(free) @ Qux)
    convex = ca.sum1(ca.ldl(ca.densify(reduced + reduced.T), False)[0] > 1e-12) == u.numel()

    slope = q[:n_x] + K.T @ (qu + Quu @ k) + Qux.T @ k
    curvature = Q[:n_x, :n_x] + K.T @ Qux
    carried = ca.vertcat(slope, ca.vec(curvature + curvature.T) / 2)
    return ca.Function(
        "backward",
        [ca.vertcat(Vx, ca.vec(Vxx)), ca.vertcat(x, u, p, exact)],
        [ca.densify(carried), ca.densify(ca.vertcat(convex, k, ca.vec(K)))],
        {"cse": True},
    )


def _forward(stage: Stage) -> ca.Function:
    """Apply a stage's policy at a new state. Gives the next state, and (cost, broken, u)."""
    x, u, p, rows, cost = _symbols(stage)
    near, k, step = ca.SX.sym("near", x.numel()), ca.SX.sym("k", u.numel()), ca.SX.sym("step")
    K = ca.SX.sym("K", u.numel(), x.numel())
    moved = u + step * k + K @ (x - near)
    moved = ca.fmin(ca.fmax(moved, stage.lower[stage.inputs]), stage.upper[stage.inputs])
    rows, cost = ca.substitute([rows, cost], [u], [moved])
    broken = sum(row > 0 for row in ca.vertsplit(rows)[stage.n_equal :])
    results = [ca.densify(-rows[: stage.n_x]), ca.densify(ca.vertcat(cost, broken, moved))]
    return ca.Function("forward", [x, ca.vertcat(near, u, p, k, ca.vec(K), step)], results)


def _scan(function: ca.Function, count: int) -> Callable[[Array, Array], list[Array]]:
    """Return a call of `function` on each of `count` rows, its first output carried along."""
    buffer, evaluate = function.mapaccum(count).buffer()

    def scan(first: Array, rows: Array) -> list[Array]:
        arguments = first.flatten(), rows.flatten()
        results = [np.empty((count, function.nnz_out(i))) for i in range(2)]
        for i, (argument, result) in enumerate(zip(arguments, results, strict=True)):
            buffer.set_arg(i, argument.data)
            buffer.set_res(i, result.reshape(-1).data)
        evaluate()
        return results

    return scan
