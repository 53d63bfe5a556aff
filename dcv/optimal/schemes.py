"""Ways to discretise one sample interval, from cheap to thorough."""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy.integrate import RK45

from dcv.optimal.scaling import Scaling
from dcv.process.dynamic import DynamicCase
from dcv.process.rowwise import Rowwise

_DEGREE = 3


@dataclass(frozen=True)
class Scheme:
    """`parts` equal steps of fifth order: explicit Dormand-Prince, or Radau collocation.

    Constraints hold at the end of the interval, and at the end of every part if `dense`.
    """

    parts: int
    implicit: bool = False
    dense: bool = True


@dataclass
class Interval:
    """One interval in symbols, with the unknowns and equations that collocation adds."""

    points: list[tuple[ca.SX, ca.SX, ca.SX]]  # (x, z, t) at the start and after each part
    cost: ca.SX
    states: list[ca.SX] = field(default_factory=list)  # scaled
    algebraics: list[ca.SX] = field(default_factory=list)  # scaled
    equations: list[ca.SX] = field(default_factory=list)


def ladder(case: DynamicCase, scaling: Scaling, tolerance: float) -> list[Scheme]:
    """Return the schemes to try in turn, from the cheapest that integrates most probes well."""
    if case.discrete:
        return [Scheme(1)]
    collocation = [Scheme(parts, implicit=True) for parts in (2, 4, 8, 16)]
    if case.algebraics:
        return collocation
    x, _, u, d, t = case.rates.sx_in()
    *starts, ends = scaling.probes
    for parts in (1, 2, 4, 8):
        interval = discretise(case, scaling, Scheme(parts), x, u, d, t, ca.SX(case.sample_time))
        step = Rowwise(ca.Function("step", [x, u, d, t], [interval.points[-1][0]]))
        errors = np.abs((step(*starts) - ends) / scaling.states.span).max(axis=1)
        if np.mean(errors < tolerance) >= 0.75:
            finer = [Scheme(more) for more in (4, 8) if more > parts]
            return [Scheme(parts, dense=parts >= 4), *finer, *collocation[1:]]
    return collocation


def discretise(
    case: DynamicCase,
    scaling: Scaling,
    scheme: Scheme,
    x: ca.SX,
    u: ca.SX,
    d: ca.SX,
    t: ca.SX,
    duration: ca.SX,
) -> Interval:
    """Express the interval that starts at state `x` and time `t`, in the case's units."""

    def flow(x: ca.SX, z: ca.SX, t: ca.SX) -> ca.SX:
        return ca.vertcat(case.rates(x, z, u, d, t), case.stage_cost(x, z, u, d, t))

    def algebraic(x: ca.SX, t: ca.SX) -> ca.SX:
        """Add algebraic unknowns, their equations scaled as at the nominal point."""
        scaled = ca.SX.sym("z", len(case.algebraics))
        z = scaling.algebraics.centre + scaled * scaling.algebraics.span
        interval.algebraics.append(scaled)
        interval.equations.append(case.residuals(x, z, u, d, t) / residual_size)
        return z

    residual_size = _residual_size(case, scaling)
    interval = Interval([], ca.SX(0))
    z = algebraic(x, t)
    interval.points.append((x, z, t))
    h = duration / scheme.parts
    for _ in range(scheme.parts):
        if case.discrete:
            step = flow(x, z, t) - ca.vertcat(x, 0)
        elif scheme.implicit:
            step, z = _radau(flow, algebraic, interval, scaling, x, t, h)
        else:
            slopes: list[ca.SX] = []
            for weights, fraction in zip(RK45.A, RK45.C, strict=True):
                slopes.append(flow(x + h * _mix(weights, slopes, x)[:-1], z, t + fraction * h))
            step = h * _mix(RK45.B, slopes, x)
        x, t = x + step[:-1], t + h
        interval.cost += step[-1]
        interval.points.append((x, z, t))
    return interval


def _mix(weights: np.ndarray, slopes: list[ca.SX], x: ca.SX) -> ca.SX:
    terms = (float(weight) * slope for weight, slope in zip(weights, slopes, strict=False))
    return sum(terms, ca.SX.zeros(x.numel() + 1))


def _radau(
    flow: Callable[[ca.SX, ca.SX, ca.SX], ca.SX],
    algebraic: Callable[[ca.SX, ca.SX], ca.SX],
    interval: Interval,
    scaling: Scaling,
    x: ca.SX,
    t: ca.SX,
    h: ca.SX,
) -> tuple[ca.SX, ca.SX]:
    """Add one collocation element. Return its change of (x, cost), and z at its end."""
    fractions = ca.collocation_points(_DEGREE, "radau")
    derivative, _, weights = ca.collocation_coeff(fractions)
    scaled = [ca.SX.sym("x", x.numel()) for _ in fractions]
    nodes = [scaling.states.centre + node * scaling.states.span for node in scaled]
    slopes = ca.horzcat(x, *nodes) @ derivative
    cost = 0
    for j, (node, fraction) in enumerate(zip(nodes, fractions, strict=True)):
        z = algebraic(node, t + fraction * h)
        change = h * flow(node, z, t + fraction * h)
        interval.equations.append((slopes[:, j] - change[:-1]) / scaling.states.span)
        cost += weights[j] * change[-1]
    interval.states += scaled
    return ca.vertcat(nodes[-1] - x, cost), z


def _residual_size(case: DynamicCase, scaling: Scaling) -> ca.DM:
    """How much each residual changes as the algebraic variables cross their range."""
    point = case.residuals.sx_in()
    jacobian = ca.Function("j", point, [ca.jacobian(case.residuals(*point), point[1])])
    size = np.abs(jacobian(*case.nominal_point).full()) @ scaling.algebraics.span
    return ca.DM(np.where(size > 0, size, 1.0))
