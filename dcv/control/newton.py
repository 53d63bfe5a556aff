"""A bounded, safeguarded root finder, built as a CasADi function so that it also exports to C."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.signals import Status

_DOUBLINGS = 6  # at most 4 + 2**6 iterations
_TOLERANCE = 1e-7  # on a Newton step, which is then still taken


def root_finder(
    cv: ca.Function, lower: Array, upper: Array, span: Array, reach: float
) -> ca.Function:
    """Return (root, status flags) as a function of (observation, start).

    It seeks a point where c rises through zero, or pushes an input against its bound. Where c is
    rising it takes Newton steps. Elsewhere it walks against c, which leads away from falling roots.
    A step is at most `reach` long, in units of `span`, and that limit halves on every overshoot.
    """
    u, observation = cv.sx_in()
    n = u.numel()
    before, limit, last, flags = ca.SX.sym("c", n), *(ca.SX.sym(name) for name in "lsf")
    state = ca.vertcat(flags, u, before, limit, last)

    c = cv(u, observation) / span
    free = 1 - ca.logic_or(ca.logic_and(u <= lower, c > 0), ca.logic_and(u >= upper, c < 0))
    slope = ca.jacobian(c, u) @ ca.diag(span) * (free @ free.T) + ca.diag(1 - free)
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
    iterate = ca.Function("iterate", [state, observation], [after], {"cse": True})

    # CasADi has no loops, but it can skip a call. Nested skips give a loop that ends early.
    state, observation = ca.MX.sym("state", state.numel()), ca.MX.sym("y", observation.numel())
    stay = ca.Function("stay", [state, observation], [state])

    def unless_done(function: ca.Function, now: ca.MX) -> ca.MX:
        switch = ca.Function.if_else("switch", function, stay)
        return switch(now[0] == int(Status.NOT_CONVERGED), now, observation)

    many = iterate
    for _ in range(_DOUBLINGS):
        twice = unless_done(many, many(state, observation))
        many = ca.Function("many", [state, observation], [twice])
    start = ca.MX.sym("start", n)
    now = iterate(ca.vertcat(0, start, np.zeros(n), reach, reach), observation)
    for function in (iterate, iterate, iterate, many):
        now = unless_done(function, now)
    return ca.Function("root", [observation, start], [now[1 : 1 + n], now[0]])


def _least(a: ca.SX, b: ca.SX | float) -> ca.SX:
    """The smaller value, without the library call that fmin becomes in C."""
    return ca.if_else(a < b, a, b)


def _largest(vector: ca.SX) -> ca.SX:
    largest, *rest = ca.vertsplit(ca.fabs(vector))
    for size in rest:
        largest = ca.if_else(size > largest, size, largest)
    return largest
