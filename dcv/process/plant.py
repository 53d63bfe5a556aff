"""A dynamic case as a plant: integrated adaptively, apart from any optimiser's discretisation."""

import contextlib
import io
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from dcv.arrays import Array
from dcv.compiler import compiled
from dcv.process.dynamic import DynamicCase
from dcv.process.rowwise import Rowwise
from dcv.process.variables import limits

POINTS = 8  # parts of a sample interval, at whose ends constraints are checked
_EXPLICIT_BUDGET = 1500  # evaluations of the rates in one interval before it counts as stiff


@dataclass(frozen=True)
class Segments:
    """Sample intervals, each (n, points, ...) from its start to its end; NaN where one failed."""

    states: Array
    algebraics: Array
    cost: Array  # accumulated from the start of the interval
    constrained: Array


class _Stiff(Exception):
    """The explicit method is making too little progress."""


class Plant:
    """Advances many independent copies of a case by one sample interval."""

    def __init__(self, case: DynamicCase, tolerance: float = 1e-10) -> None:
        self.case, self._tolerance = case, tolerance
        self._measure = Rowwise(case.measure)
        self._constrained = Rowwise(case.constrained)
        self._terminal_cost = Rowwise(case.terminal_cost)
        self._limits = limits(case.constraints)
        self._grid = np.linspace(0, 1, POINTS + 1)

        # In time s from 0 to 1, with the cost as a last state.
        x, z, u, d, t = case.rates.sx_in()
        s, duration, cost = (ca.SX.sym(name) for name in ("s", "duration", "cost"))
        point = (x, z, u, d, t + s * duration)
        flow = ca.vertcat(case.rates(*point), case.stage_cost(*point))
        self._dae = {
            "x": ca.vertcat(x, cost),
            "z": z,
            "t": s,
            "p": ca.vertcat(u, d, t, duration),
            "ode": flow if case.discrete else duration * flow,
            "alg": case.residuals(*point),
        }
        arguments, flow = [self._dae[key] for key in "xztp"], ca.densify(self._dae["ode"])
        self._flow = compiled(ca.Function("flow", arguments, [flow]))
        self._rowwise_flow = Rowwise(self._flow)
        self._stacked_flow: dict[int, ca.Function] = {}
        slopes = ca.Function("slopes", [x, z, u, d, t], [ca.jacobian(case.rates(x, z, u, d, t), x)])
        fastest = np.abs(
            np.linalg.eigvals(np.nan_to_num(slopes(*case.nominal_point).full(), posinf=0, neginf=0))
        ).max()
        self._stiff = bool(case.algebraics) or fastest * case.sample_time > _EXPLICIT_BUDGET / 10

    def measure(self, x: Array, z: Array, u: Array, d: Array, t: Array) -> Array:
        """Return the exact measurements (n, n_y), `u` being the input applied until now."""
        return self._measure(x, self.settle(x, z, u, d, t), u, d, t[..., None])

    def terminal_cost(self, x: Array, z: Array, u: Array, d: Array, t: Array) -> Array:
        return self._terminal_cost(x, z, u, d, t[..., None])[..., 0]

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
        self, x: Array, z: Array, u: Array, d: Array, t: Array, duration: Array | None = None
    ) -> Segments:
        """Integrate from states (n, n_x) at times (n,) with the inputs and disturbances held."""
        if duration is None:
            duration = np.full(len(x), self.case.sample_time)
        start = np.column_stack([x, np.zeros(len(x))])
        parameters = np.column_stack([u, d, t, duration])
        z = self.settle(x, z, u, d, t)
        if self.case.discrete:
            path = np.stack([start, self._rowwise_flow(start, z, 0.0, parameters)], axis=1)
            algebraics = np.empty((len(x), 2, 0))
        else:
            path, algebraics = self._integrate(start, z, parameters)
        times = t[:, None] + duration[:, None] * np.linspace(0, 1, path.shape[1])
        states = path[..., :-1]
        constrained = self._constrained(
            states, algebraics, u[:, None], d[:, None], times[..., None]
        )
        if self.case.discrete:  # a constraint on an input holds at the sample that it is set for
            constrained[:, 1, self.feedthrough] = constrained[:, 0, self.feedthrough]
        return Segments(states, algebraics, path[..., -1], constrained)

    @cached_property
    def feedthrough(self) -> list[int]:
        """The path constraints that an input or algebraic variable enters directly."""
        function = self.case.constrained
        rows = {row for i in (1, 2) for row in function.jac_sparsity(0, i).row()}
        return sorted(row for row in rows if not self.case.constraints[row].terminal)

    def _integrate(self, start: Array, z: Array, parameters: Array) -> tuple[Array, Array]:
        path = np.full((len(start), POINTS + 1, start.shape[1]), np.nan)
        algebraics = np.full((len(start), POINTS + 1, z.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            rates = self._rowwise_flow(start, z, 0.0, parameters)
            rows = np.flatnonzero(np.isfinite(rates + start).all(axis=1))
            if not rows.size:
                return path, algebraics
            # Tolerances follow each variable's own size, so that units do not matter.
            size = np.maximum(np.abs(start[rows]), 1e-3 * np.abs(rates[rows])).max(axis=0)
            floor = self._tolerance * np.where(size > 0, size, 1e-3)
            if not self._stiff:
                with contextlib.suppress(_Stiff):
                    path[rows] = self._explicit(start[rows], parameters[rows], floor)
                    return path, algebraics
        integrator = self._implicit(floor, np.abs(z[rows]).max(axis=0))
        for row in rows:
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                end = integrator(x0=start[row], z0=z[row], p=parameters[row])
                path[row], algebraics[row] = end["xf"].full().T, end["zf"].full().T
        return path, algebraics

    def _explicit(self, start: Array, parameters: Array, floor: Array) -> Array:
        """Integrate all rows as one system, which costs little more than integrating one."""
        count = len(start)
        if count not in self._stacked_flow:
            self._stacked_flow[count] = self._flow.map(count)
        buffer, evaluate = self._stacked_flow[count].buffer()
        state, rate, time = np.empty(start.size), np.empty(start.size), np.empty(count)
        held = parameters.flatten()
        for i, array in ((0, state), (2, time), (3, held)):
            buffer.set_arg(i, array.data)
        buffer.set_res(0, rate.data)
        budget = iter(range(_EXPLICIT_BUDGET))

        def flow(s: float, y: Array) -> Array:
            if next(budget, None) is None:
                raise _Stiff
            state[:], time[:] = y, s
            evaluate()
            return rate.copy()

        solution = solve_ivp(
            flow,
            (0, 1),
            start.ravel(),
            method="DOP853",
            t_eval=self._grid,
            first_step=1.0,
            rtol=self._tolerance,
            atol=np.tile(floor, count),
        )
        if not solution.success:
            raise _Stiff
        return solution.y.reshape(count, -1, POINTS + 1).transpose(0, 2, 1)

    def _implicit(self, floor: Array, algebraic_size: Array) -> ca.Function:
        quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
        floors = np.append(floor, self._tolerance * np.where(algebraic_size > 0, algebraic_size, 1))
        options = {
            **quiet,
            "reltol": 10 * self._tolerance,
            "abstolv": (10 * floors).tolist(),
            "max_num_steps": 20_000,
        }
        return ca.integrator("plant", "idas", self._dae, 0, self._grid, options)

    @cached_property
    def _newton_step(self) -> Rowwise:
        point = self.case.residuals.sx_in()
        residuals = self.case.residuals(*point)
        step = ca.solve(ca.jacobian(residuals, point[1]), residuals)
        return Rowwise(ca.Function("newton", point, [ca.densify(step)]))
