"""A dynamic case as a plant: integrated adaptively, apart from any optimiser's discretisation."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant.batched import BatchedIntegrator
from dcv.plant.branches import Branches
from dcv.plant.integrator import Integrator
from dcv.plant.newton import Newton
from dcv.plant.ranges import RUNS, hypercube
from dcv.process.distributions import quantiles
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.symbolic.jit import Jit
from dcv.symbolic.rowwise import Rowwise

POINTS = 8  # parts of a sample interval, at whose ends constraints are checked
ROUGH = 1e-4  # a tolerance for runs that only serve as guesses
_MOTIONS = 100  # times its motion in a sample, beyond which the size of a state is only an offset
_ROUNDING = 1e-5  # of a value, the least size that its errors can be judged against
_STIFF = 400  # the fastest rate times the sample time, from which implicit steps are cheaper


@dataclass(frozen=True)
class Segments:
    """Sample intervals, each (n, points, ...) from its start to its end; NaN where one failed."""

    states: Array
    algebraics: Array
    cost: Array  # accumulated from the start of the interval
    constrained: Array


class Plant:
    """Advances many independent copies of a case by one sample interval.

    For finite differences, so many consecutive copies may be integrated as one `batch`.
    """

    def __init__(self, case: DynamicCase, tolerance: float = 1e-9, batch: int = 1) -> None:
        self.case = case
        self._measure = Rowwise(case.measure)
        self.constrained = Rowwise(case.constrained)
        self._terminal_cost = Rowwise(case.terminal_cost)
        self._limits = limits(case.constraints)

        # In time s from 0 to 1, for y = (x, the cost so far, z). Offsets must not loosen the
        # error control, so an origin is taken out: the part of each state that is far beyond its
        # motion, and the rate of the cost at the start.
        x, z, u, d, t = case.rates.sx_in()
        s, duration, cost = (ca.SX.sym(name) for name in ("s", "duration", "cost"))
        origin = ca.SX.sym("origin", x.numel() + 1)
        point = (x + origin[:-1], z, u, d, case.time_within(t, s * duration))
        rates = ca.vertcat(case.rates(*point), case.stage_cost(*point))
        rates = ca.densify(rates if case.discrete else duration * rates)
        y, p = ca.vertcat(x, cost, z), ca.vertcat(u, d, t, duration, origin)
        changes = ca.vertcat(rates[:-1], rates[-1] - origin[-1], case.residuals(*point))
        flow = ca.Function("flow", [y, s, p], [changes])
        self._flow, sides = Rowwise(flow), None
        if case.algebraics:
            values = algebraic_branches(case).sides(z, ca.vertcat(point[0], *point[2:]))
            sides = ca.Function("sides", [y, s, p], [values])

        # Tolerances follow each variable's own size, so that units do not matter. The cost need
        # not be more exact than the states make it.
        means, spreads = (
            ca.DM([getattr(v.start, key) for v in case.states]) for key in ("mean", "std")
        )
        motion = spreads + ca.fabs(x - means) + ca.fabs(rates[:-1])
        reach = _MOTIONS * motion + _ROUNDING * ca.fabs(x)
        kept = ca.fmin(ca.fmax(x, -reach), reach)
        usual = ca.fmin(ca.fabs(means) + spreads, reach)
        x_size = ca.fmax(ca.fabs(kept), 1e-3 * ca.fmax(usual, ca.fabs(rates[:-1])))
        cost_size = 1e-2 * ca.fabs(ca.jacobian(rates[-1], x)) @ x_size + _ROUNDING * ca.fabs(
            rates[-1]
        )
        sizes, origins = ca.vertcat(x_size, cost_size, ca.fabs(z)), ca.vertcat(x - kept, rates[-1])
        self._sizes = Jit(ca.Function("sizes", [y, s, p], [*map(ca.densify, (sizes, origins))]))

        slopes = ca.Function("slopes", [x, z, u, d, t], [ca.jacobian(case.rates(x, z, u, d, t), x)])
        jacobian = np.nan_to_num(slopes(*case.nominal_point).full(), posinf=0, neginf=0)
        stiff = np.abs(np.linalg.eigvals(jacobian)).max() * case.sample_time > _STIFF
        self._integrate = (
            Integrator(flow, z.numel(), tolerance, stiff, sides)
            if batch == 1
            else BatchedIntegrator(flow, batch, tolerance, stiff)
        )

    def measure(self, x: Array, z: Array, u: Array, d: Array, t: Array) -> Array:
        """Return the exact measurements (n, n_y), `u` being the input applied until now."""
        t = self.case.rounded(t)
        return self._measure(x, self.settle(x, z, u, d, t), u, d, t[..., None])

    def terminal_cost(self, x: Array, z: Array, u: Array, d: Array, t: Array) -> Array:
        return self._terminal_cost(x, z, u, d, self.case.rounded(t)[..., None])[..., 0]

    def excess(self, constrained: Array) -> Array:
        """Return by how much quantities (..., n_g) pass their bounds; negative inside them."""
        lower, upper = self._limits
        return np.maximum(lower - constrained, constrained - upper)

    def settle(self, x: Array, z: Array, u: Array, d: Array, t: Array) -> Array:
        """Solve the algebraic equations from `z`, on the branch of the case's first guess.

        The result is NaN where they have no root.
        """
        if not self.case.algebraics:
            return z
        parts = z, x, u, d, t[..., None]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        z, *given = (
            np.broadcast_to(a, (*shape, a.shape[-1])).reshape(math.prod(shape), -1) for a in parts
        )
        branches, p = algebraic_branches(self.case), np.hstack(given)
        roots = np.full(z.shape, np.nan) if branches.several else branches.newton.undamped(z, p)
        if (missed := np.isnan(roots[:, 0])).any():
            roots[missed] = branches.solve(z[missed], p[missed])
        return roots.reshape(*shape, z.shape[1])

    def advance(
        self,
        x: Array,
        z: Array,
        u: Array,
        d: Array,
        t: Array,
        duration: Array | None = None,
        parts: int = POINTS,
        groups: int = 1,
    ) -> Segments:
        """Integrate from states (n, n_x) at times (n,) with the inputs and disturbances held.

        The segments have `parts` equal parts, or one if the case is discrete. Errors are judged by
        the typical sizes within each of so many equal `groups` of rows.
        """
        case, n_x, t = self.case, x.shape[1], self.case.rounded(t)
        if duration is None:
            duration = np.full(len(x), case.sample_time)
        z = self.settle(x, z, u, d, case.time_within(t, 0))
        start = np.column_stack([x, np.zeros(len(x)), z])
        parameters = np.column_stack([u, d, t, duration, np.zeros((len(x), n_x + 1))])
        parts = 1 if case.discrete else parts
        times = case.time_within(t[:, None], duration[:, None] * np.arange(parts + 1) / parts)
        if case.discrete:
            path = np.stack([start, self._flow(start, 0.0, parameters)], axis=1)
            times = case.rounded(times)
        else:
            sizes, origin = (
                np.where(np.isfinite(a), a, 0) for a in self._sizes(start, 0.0, parameters)
            )
            grouped = sizes.reshape(groups, -1, sizes.shape[1])
            medians = np.sort(grouped, axis=1)[:, grouped.shape[1] // 2 :][:, :1]
            sizes = np.maximum(grouped, medians).reshape(sizes.shape)
            start[:, :n_x] -= origin[:, :n_x]
            parameters[:, -n_x - 1 :] = origin
            path = self._integrate(start, parameters, np.where(sizes > 0, sizes, 1e-3), parts)
            path[..., :n_x] += origin[:, None, :n_x]
            path[..., n_x] += origin[:, n_x:] * np.arange(parts + 1) / parts
        states, algebraics = path[..., :n_x], path[..., n_x + 1 :]
        constrained = self.constrained(states, algebraics, u[:, None], d[:, None], times[..., None])
        if case.discrete:  # a constraint on an input holds at the sample that it is set for
            constrained[:, 1, self.feedthrough] = constrained[:, 0, self.feedthrough]
        states[:, -1] = case.shifted(states[:, -1], u)
        return Segments(states, algebraics, path[..., n_x], constrained)

    @cached_property
    def feedthrough(self) -> list[int]:
        """The path constraints that an input, a past one or an algebraic variable enters."""
        function = self.case.constrained
        rows = {row for i in (1, 2) for row in function.jac_sparsity(0, i).row()}
        by_state = zip(*function.jac_sparsity(0, 0).get_triplet(), strict=True)
        rows |= {row for row, state in by_state if state >= self.case.past.first}
        return sorted(row for row in rows if not self.case.constraints[row].terminal)


@lru_cache(8)
def algebraic_branches(case: DynamicCase) -> Branches:
    """Survey the algebraic equations in z and (x, u, d, t), at the starts of a few runs."""
    x, z, u, d, t = case.residuals.sx_in()
    equations = ca.Function("f", [z, ca.vertcat(x, u, d, t)], [case.residuals(x, z, u, d, t)])
    nominal, (low, high) = case.nominal_point, limits(case.inputs)
    shares = np.random.default_rng(0).uniform(size=(RUNS, len(case.uncertainties)))
    states, disturbances = case.unpack(quantiles(case.uncertainties, shares))
    low, high = np.where(np.isfinite(high - low), [low, high], nominal.u)
    inputs = low + hypercube(len(low)) * (high - low)
    points = np.column_stack([states, inputs, disturbances[:, 0], np.zeros(RUNS)])
    points = np.vstack([np.concatenate([nominal.x, nominal.u, nominal.d, [0]]), points])
    return Branches(Newton(equations, nominal.z), points, limits(case.algebraics), range(z.numel()))
