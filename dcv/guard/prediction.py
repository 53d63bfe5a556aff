"""Predict by how much the limits of a case would be passed in the next few samples."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.kalman import KalmanFilter
from dcv.process.dynamic import DynamicCase
from dcv.process.past_inputs import move_of
from dcv.process.variables import limits

_PARTS = 4  # of the first sample, at the ends of which the limits are checked
_FAR = 100.0  # the excess of a prediction that blows up
_NEAR = 0.05  # of a quantity's range: this close to its limit, a prediction is always made


def guarded(case: DynamicCase) -> list[int]:
    """Return the constraints that a guard can keep. The controller itself keeps a rate."""
    moves = {move_of(variable) for variable in case.inputs}
    return [
        j
        for j, c in enumerate(case.constraints)
        if not (c.equality or c.name in moves or (c.terminal and case.horizon != "fixed"))
    ]


class Prediction:
    """Functions of a belief (w, z, P), on the model of a filter.

    An excess has a row for each finite bound. It is a share of the quantity's entry in `spreads`,
    and is negative within the bound.
    """

    def __init__(self, kalman: KalmanFilter, spreads: Array, horizon: int) -> None:
        self._kalman, self._horizon, self._case = kalman, horizon, kalman.model.case
        sides = [
            (j, sign / spreads[j], bound)
            for j in guarded(self._case)
            for sign, bound in zip(
                (-1, 1), np.array(limits(self._case.constraints))[:, j], strict=True
            )
            if np.isfinite(bound)
        ]
        rows, self._factors, self._bounds = map(np.array, zip(*sides, strict=True))
        self._rows, self.width = rows.tolist(), len(rows)
        self._terminal = np.array([self._case.constraints[j].terminal for j in rows], dtype=float)
        self._parts = 1 if self._case.discrete else _PARTS

    def deviation(self) -> ca.Function:
        """From (w, z, P, k), the standard deviation of the excess."""
        model = self._kalman.augmented
        slopes = model.slopes(self._excess(0.0)) @ ca.diag(self._kalman.scale)
        P = ca.SX.sym("P", slopes.size2(), slopes.size2())
        deviation = ca.sqrt(ca.fmax(ca.sum2((slopes @ P) * slopes), 0))
        return ca.Function("deviation", [model.w, model.z, P, model.k], [ca.densify(deviation)])

    def near(self) -> ca.Function:
        """From (w, z, k, u, margins), whether a limit is within reach at twice the present rate."""
        model, case = self._kalman.augmented, self._case
        u, margins = ca.SX.sym("u", len(case.inputs)), ca.SX.sym("margins", self.width)
        rates = model.at(case.rates, 0.0)
        change = rates - model.x if case.discrete else case.sample_time * rates
        excess = self._excess(0.0)
        rise = model.slopes(excess)[:, : model.x.numel()] @ change
        reach = excess + 2 * self._horizon * ca.fmax(rise, 0) + 2 * margins + _NEAR
        near = ca.substitute(ca.sum1(reach < 0) < self.width, model.u, u)
        return ca.Function("near", [*model.arguments, u, margins], [near])

    def excess(self) -> ca.Function:
        """From (u, a backup input, w, z, k, margins now, margins in a sample), all the excesses.

        The plant gets u for one sample, and then the backup, as fast as its rates allow.
        """
        kalman, case, n_u = self._kalman, self._case, len(self._case.inputs)
        sizes = n_u, n_u, *(a.numel() for a in kalman.augmented.arguments), self.width, self.width
        arguments = [ca.MX.sym("argument", size) for size in sizes]
        u, backup, w, z, k, now, later = arguments
        w, z, first = self._sample(self._parts)(w, z, k, u)
        shares = np.linspace(0, 1, self._parts + 1)[None]
        rows = [first + now @ (1 - shares) + later @ shares]
        rates, sample = np.array([v.rate or np.inf for v in case.inputs]), self._sample(0)
        for j in range(1, self._horizon):
            w, z, excess = sample(
                w, z, k + j, ca.fmin(ca.fmax(backup, u - j * rates), u + j * rates)
            )
            rows.append(excess + later)
        excess = ca.vec(ca.horzcat(*rows))
        return ca.Function("excess", arguments, [ca.if_else(excess < _FAR, excess, _FAR)])

    def _sample(self, parts: int) -> ca.Function:
        """From (w, z, k, u): w and z a sample later, and the excess at its start and after each
        of so many parts. With none, it is that at the end alone.
        """
        kalman, model, case = self._kalman, self._kalman.augmented, self._case
        u, share = ca.SX.sym("u", len(case.inputs)), ca.SX.sym("share")
        start = ca.Function("start", [*model.arguments, u], [model.started(u)])
        end = ca.Function("end", model.arguments, [model.ended()[0]])
        excess = self._excess(share * case.sample_time)
        counts = ca.DM(1 - self._terminal)  # which rows hold at this moment
        if case.horizon == "fixed":
            last = (model.k == case.steps - 1) * (share == 1)
            counts = counts * (model.k < case.steps) + self._terminal * last
        elif case.horizon == "free":
            until, value = case.constraints[-1], model.at(case.constrained, 0.0)[-1]
            counts = counts * ca.logic_or(value < until.lower, value > until.upper)
        checked = ca.Function(
            "checked", [*model.arguments, share], [ca.if_else(counts, excess, -_FAR)]
        )

        arguments = [ca.MX.sym("argument", a.numel()) for a in (*model.arguments, u)]
        w, z, k, u = arguments
        n_x, z = model.x.numel(), kalman.settle(w := start(w, z, k, u), z, k)
        rows, count = [checked(w, z, k, 0)] * (parts > 0), max(parts, 1)
        for part in range(count):
            moved = kalman.flow(w, z, k + part / count, 1 / count)
            w, z = ca.vertcat(moved[:n_x], w[n_x:]), moved[n_x:, :]
            rows.append(checked(w, z, k, (part + 1) / count))
        return ca.Function("sample", arguments, [end(w, z, k), z, ca.horzcat(*rows)])

    def _excess(self, elapsed: ca.SX | float) -> ca.SX:
        values = self._kalman.augmented.at(self._case.constrained, elapsed)[self._rows, :]
        return (values - self._bounds) * self._factors
