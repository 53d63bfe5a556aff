"""A bounded, safeguarded root finder, built as a CasADi function so that it also exports to C.

Inputs that are pushed against a bound are left out of the Newton step, as in Bertsekas (1982),
"Projected Newton methods for optimization problems with simple constraints". The limit on a step
shrinks as a trust region does.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.status import Status
from dcv.laws.law import symbols
from dcv.symbolic.bounded_loop import while_loop
from dcv.symbolic.rowwise import Rowwise

_FIRST, _DOUBLINGS = 4, 6  # at most 4 + 2**6 iterations
_TOLERANCE = 1e-7  # the last Newton step, in units of `span`; the error left is about its square


def root_finder(
    cv: ca.Function, lower: Array, upper: Array, span: Array, reach: float
) -> ca.Function:
    """Return (root, status flags) as a function of (observation, start).

    It seeks a point where c rises through zero, or pushes an input against its bound. Where c is
    rising it takes Newton steps. Elsewhere it walks against c, which leads away from falling roots.
    A step is at most `reach` long, in units of `span`, and that limit halves on every overshoot.
    """
    prepare, rest = _hoisted(cv)
    (u, features), n = symbols(rest), len(span)
    advance = _newton_step(lower, upper, span)
    c = rest.call([u, features], True, False)[0]
    # Reverse mode would need each weight matrix a second time, transposed.
    slope = ca.densify(ca.jacobian(c, u, {"allow_reverse": False}))
    linearised = ca.Function("linearised", [u, features], [c, slope], {"cse": True})
    state = symbols(advance)[0] if rest.is_a("SXFunction") else advance.mx_in(0)
    after = advance(state, *linearised(state[1 : 1 + n], features))
    iterate = ca.Function("iterate", [state, features], [after], {"cse": True})

    loop = while_loop(iterate, lambda now: now[0] == int(Status.NOT_CONVERGED), _DOUBLINGS, _FIRST)
    observation, start = prepare.mx_in(0), ca.MX.sym("start", n)
    first = ca.vertcat(0, start, np.zeros(n), reach, reach)
    (now,) = loop.call([first, prepare(observation)], True)
    return ca.Function("root", [observation, start], [now[1 : 1 + n], now[0]])


def batch_root_finder(
    linearised: Callable[[Array, Array], tuple[Array, Array]],
    lower: Array,
    upper: Array,
    span: Array,
    reach: float,
) -> Callable[[Array, Array], list[Array]]:
    """Return `root_finder` for arrays of rows, which evaluates c and dc/du on all rows at once."""
    advance, n = Rowwise(_newton_step(lower, upper, span)), len(span)

    def search(observations: Array, starts: Array) -> list[Array]:
        shape = np.broadcast_shapes(observations.shape[:-1], starts.shape[:-1])
        observations = np.broadcast_to(observations, (*shape, observations.shape[-1]))
        state = np.zeros((*shape, 2 * n + 3))
        state[..., 0], state[..., 1 : 1 + n], state[..., -2:] = Status.NOT_CONVERGED, starts, reach
        for _ in range(_FIRST + 2**_DOUBLINGS):
            if (rows := state[..., 0] == Status.NOT_CONVERGED).any():
                now = state[rows]
                state[rows] = advance(now, *linearised(now[:, 1 : 1 + n], observations[rows]))
        return [state[..., 1 : 1 + n], state[..., :1]]

    return search


def _hoisted(cv: ca.Function) -> tuple[ca.Function, ca.Function]:
    """Split c into features of the observation alone, and a function of (u, features)."""
    u, observation = symbols(cv)
    kind = type(u)
    c = cv(u, observation) if isinstance(cv, ca.Callback) else cv.call([u, observation], True)[0]
    c, features, values = ca.extract_parametric(c, observation, {"extract_trivial": True})
    return (
        ca.Function("prepare", [observation], [ca.veccat(kind(0, 1), *values)]),
        ca.Function("rest", [u, ca.veccat(kind(0, 1), *features)], [c]),
    )


def _newton_step(lower: Array, upper: Array, span: Array) -> ca.Function:
    """Return the next state as a function of (state, c, dc/du).

    The state is the flags, u, the last c, the limit on a step and the length of the last one.
    """
    n = len(span)
    u, before, value = (ca.SX.sym(name, n) for name in ("u", "before", "c"))
    limit, last, flags = (ca.SX.sym(name) for name in ("limit", "last", "flags"))
    state, jacobian = ca.vertcat(flags, u, before, limit, last), ca.SX.sym("jacobian", n, n)

    c = value / span
    free = 1 - ca.logic_or(ca.logic_and(u <= lower, c > 0), ca.logic_and(u >= upper, c < 0))
    slope = jacobian * (span / span[:, None]) * (free @ free.T) + ca.diag(1 - free)
    c = c * free
    pivots = ca.ldl(ca.densify(slope + slope.T), False)[0]
    rising = ca.sum1(pivots > 1e-6) == n
    limit = ca.if_else(ca.dot(c, before) < 0, _least(limit, last / 2), limit)
    away = c + 1e-300 * free
    step = ca.if_else(rising, -ca.solve(slope, c), -away / _largest(away) * _least(limit, 0.25))
    length = _largest(step)
    moved = u + span * step * ca.if_else(length > limit, limit / length, 1)
    moved = ca.if_else(moved < lower, lower, ca.if_else(moved > upper, upper, moved))
    done = ca.logic_and(rising, length < _TOLERANCE)
    flags = ca.if_else(done, int(Status.SATURATED) * (ca.sum1(free) < n), int(Status.NOT_CONVERGED))
    after = ca.vertcat(flags, moved, c, limit, _largest((moved - u) / span))
    return ca.Function("advance", [state, value, jacobian], [after], {"cse": True})


def _least(a: ca.SX, b: ca.SX | float) -> ca.SX:
    """The smaller value, without the library call that fmin becomes in C."""
    return ca.if_else(a < b, a, b)


def _largest(vector: ca.SX) -> ca.SX:
    largest, *rest = ca.vertsplit(ca.fabs(vector))
    for size in rest:
        largest = ca.if_else(size > largest, size, largest)
    return largest
