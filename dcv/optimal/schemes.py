"""Ways to discretise one sample interval, from cheap to thorough.

Explicit steps are those of Dormand and Prince (1980). Radau collocation is in Hairer and Wanner,
Solving Ordinary Differential Equations II, section IV.5.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from dcv.optimal.scaling import Scaling
from dcv.plant.steppers import DORMAND_PRINCE, mix
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.rowwise import Rowwise

NODES = tuple(ca.collocation_points(3, "radau"))

Cubic = Callable[[float], tuple[ca.SX, ca.SX]]  # (x, z) after a fraction of a part


@dataclass(frozen=True)
class Scheme:
    """`parts` equal steps of fifth order: explicit Dormand-Prince, or Radau collocation."""

    parts: int
    implicit: bool = False


COLLOCATION = tuple(Scheme(parts, implicit=True) for parts in (1, 2, 4, 8, 16))
ADAPTIVE = Scheme(0, implicit=True)  # the plant's own integrator, with as many steps as it needs


@dataclass
class Interval:
    """One interval in symbols, with the unknowns and equations that collocation adds."""

    points: list[tuple[ca.SX, ca.SX, ca.SX]]  # (x, z, t) at the start and after each part
    cost: ca.SX
    states: list[ca.SX] = field(default_factory=list)  # scaled
    algebraics: list[ca.SX] = field(default_factory=list)  # scaled
    given: list[ca.SX] = field(default_factory=list)  # (x, u, d, t) where each of those holds
    equations: list[ca.SX] = field(default_factory=list)
    cubics: list[Cubic] = field(default_factory=list)  # through each part

    def at(self, share: float) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return (x, z, t) after a share of the interval, interpolated within a part."""
        part, fraction = divmod(share * len(self.cubics), 1)
        if not fraction:
            return self.points[int(part)]
        start, end = self.points[int(part)][2], self.points[int(part) + 1][2]
        return *self.cubics[int(part)](fraction), start + fraction * (end - start)


def ladder(case: DynamicCase, scaling: Scaling, tolerance: float) -> list[Scheme]:
    """Return the schemes to try in turn, from the cheapest that integrates most probes well."""
    if case.discrete:
        return [Scheme(1)]
    collocation = list(COLLOCATION[1:])
    if case.algebraics:
        return collocation
    x, _, u, d, t = case.rates.sx_in()
    *starts, ends = scaling.probes
    for parts in (1, 2, 4, 8):
        interval = discretise(case, scaling, Scheme(parts), x, u, d, t, ca.SX(case.sample_time))
        step = Rowwise(ca.Function("step", [x, u, d, t], [case.shifted(interval.points[-1][0], u)]))
        errors = np.abs((step(*starts) - ends) / scaling.states.span).max(axis=1)
        if np.mean(errors < tolerance) >= 0.75:
            finer = [Scheme(more) for more in (4, 8) if more > parts]
            return [Scheme(parts), *finer, *collocation[1:]]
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

    def flow(x: ca.SX, z: ca.SX, elapsed: ca.SX) -> ca.SX:
        point = (x, z, u, d, case.time_within(t, elapsed))
        return ca.vertcat(case.rates(*point), case.stage_cost(*point))

    def algebraic(x: ca.SX, elapsed: ca.SX) -> ca.SX:
        """Add algebraic unknowns, their equations scaled as at the nominal point."""
        scaled = ca.SX.sym("z", len(case.algebraics))
        z = scaling.algebraics.centre + scaled * scaling.algebraics.span
        residuals = case.residuals(x, z, u, d, case.time_within(t, elapsed))
        interval.algebraics.append(scaled)
        interval.given.append(ca.vertcat(x, u, d, case.time_within(t, elapsed)))
        interval.equations.append(residuals / residual_size)
        return z

    residual_size = _residual_size(case, scaling)
    interval, h = Interval([], ca.SX(0)), duration / scheme.parts
    z = algebraic(x, ca.SX(0))
    interval.points.append((x, z, t))
    for part in range(scheme.parts):
        if case.discrete:
            step = flow(x, z, 0) - ca.vertcat(x, 0)
            interval.cubics.append(_hermite(x, z, step[:-1], step[:-1], step[:-1]))
        elif scheme.implicit:
            step, z = _radau(flow, algebraic, interval, scaling, part * h, h)
        else:
            slopes = [flow(x, z, part * h)]
            for weights in DORMAND_PRINCE:
                step = h * mix(weights, slopes)
                slopes.append(flow(x + step[:-1], z, (part + min(sum(weights), 1)) * h))
            interval.cubics.append(
                _hermite(x, z, step[:-1], h * slopes[0][:-1], h * slopes[-1][:-1])
            )
        x = x + step[:-1]
        interval.cost += step[-1]
        interval.points.append((x, z, t + (part + 1) * h))
    return interval


def _hermite(x: ca.SX, z: ca.SX, change: ca.SX, first: ca.SX, last: ca.SX) -> Cubic:
    """Return the cubic from x to x + change whose slopes at its ends are `first` and `last`."""
    return lambda s: (
        x + s * s * (3 - 2 * s) * change + s * (1 - s) ** 2 * first - s * s * (1 - s) * last,
        z,
    )


def _radau(
    flow: Callable[[ca.SX, ca.SX, ca.SX], ca.SX],
    algebraic: Callable[[ca.SX, ca.SX], ca.SX],
    interval: Interval,
    scaling: Scaling,
    elapsed: ca.SX,
    h: ca.SX,
) -> tuple[ca.SX, ca.SX]:
    """Add one collocation element. Return its change of (x, cost), and z at its end."""
    (x, z, _), (derivative, _, weights) = interval.points[-1], ca.collocation_coeff(NODES)
    scaled = [ca.SX.sym("x", x.numel()) for _ in NODES]
    nodes = [scaling.states.centre + node * scaling.states.span for node in scaled]
    xs, zs, cost = ca.horzcat(x, *nodes), z, 0
    slopes = xs @ derivative
    for j, (node, fraction) in enumerate(zip(nodes, NODES, strict=True)):
        z = algebraic(node, elapsed + fraction * h)
        change = h * flow(node, z, elapsed + fraction * h)
        interval.equations.append((slopes[:, j] - change[:-1]) / scaling.states.span)
        zs, cost = ca.horzcat(zs, z), cost + weights[j] * change[-1]
    interval.states += scaled
    lagrange = np.linalg.inv(np.vander([0, *NODES]))

    def cubic(s: float) -> tuple[ca.SX, ca.SX]:
        basis = ca.DM(np.vander([s], len(lagrange))[0] @ lagrange)
        return xs @ basis, zs @ basis

    interval.cubics.append(cubic)
    return ca.vertcat(nodes[-1] - x, cost), z


def _residual_size(case: DynamicCase, scaling: Scaling) -> ca.DM:
    """How much each residual changes as the algebraic variables cross their range."""
    point = case.residuals.sx_in()
    jacobian = ca.Function("j", point, [ca.jacobian(case.residuals(*point), point[1])])
    size = np.abs(jacobian(*case.nominal_point).full()) @ scaling.algebraics.span
    return ca.DM(np.where(size > 0, size, 1.0))
