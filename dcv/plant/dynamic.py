"""A dynamic case as a plant: integrated adaptively, apart from any optimiser's discretisation."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant.batched import BatchedIntegrator
from dcv.plant.integrator import Integrator
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.symbolic.rowwise import Rowwise

POINTS = 8  # parts of a sample interval, at whose ends constraints are checked
ROUGH = 1e-4  # a tolerance for runs that only serve as guesses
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

        # In time s from 0 to 1, for y = (x, the cost so far, z).
        x, z, u, d, t = case.rates.sx_in()
        s, duration, cost = (ca.SX.sym(name) for name in ("s", "duration", "cost"))
        point = (x, z, u, d, case.time_within(t, s * duration))
        rates = ca.vertcat(case.rates(*point), case.stage_cost(*point))
        rates = ca.densify(rates if case.discrete else duration * rates)
        y, p = ca.vertcat(x, cost, z), ca.vertcat(u, d, t, duration)
        flow = ca.Function("flow", [y, s, p], [ca.vertcat(rates, case.residuals(*point))])
        self._flow = Rowwise(flow)

        # Tolerances follow each variable's own size, so that units do not matter. The cost need
        # not be more exact than the states make it.
        usual = ca.DM([abs(state.start.mean) + state.start.std for state in case.states])
        x_size = ca.fmax(ca.fabs(x), 1e-3 * ca.fmax(usual, ca.fabs(rates[:-1])))
        cost_size = ca.fabs(rates[-1]) + ca.fabs(ca.jacobian(rates[-1], x)) @ x_size
        sizes = ca.densify(ca.vertcat(x_size, 1e-2 * cost_size, ca.fabs(z)))
        self._sizes = Rowwise(ca.Function("sizes", [y, s, p], [sizes]))

        slopes = ca.Function("slopes", [x, z, u, d, t], [ca.jacobian(case.rates(x, z, u, d, t), x)])
        jacobian = np.nan_to_num(slopes(*case.nominal_point).full(), posinf=0, neginf=0)
        stiff = np.abs(np.linalg.eigvals(jacobian)).max() * case.sample_time > _STIFF
        self._integrate = (
            Integrator(flow, z.numel(), tolerance, stiff)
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
        """Solve the algebraic equations by Newton's method from `z`; NaN where that fails."""
        if not self.case.algebraics:
            return z
        with np.errstate(all="ignore"):
            for _ in range(50):
                step = self._newton_step(x, z, u, d, t[..., None])
                for _ in range(20):  # halve a step that leaves the domain of the equations
                    ahead = self._newton_step(x, z - step, u, d, t[..., None])
                    lost = ~np.isfinite(ahead).all(axis=-1) & np.isfinite(step).all(axis=-1)
                    if not lost.any():
                        break
                    step = np.where(np.expand_dims(lost, -1), step / 2, step)
                z = z - step
                size = np.abs(z) + np.abs(self.case.nominal_point.z)
                moving = (np.abs(step) > 1e-10 * size + 1e-300).any(axis=-1)
                if not moving.any():
                    break
        return np.where(np.expand_dims(moving, -1), np.nan, z)

    def advance(
        self,
        x: Array,
        z: Array,
        u: Array,
        d: Array,
        t: Array,
        duration: Array | None = None,
        parts: int = POINTS,
    ) -> Segments:
        """Integrate from states (n, n_x) at times (n,) with the inputs and disturbances held.

        The segments have `parts` equal parts, or one if the case is discrete.
        """
        case, n_x, t = self.case, x.shape[1], self.case.rounded(t)
        if duration is None:
            duration = np.full(len(x), case.sample_time)
        z = self.settle(x, z, u, d, case.time_within(t, 0))
        start = np.column_stack([x, np.zeros(len(x)), z])
        parameters = np.column_stack([u, d, t, duration])
        parts = 1 if case.discrete else parts
        times = case.time_within(t[:, None], duration[:, None] * np.arange(parts + 1) / parts)
        if case.discrete:
            path = np.stack([start, self._flow(start, 0.0, parameters)], axis=1)
            times = case.rounded(times)
        else:
            sizes = self._sizes(start, 0.0, parameters)
            sizes = np.where(np.isfinite(sizes), sizes, 0)
            sizes = np.maximum(sizes, np.sort(sizes, axis=0)[len(x) // 2 :][:1])  # their median
            path = self._integrate(start, parameters, np.where(sizes > 0, sizes, 1e-3), parts)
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

    @cached_property
    def _newton_step(self) -> Rowwise:
        point = self.case.residuals.sx_in()
        residuals = self.case.residuals(*point)
        step = ca.solve(ca.jacobian(residuals, point[1]), residuals)
        return Rowwise(ca.Function("newton", point, [ca.densify(step)]))
