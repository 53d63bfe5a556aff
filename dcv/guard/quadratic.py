"""A small quadratic program with soft limits, as a CasADi function that also exports to C.

It is solved by the primal-dual interior-point method: Nocedal and Wright, Section 16.6.
"""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant.steppers import factorised
from dcv.symbolic.bounded_loop import while_loop

_HARD = 1e-10  # the softness of a bound, which lets its two sides coincide
_CENTRING = 0.1  # the share of the duality gap that an iteration aims at
_GAP = 1e-11  # at which the iterations end, once a step has been all but whole
_DOUBLINGS = 5  # so that there are at most 33 iterations


def soft_program(weights: Array, rows: int, softness: float) -> ca.Function:
    """Return the x that minimises |x - target|^2 by `weights`, plus |max(J x + r, 0)|^2 / softness.

    The arguments are (target, J, r, lower, upper), the last two being bounds on x.
    """
    n = len(weights)
    m, identity = rows + 2 * n, np.eye(n)
    soft = np.append(np.full(rows, softness), np.full(2 * n, _HARD))
    state, given = ca.MX.sym("state", 1 + n + 2 * m), ca.MX.sym("given", n + m * n + m)
    _, x, slack, dual = ca.vertsplit(state, [0, 1, 1 + n, 1 + n + m, state.numel()])
    target, A, b = ca.vertsplit(given, [0, n, n + m * n, given.numel()])
    A, matrix, right = ca.reshape(A, m, n), ca.SX.sym("matrix", n, n), ca.SX.sym("right", n)
    solve = ca.Function("solve", [matrix, right], [factorised(matrix, 0)(right)])

    centred = slack - _CENTRING * ca.dot(slack, dual) / m / dual
    stiffness, gap = 1 / (slack / dual + soft), A @ x + b + slack - soft * dual - centred
    normal = np.diag(weights) + A.T @ (ca.repmat(stiffness, 1, n) * A)
    x_step = solve(normal, weights * (target - x) - A.T @ (dual + stiffness * gap))
    dual_step = stiffness * (A @ x_step + gap)
    slack_step = -centred - slack / dual * dual_step
    length = 1 / ca.fmax(ca.mmax(-ca.vertcat(slack_step / slack, dual_step / dual)) / 0.995, 1)
    after = state[1:] + length * ca.vertcat(x_step, slack_step, dual_step)
    unfinished = ca.logic_or(ca.dot(slack, dual) / m > _GAP, length < 0.9)
    body = ca.Function("iteration", [state, given], [ca.vertcat(unfinished, after)])

    shapes = (n, 1), (rows, n), (rows, 1), (n, 1), (n, 1)
    target, J, r, lower, upper = arguments = [ca.MX.sym("argument", *shape) for shape in shapes]
    A, b = ca.vertcat(J, identity, -identity), ca.vertcat(r, -upper, lower)
    start = ca.vertcat(1, np.zeros(n), ca.fmax(-b, 0) + 0.1, 1 + ca.fmax(b, 0) / softness**0.5)
    end = while_loop(body, lambda now: now[0], _DOUBLINGS)(start, ca.vertcat(target, ca.vec(A), b))
    return ca.Function("program", arguments, [ca.fmin(ca.fmax(end[1 : 1 + n], lower), upper)])
