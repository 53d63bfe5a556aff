"""Integral action: make the plant look like its model to the controller, once both are at rest.

The Kalman filter's bias is the integral of what the model misses. As in offset-free MPC (Pannocchia
and Rawlings, 2003), it moves the target: the controller reads the states less a shift, and the
plant gets its inputs plus a shift. The bias follows the applied inputs, so nothing winds up.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.kalman import KalmanFilter

_RELAXATION = 0.3  # the share of a Newton step that the shift takes in a sample
_REACH = 3  # times its linear estimate, beyond which the shift does not go


@dataclass(frozen=True)
class Integral:
    """The shift s of the states and inputs solves F(x, u) + bias - s_x = F(x - s_x, u - s_u).

    Attributes:
        kalman: has the bias, or is None if the controller's own filter does.
        response: (n_x + n_u, n_x), the shift for a bias, in the model's best steady operation.
        effect: (observation, n_x + n_u), how a shift changes what the controller reads.
    """

    kalman: KalmanFilter | None
    response: Array
    effect: Array

    def shift(self, kalman: KalmanFilter) -> ca.Function:
        """Return the next shift, from (the shift, the filter's memory, the last input, k)."""
        (n, n_x), model = self.response.shape, kalman.augmented
        sizes = n, kalman.memory_size, n - n_x, 1
        shift, memory, last, k = arguments = [ca.MX.sym("argument", size) for size in sizes]
        (w, z, _), bias, u = kalman.belief(memory), kalman.bias(memory), ca.SX.sym("u", n - n_x)
        start = ca.Function("start", [*model.arguments, u], [model.started(u)])
        end = ca.Function("end", model.arguments, [model.ended()[0][:n_x]])

        def advanced(by: ca.MX) -> ca.MX:
            now = start(ca.vertcat(w[:n_x] - by[:n_x], w[n_x:]), z, k, last - by[n_x:])
            x = kalman.flow(now, kalman.settle(now, z, k), k, 1)[:n_x]
            return end(ca.vertcat(x, now[n_x:]), z, k)

        gap = advanced(0 * shift) + bias - shift[:n_x] - advanced(shift)
        gap = ca.if_else(ca.sum1(ca.fabs(gap)) < np.inf, gap, 0)
        most = _REACH * np.abs(self.response) @ ca.fabs(bias)
        moved = ca.fmin(ca.fmax(shift + _RELAXATION * self.response @ gap, -most), most)
        biased, idle = (ca.Function("shift", arguments, [s]) for s in (moved, ca.MX.zeros(n)))
        switch = ca.Function.if_else("switch", biased, idle)
        return ca.Function("shift", arguments, [switch(ca.sumsqr(bias) > 0, *arguments)])
