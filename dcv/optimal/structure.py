"""What the form of a case's equations says about its optima, before any is solved."""

import casadi as ca
import numpy as np

from dcv.errors import CaseError
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase


def require_slopes(case: Case) -> None:
    """Raise a CaseError if the solvers, which follow slopes, cannot see what an input does."""
    _, u, model, cost, constrained = _expressions(case)
    for variable, symbol in zip(case.inputs, ca.vertsplit(u), strict=True):
        acted_on = model if ca.depends_on(model, symbol) else ca.vertcat(cost, constrained)
        if ca.jacobian(acted_on, symbol).is_zero():
            raise CaseError(
                f"Input {variable.name!r} of {case.name!r} has no slope anywhere: it is unused, or "
                "acts only through a comparison or a rounding. Inputs are continuous, so write a "
                "switch as the share of the sample for which it is on."
            )


def is_convex(case: Case) -> bool:
    """Whether the model is linear and the cost a convex quadratic, so that any optimum is best."""
    states, u, model, cost, constrained = _expressions(case)
    w = ca.vertcat(states, u)
    if case.horizon == "free" or not ca.is_linear(ca.vertcat(model, constrained), w):
        return False
    for part in ca.vertsplit(cost):
        hessian = ca.hessian(part, w)[0]
        if not (ca.is_quadratic(part, w) and hessian.is_constant()):
            return False
        curvatures = np.linalg.eigvalsh(ca.evalf(hessian).full())
        if curvatures[0] < -1e-12 * curvatures[-1]:
            return False
    return True


def _expressions(case: Case) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX]:
    """Return what the model fixes, the inputs, the model, the costs and what is constrained."""
    if isinstance(case, StaticCase):
        w, u, d = case.steady.sx_in()
        model, cost, _, constrained = case.steady(w, u, d)
        return w, u, model, cost, constrained
    assert isinstance(case, DynamicCase)
    x, z, u, d, t = case.rates.sx_in()
    arrived = x
    for _ in range(case.past.depth):  # dead time changes neither slopes nor convexity
        arrived = case.shifted(arrived, u)
    point = arrived, z, u, d, t
    model = ca.vertcat(case.rates(*point), case.residuals(*point))
    cost = ca.vertcat(case.stage_cost(*point), case.terminal_cost(*point))
    return ca.vertcat(x, z), u, model, cost, case.constrained(*point)
