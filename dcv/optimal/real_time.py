"""The real-time iteration of Diehl, Bock and Schlöder (2005), as a CasADi function.

Each sample takes one Gauss-Newton step of multiple shooting from the last plan. More follow only
while a step is long, as after a start or an upset, and their number is bounded.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.stagewise_program import Stage, stagewise_program
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.symbolic.bounded_loop import while_loop

_DOUBLINGS = 5  # so that a sample has at most 33 steps
_LONGEST = 0.5  # in spans, the longest step of an input or a state
_FAR = 4.0  # in spans, where a bound that is missing is put for one step
_DAMPING = 1e-6  # of the cost's scale, the curvature that is added by each scaled input
_SOFT, _HARD = 1e-6, 1e-10  # the softness of a limit, and of an input's bound
_FADING = 0.8  # from stage to stage, of the first state's distance from the first guess


@dataclass(frozen=True)
class Scales:
    """Half of the range of each state, input and constrained quantity, and the size of a loss."""

    states: Array
    inputs: Array
    constrained: Array
    cost: float


class RealTimeIteration:
    """Plans over `horizon` samples, each of `parts` steps of Runge-Kutta.

    A plan has a column for each sample: the input, and below it the state that follows. Limits are
    tightened by `margins`, and hold at the end of each part.
    """

    def __init__(
        self, case: DynamicCase, horizon: int, parts: int, scales: Scales, margins: Array
    ) -> None:
        self._case, self._horizon, self._parts = case, horizon, parts
        self._scales, self._margins = scales, margins
        self._spans = np.append(scales.inputs, scales.states)

    @property
    def size(self) -> int:
        """The numbers that are kept between samples: a 1, the plan and its multipliers."""
        return 1 + (len(self._spans) + len(self._stage[2])) * self._horizon

    @property
    def operations(self) -> int:
        """Those of a stage's linearisation."""
        return int(self._stage[0].n_instructions())

    def step(self, guess: Array, tolerance: float) -> ca.Function:
        """From (x, d, k, what was kept): the input, whether it converged, and what to keep.

        A run starts from the plan `guess`. The disturbances go on as is expected of them.
        """
        case, count, width, n_u = (
            self._case,
            self._horizon,
            len(self._spans),
            len(self._scales.inputs),
        )
        x, d = ca.MX.sym("x", len(case.states)), ca.MX.sym("d", len(case.disturbances))
        k, kept = ca.MX.sym("k"), ca.MX.sym("kept", self.size)
        now, step = ca.SX.sym("d", d.numel()), ca.SX.sym("k")
        expected = ca.Function(
            "expected", [now, step], [case.disturbance_schedule.advanced(now, step)[0]]
        )
        forecast = [d]
        for j in range(count):
            forecast.append(
                expected(forecast[-1], k + j) if any(v.varies for v in case.disturbances) else d
            )
        plan, duals = (
            ca.reshape(part, -1, count) if part.numel() else ca.MX(0, count)
            for part in ca.vertsplit(kept[1:], [0, width * count, self.size - 1])
        )
        fading = (x - guess[n_u:, 0]) @ ca.DM(_FADING ** np.arange(1, count + 1)).T
        later = [*range(1, count), count - 1]
        plan = ca.if_else(
            kept[0], plan[:, later], guess + ca.vertcat(ca.DM.zeros(n_u, count), fading)
        )
        plan, duals, converged = self.solved(tolerance)(
            x, ca.horzcat(*forecast), k, plan, duals[:, later]
        )
        after = ca.veccat(1, plan, duals)
        sound = ca.norm_1(after) < np.inf
        results = [plan[:n_u, 0], sound * converged, ca.if_else(sound, after, 0)]
        return ca.Function("real_time", [x, d, k, kept], results)

    def solved(self, tolerance: float) -> ca.Function:
        """From (x, d at each sample and the end, k, a plan, multipliers): those two, and if done.

        That is once no scaled input or state of the plan has moved by more than the `tolerance`.
        """
        (linearised, like, softness), case, count = self._stage, self._case, self._horizon
        n_x, n_u, n_d, width = (
            len(case.states),
            len(case.inputs),
            len(case.disturbances),
            len(self._spans),
        )
        state, given = (
            ca.MX.sym("state", self.size),
            ca.MX.sym("given", n_x + n_d * (count + 1) + 1),
        )

        def unpacked(state: ca.MX) -> tuple[ca.MX, ca.MX]:
            plan, duals = ca.vertsplit(state[1:], [0, width * count, self.size - 1])
            return ca.reshape(plan, width, count), ca.reshape(duals, len(softness), count)

        (plan, duals), x, k = unpacked(state), given[:n_x], given[-1]
        d, steps = ca.reshape(given[n_x:-1, :], n_d, count + 1), k + ca.DM(range(count)).T
        starts = ca.horzcat(x, plan[n_u:, :-1])
        stages = linearised.map(count)(starts, plan, d[:, :-1], steps)
        end = ca.fmin(k + count, case.steps) if case.horizon == "fixed" else k + count
        final = self._final()(plan[n_u:, -1], d[:, -1], end)
        moves, duals, done = stagewise_program(like, count, softness)(0, final, stages, duals)
        going = ca.logic_or((length := ca.norm_inf(moves)) > tolerance, 1 - done)
        moves /= ca.fmax(length / _LONGEST, 1)
        after = ca.veccat(going, plan + ca.diag(self._spans) @ moves, duals)
        loop = while_loop(
            ca.Function("step", [state, given], [after]), lambda now: now[0], _DOUBLINGS
        )

        arguments = [ca.MX.sym("argument", *a.shape) for a in (x, d, k, plan, duals)]
        state = loop(ca.veccat(1, *arguments[3:]), ca.veccat(*arguments[:3]))
        return ca.Function("solved", arguments, [*unpacked(state), 1 - state[0]])

    @cached_property
    def _stage(self) -> tuple[ca.Function, Stage, Array]:
        """From (x, a column of the plan, d, k), the packed stage; its form; its rows' softness."""
        case, scales, (x, z, u, d, _) = self._case, self._scales, self._case.rates.sx_in()
        v, k, planned = ca.vertcat(x, u), ca.SX.sym("k"), ca.SX.sym("planned", x.numel())
        spans, h = ca.diag(np.append(scales.states, scales.inputs)), case.sample_time / self._parts
        time = ca.SX.sym("t")
        curvature = ca.Function(
            "f", [x, u, d, time], [ca.hessian(case.stage_cost(x, z, u, d, time), v)[0]]
        )

        def at(function: ca.Function, state: ca.SX, share: float) -> ca.SX:
            return function(state, z, u, d, case.time_within(k * case.sample_time, share * h))

        def bent(state: ca.SX, share: float) -> ca.SX:
            slopes = ca.jacobian(ca.vertcat(state, u), v)
            return slopes.T @ curvature(state, u, d, k * case.sample_time + share * h) @ slopes

        ends, cost, H = [x], 0, 0
        if case.discrete:
            ends, cost, H = [x, at(case.rates, x, 0)], at(case.stage_cost, x, 0), bent(x, 0)
        for part in range(0 if case.discrete else self._parts):
            point, change = ends[-1], 0
            for share, weight, reach in ((0, 1, 0.5), (0.5, 2, 0.5), (0.5, 2, 1), (1, 1, 0)):
                rates = at(case.rates, point, part + share)
                cost += h * weight / 6 * at(case.stage_cost, point, part + share)
                H += h * weight / 6 * bent(point, part + share)
                point, change = ends[-1] + reach * h * rates, change + h * weight / 6 * rates
            ends.append(ends[-1] + change)

        live = (
            k < case.steps if case.horizon == "fixed" else ca.SX(1)
        )  # a batch idles after its end
        after = ca.if_else(live, case.shifted(ends[-1], u), x) / scales.states
        values = [at(case.constrained, state, part) for part, state in enumerate(ends)]
        excess, counts = self._excesses(values, v, k)
        G, r = ca.jacobian(excess, v) @ spans, excess
        if case.horizon == "fixed":
            G, r = ca.diag(counts) @ G, counts * (r + 1) - 1
        low, high = ((ca.DM(side) - u) / scales.inputs for side in limits(case.inputs))
        box = ca.horzcat(ca.SX(u.numel(), x.numel()), ca.SX.eye(u.numel()))
        stage = Stage(
            live * spans @ H @ spans / scales.cost + _DAMPING * box.T @ box,
            live * spans @ ca.gradient(cost, v) / scales.cost,
            ca.jacobian(after, v) @ spans,
            after - planned / scales.states,
            ca.vertcat(G, box, -box),
            ca.vertcat(r, -ca.fmin(high, _FAR), ca.fmax(low, -_FAR)),
        )
        function = ca.Function(
            "stage", [x, ca.vertcat(u, planned), d, k], [stage.packed()], {"cse": True}
        )
        return function, stage, np.repeat([_SOFT, _HARD], [r.numel(), 2 * u.numel()])

    def _excesses(self, values: list[ca.SX], v: ca.SX, k: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return each scaled excess within a sample, and whether it counts in a batch."""
        case, rows, counts = self._case, [ca.SX(0, 1)], list[Any]([ca.SX(0, 1)])
        for j, c in enumerate(case.constraints):
            direct = ca.depends_on(values[0][j], v[len(case.states) :])
            points = (
                values[-1:]
                if c.terminal
                else values[:1]
                if direct and case.discrete
                else values[1 - direct :]
            )
            for value in points:
                for sign, bound in ((-1, c.lower), (1, c.upper)):
                    if np.isfinite(bound):
                        rows.append(
                            (sign * (value[j] - bound) + self._margins[j])
                            / self._scales.constrained[j]
                        )
                        counts.append(k == case.steps - 1 if c.terminal else k < case.steps)
        return ca.vertcat(*rows), ca.vertcat(*counts)

    def _final(self) -> ca.Function:
        """From (x, d, k), the scaled Hessian and gradient of the terminal cost, in a column."""
        case, spans, (x, z, _, d, k) = (
            self._case,
            ca.diag(self._scales.states),
            self._case.rates.sx_in(),
        )
        cost = case.terminal_cost(x, z, case.nominal_point.u, d, k * case.sample_time)
        H, g = ca.hessian(cost / self._scales.cost, x)
        return ca.Function(
            "final", [x, d, k], [ca.densify(ca.veccat(spans @ H @ spans, spans @ g))]
        )
