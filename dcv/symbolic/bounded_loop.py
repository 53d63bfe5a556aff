"""A loop with a bounded number of iterations, as a CasADi function that also exports to C."""

from collections.abc import Callable

import casadi as ca


def while_loop(
    body: ca.Function, condition: Callable[[ca.MX], ca.MX], doublings: int, first: int = 1
) -> ca.Function:
    """Apply `body` of (state, parameters) once, and again while `condition` holds of the state.

    CasADi has no loops, but it can skip a call. Nested skips give a loop that ends early, after at
    most `first` + 2**`doublings` iterations. The `first` ones are the cheapest to reach.
    """
    state, parameters = body.mx_in()
    stay = ca.Function("stay", [state, parameters], [state])

    def unless_done(function: ca.Function, now: ca.MX) -> ca.MX:
        return ca.Function.if_else("switch", function, stay)(condition(now), now, parameters)

    many = body
    for _ in range(doublings):
        twice = unless_done(many, many(state, parameters))
        many = ca.Function("many", [state, parameters], [twice])
    now = body(state, parameters)
    for function in [body] * (first - 1) + [many]:
        now = unless_done(function, now)
    return ca.Function("loop", [state, parameters], [now])
