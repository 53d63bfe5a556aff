"""One sample of a dynamic case, with exact slopes by all that a calibration may change."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant.linearisation import total_jacobian
from dcv.plant.sensitivities import integrated
from dcv.process.dynamic import DynamicCase
from dcv.symbolic.bounded_loop import while_loop

_TOLERANCE = 1e-6  # of the integration, as a share of each state's size
_NEWTON_STEPS = 5  # there are about 2**5 at most


class Sample:
    """Functions of (w, a guess at z, k, the learnt numbers), where w = (x, d, u).

    Slopes are by w and then the numbers. `sizes` are those of the states.
    """

    def __init__(self, case: DynamicCase, sensors: list[int], step: float, sizes: Array) -> None:
        self._case, self._sensors, self._step = case, sensors, step
        self._x, self._z, self._u, self._d, _ = case.rates.sx_in()
        self._k = ca.SX.sym("k")
        self._numbers = ca.SX.sym("numbers", len(case.learnt.numbers) if case.learnt else 0)
        self._w = ca.vertcat(self._x, self._d, self._u)
        self._arguments = [self._w, self._z, self._k, self._numbers]
        self._sizes = np.append(sizes, [abs(z.guess) or 1.0 for z in case.algebraics])

    def measured(self, sensitive: bool) -> ca.Function:
        """Return z, the true values of the sensors, and their slopes."""
        values = self._at("measure", self._k * self._step)[self._sensors, :]
        slopes = self._slopes(values, self._k * self._step)
        slopes = slopes if sensitive else slopes[:, : self._w.numel()]
        read = ca.Function("read", self._arguments, [ca.densify(values), slopes])
        w, z, k, numbers = arguments = self._symbols()
        z = self._settled(w, z, k, numbers)
        return ca.Function("measured", arguments, [z, *read(w, z, k, numbers)])

    def advanced(self, sensitive: bool) -> ca.Function:
        """Return w and z a sample later, and if `sensitive` the slopes and the new variance."""
        case, n_x, t = self._case, self._x.numel(), self._k * self._step
        d, gained = case.disturbance_schedule.advanced(self._d, self._k)
        ended = ca.vertcat(case.shifted(self._x, self._u), d, self._u)
        variance = ca.vertcat(np.zeros(n_x), gained, np.zeros(self._u.numel()))
        end = ca.Function("end", [self._w, self._k], [ended, ca.jacobian(ended, self._w), variance])
        y = self._at("rates", t) if case.discrete else ca.vertcat(self._x, self._z)
        start = ca.Function("start", self._arguments, [*map(ca.densify, (y, self._slopes(y, t)))])

        w, z, k, numbers = arguments = self._symbols()
        y, S = start(w, self._settled(w, z, k, numbers), k, numbers)
        if not case.discrete:
            y, S = self._integrated(y, S if sensitive else None, ca.vertcat(w[n_x:], numbers, k))
        w, A, variance = end(ca.vertcat(y[:n_x], w[n_x:]), k)
        results = [w, y[n_x:, :]]
        if sensitive:
            results += [
                A @ ca.vertcat(S[:n_x, :], ca.DM.eye(S.size2())[n_x : w.numel(), :]),
                variance,
            ]
        return ca.Function("advanced", arguments, results)

    def _integrated(self, y: ca.MX, S: ca.MX | None, given: ca.MX) -> tuple[ca.MX, ca.MX]:
        case, share = self._case, ca.SX.sym("share")
        t = case.time_within(self._k * self._step, share * self._step)
        rates = ca.vertcat(self._step * self._at("rates", t), self._at("residuals", t))
        p = ca.vertcat(self._d, self._u, self._numbers, self._k)
        flow = ca.Function("flow", [ca.vertcat(self._x, self._z), share, p], [ca.densify(rates)])
        return integrated(case, flow, _TOLERANCE * self._sizes, y, S, given)

    def _settled(self, w: ca.MX, z: ca.MX, k: ca.MX, numbers: ca.MX) -> ca.MX:
        if not z.numel():
            return z
        residuals, change = self._at("residuals", self._k * self._step), ca.SX.sym("change")
        step = ca.solve(ca.jacobian(residuals, self._z), residuals)
        after = ca.vertcat(ca.sumsqr(step / self._sizes[-z.numel() :]), self._z - step)
        arguments = [ca.vertcat(change, self._z), ca.vertcat(self._w, self._k, self._numbers)]
        body = ca.Function("newton", arguments, [ca.densify(after)])
        loop = while_loop(body, lambda state: state[0] > _TOLERANCE**2, _NEWTON_STEPS)
        return loop(ca.vertcat(0, z), ca.vertcat(w, k, numbers))[1:]

    def _at(self, name: str, t: ca.SX) -> ca.SX:
        point, learnt = (self._x, self._z, self._u, self._d, t), self._case.learnt
        if learnt and name in learnt.equations:
            return learnt.equations[name](*point, self._numbers)
        return getattr(self._case, name)(*point)

    def _slopes(self, values: ca.SX, t: ca.SX) -> ca.SX:
        variables = ca.vertcat(self._w, self._numbers)
        return total_jacobian(values, variables, self._at("residuals", t), self._z)

    def _symbols(self) -> list[ca.MX]:
        return [ca.MX.sym("argument", a.numel()) for a in self._arguments]
