"""Integrate through a sample with exact slopes, as a CasADi expression.

The slopes follow the integrator's own steps: Bock's internal numerical differentiation.
"""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant import steppers
from dcv.plant.linearisation import fastest_rate
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.bounded_loop import while_loop

_STEPS = 9  # a sample has about 2**9 steps at most
_STIFF = 50  # time constants in a sample, from which the steps are implicit


def integrated(
    case: DynamicCase, flow: ca.Function, tolerances: Array, y: ca.MX, S: ca.MX | None, given: ca.MX
) -> tuple[ca.MX, ca.MX]:
    """Return y at the end, which is NaN if it blows up, and its slopes if it starts with some.

    `flow` is as in `steppers`, with `given` for its p. The last columns of the slopes `S` are
    those by p, but for its last entry, which is the time.
    """
    n, n_z, slopes = y.numel(), len(case.algebraics), case.rates.jacobian()(*case.nominal_point, 0)
    stiff = fastest_rate(slopes[0].full()[None]).real * case.sample_time > _STIFF
    stepper = steppers.implicit(flow, n_z) if stiff or n_z else steppers.explicit(flow)
    state, p = ca.SX.sym("state", n + 3), ca.SX.sym("p", given.numel())
    after = stepper.expand()(state, p, tolerances, 1e-10, 1)[0]
    local = [] if S is None else [ca.jacobian(after[:n], ca.vertcat(state[:n], p[:-1]))]
    step = ca.Function("step", [state, p], [after, *local], {"cse": True})

    width = 0 if S is None else S.size2()
    carried, p = ca.MX.sym("carried", n + 3 + n * width), ca.MX.sym("p", given.numel())
    moved = step.call([carried[: n + 3], p])
    if local:
        direct = ca.horzcat(ca.MX(n, width + 1 - p.numel()), moved[1][:, n:])
        moved[1] = ca.densify(moved[1][:, :n] @ ca.reshape(carried[n + 3 :], n, -1) + direct)
    body = ca.Function("body", [carried, p], [ca.veccat(*moved)])
    loop = while_loop(body, lambda now: (now[n] < 1) * (now[n + 1] > 1e-12), _STEPS)
    end = loop(ca.veccat(y, 0, 1, _STEPS, *[S] * len(local)), given)
    return end[:n] + ca.if_else(end[n] < 1, np.nan, 0), ca.reshape(end[n + 3 :, :], n, width)
