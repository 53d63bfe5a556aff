"""The model of a Kalman filter: the case's own, with all that is unknown among its states."""

from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant import steppers
from dcv.plant.linearisation import total_jacobian
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.bounded_loop import while_loop

_TOLERANCE = 2e-5  # of the integration, as a share of each variable's scale
_STEPS, _NEWTON_STEPS = 9, 4  # a sample has about 2**9 integration and 2**4 Newton steps at most


class Augmented:
    """Equations of w = (states, disturbances, applied inputs, what late sensors have yet to show).

    They are functions of w, the algebraic variables z and the step number k. `sensors` are the
    positions of the measurements that are read.
    """

    def __init__(self, case: DynamicCase, sensors: list[int]) -> None:
        self.case, self.sensors = case, [case.measurements[i] for i in sensors]
        self.x, self.z, self.u, self.d, _ = case.rates.sx_in()
        self.k, self._columns = ca.SX.sym("k"), sensors
        self._lines = [ca.SX.sym("late", sensor.delay) for sensor in self.sensors]
        self.w = ca.vertcat(self.x, self.d, self.u, *self._lines)
        self.t = self.k * case.sample_time
        self.arguments = [self.w, self.z, self.k]

    def padded(self, x: Any = 0.0, d: Any = 0.0, u: Any = 0.0, late: Any = 0.0) -> Any:
        """Return a vector like w from its parts, any of which may be one number for all of it."""
        sizes = (self.x, self.d, self.u, ca.vertcat(*self._lines))
        parts = zip((x, d, u, late), sizes, strict=True)
        return ca.vertcat(*(part + ca.DM.zeros(like.numel()) for part, like in parts))

    def at(self, function: ca.Function, elapsed: float | None = None) -> ca.SX:
        """Evaluate one of the case's equations at sample k, or within the interval after it."""
        t = self.t if elapsed is None else self.case.time_within(self.t, elapsed)
        return function(self.x, self.z, self.u, self.d, t)

    def slopes(self, values: ca.SX, elapsed: float | None = None) -> ca.SX:
        """Return the Jacobian by w, with the algebraic variables following."""
        return total_jacobian(values, self.w, self.at(self.case.residuals, elapsed), self.z)

    def rates(self) -> ca.SX:
        """Return the Jacobian of the rates, or of the change in a sample, midway through one."""
        elapsed = 0.0 if self.case.discrete else self.case.sample_time / 2
        rates = self.at(self.case.rates, elapsed) - (self.x if self.case.discrete else 0)
        return self.slopes(self.padded(rates), elapsed)

    def measured(self) -> ca.SX:
        """Return what the sensors show, but for their noise."""
        true = ca.vertsplit(self.at(self.case.measure)[self._columns])
        shown = [
            ca.if_else(self.k > 0, line[-1], value) if line.numel() else value
            for line, value in zip(self._lines, true, strict=True)
        ]
        return ca.vertcat(*shown) + ca.DM([sensor.error.mean for sensor in self.sensors])

    def started(self, commanded: ca.SX) -> ca.SX:
        """Return w as the interval after sample k starts, under these inputs."""
        true, lines = ca.vertsplit(self.at(self.case.measure)[self._columns]), []
        for line, value in zip(self._lines, true, strict=True):
            moved = ca.if_else(self.k > 0, ca.vertcat(value, line), value + 0 * ca.vertcat(0, line))
            lines += ca.vertsplit(moved)[: line.numel()]
        applied = commanded + ca.DM([u.error.mean for u in self.case.inputs])
        return ca.vertcat(self.x, self.d, applied, *lines)

    def ended(self) -> tuple[ca.SX, ca.SX]:
        """Return w at sample k + 1, from w as the interval ends, and the variance that it gains."""
        d, variance = self.case.disturbance_schedule.advanced(self.d, self.k)
        w = ca.vertcat(self.case.shifted(self.x, self.u), d, self.u, *self._lines)
        return w, self.padded(d=variance)

    def settle(self, z_scale: Array) -> ca.Function:
        """Return z as a function of (w, a guess at z, k), by Newton's method."""
        if not self.z.numel():
            return ca.Function("settle", self.arguments, [self.z])
        residuals, change = self.at(self.case.residuals), ca.SX.sym("change")
        step = ca.solve(ca.jacobian(residuals, self.z), residuals)
        after = ca.vertcat(ca.sumsqr(step / z_scale), self.z - step)
        body = ca.Function(
            "newton", [ca.vertcat(change, self.z), ca.vertcat(self.w, self.k)], [ca.densify(after)]
        )
        loop = while_loop(body, lambda state: state[0] > _TOLERANCE**2, _NEWTON_STEPS)
        w, z, k = (ca.MX.sym("argument", a.numel()) for a in self.arguments)
        return ca.Function("settle", [w, z, k], [loop(ca.vertcat(0, z), ca.vertcat(w, k))[1:]])

    def flow(self, scale: Array, stiff: bool) -> ca.Function:
        """Return (x, z) as a function of (w, z, k, a share of a sample); NaN if they blow up.

        `scale` is that of the states and then of the algebraic variables.
        """
        case, n, share = self.case, len(scale), ca.SX.sym("share")
        if case.discrete:
            after = ca.densify(self.at(case.rates, 0.0))
            return ca.Function("flow", [*self.arguments, share], [after])
        given, gone = ca.vertcat(self.d, self.u, self.k, share), ca.SX.sym("gone")
        duration = share * case.sample_time
        point = self.x, self.z, self.u, self.d, case.time_within(self.t, gone * duration)
        rates = ca.vertcat(duration * case.rates(*point), case.residuals(*point))
        flow = ca.Function("rates", [ca.vertcat(self.x, self.z), gone, given], [ca.densify(rates)])
        implicit = stiff or self.z.numel()
        step = steppers.implicit(flow, self.z.numel()) if implicit else steppers.explicit(flow)

        state, known = step.mx_in()[:2]
        stepped = step(state, known, _TOLERANCE * scale, 1e-9, 1)[0]
        body = ca.Function("body", [state, known], [stepped])
        loop = while_loop(body, lambda now: (now[n] < 1) * (now[n + 1] > 1e-12), _STEPS)
        w, z, k, share = (ca.MX.sym("argument", a.numel()) for a in (*self.arguments, share))
        n_x = self.x.numel()
        start = ca.vertcat(w[:n_x], z, 0, 1, _STEPS)
        end = loop(start, ca.vertcat(w[n_x : n_x + given.numel() - 2], k, share))
        return ca.Function("flow", [w, z, k, share], [end[:n] + ca.if_else(end[n] < 1, np.nan, 0)])
