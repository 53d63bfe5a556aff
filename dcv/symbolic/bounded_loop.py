"""A loop with a bounded number of turns, as a CasADi function that also exports to C."""

from collections.abc import Callable

import casadi as ca


def while_loop(
    turn: ca.Function, going: Callable[[ca.MX], ca.MX], doublings: int, first: int = 1
) -> ca.Function:
    """Apply `turn` of (state, parameters) once, and then for as long as the state is `going`.

    CasADi has no loops, but it can skip a call. Nested skips give a loop that ends early, after at
    most `first` + 2**`doublings` turns. The `first` ones are the cheapest to reach.
    """
    state, parameters = turn.mx_in()
    stay = ca.Function("stay", [state, parameters], [state])

    def unless_done(function: ca.Function, now: ca.MX) -> ca.MX:
        return ca.Function.if_else("switch", function, stay)(going(now), now, parameters)

    many = turn
    for _ in range(doublings):
        twice = unless_done(many, many(state, parameters))
        many = ca.Function("many", [state, parameters], [twice])
    now = turn(state, parameters)
    for function in [turn] * (first - 1) + [many]:
        now = unless_done(function, now)
    return ca.Function("loop", [state, parameters], [now])
