"""Predict by how much the limits of a case would be passed in the next few samples."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.kalman import KalmanFilter
from dcv.plant.steppers import factorised
from dcv.process.distributions import quantiles
from dcv.process.dynamic import DynamicCase
from dcv.process.past_inputs import move_of
from dcv.process.variables import limits

_PARTS = 4  # of a sample, at the ends of which the limits are checked
_EXACT = 1e-10  # a variance, over the square of its scale, that counts as none
_FIRST = 30.0  # the weight of an excess without its margin
_FAR = 1e3  # the excess of a prediction that blows up
_NEAR = 0.05  # of a quantity's range: this close to its limit, a prediction is always made


def guarded(case: DynamicCase) -> list[int]:
    """Return the constraints that a guard can keep. The controller itself keeps a rate."""
    moves = {move_of(variable) for variable in case.inputs}
    return [
        j
        for j, c in enumerate(case.constraints)
        if not (c.equality or c.name in moves or (c.terminal and case.horizon != "fixed"))
    ]


def _ranges(case: DynamicCase) -> dict[int, Array]:
    """Return the least and the largest value of each uncertain disturbance that has them."""
    draws = {
        i: d.distribution for i, d in enumerate(case.disturbances) if not (d.drift or d.profile)
    }
    ends = {i: quantiles([d], np.array([[0.0], [1.0]]))[:, 0] for i, d in draws.items() if d.std}
    return {i: both for i, both in ends.items() if np.isfinite(both).all()}


class Prediction:
    """Functions of a belief (w, z, P), on the model of a filter.

    An excess has a row for each finite bound. It is a share of the quantity's entry in `spreads`,
    and is negative within the bound. `rows` has the constraint of each.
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
        self.rows, self.width = rows.tolist(), len(rows)
        self._terminal = np.array([self._case.constraints[j].terminal for j in rows], dtype=float)
        self._parts = 1 if self._case.discrete else _PARTS

    def margins(self, deviations: float) -> ca.Function:
        """From (w, z, P, k), how much larger than its estimate the excess may be.

        That is so many of its standard deviations. But the part of it that disturbances with a
        bounded range account for is never taken beyond what those ranges allow. Where readings
        tie them together, the first to reach its end stops the others, so each counts alone too.
        """
        model, scale = self._kalman.augmented, self._kalman.scale
        slopes = model.slopes(self._excess(0.0)) @ ca.diag(scale)
        P = ca.SX.sym("P", len(scale), len(scale))
        cross = slopes @ P
        variances = ca.fmax(ca.sum2(cross * slopes), 0)
        margins = deviations * ca.sqrt(variances)
        every = _ranges(self._case)
        for ranges in [{i: ends} for i, ends in every.items()] + [every] * (len(every) > 1):
            rows = [model.x.numel() + i for i in ranges]
            solve = factorised(P[rows, rows] + _EXACT * ca.SX.eye(len(rows)), 0)
            low, high = (
                (side - model.w[rows]) / scale[rows] for side in np.transpose([*ranges.values()])
            )
            for j in range(self.width):
                effect = solve(cross[j, rows].T)
                rest = ca.sqrt(ca.fmax(variances[j] - cross[j, rows] @ effect, 0))
                worst = ca.fmax(ca.sum1(ca.fmax(effect * low, effect * high)), 0)
                margins[j] = ca.fmin(margins[j], worst + deviations * rest)
        return ca.Function("margins", [model.w, model.z, P, model.k], [ca.densify(margins)])

    def near(self) -> ca.Function:
        """From (w, z, k, u, margins, bias), if a limit is in reach at twice the present rate."""
        model, case = self._kalman.augmented, self._case
        u, margins = ca.SX.sym("u", len(case.inputs)), ca.SX.sym("margins", self.width)
        rates = model.at(case.rates, 0.0)
        change = rates - model.x if case.discrete else case.sample_time * rates
        excess = self._excess(0.0)
        bias = ca.SX.sym("bias", model.x.numel())
        rise = model.slopes(excess)[:, : model.x.numel()] @ (change + bias)
        reach = excess + 2 * self._horizon * ca.fmax(rise, 0) + 2 * margins + _NEAR
        near = ca.substitute(ca.sum1(reach < 0) < self.width, model.u, u)
        return ca.Function("near", [*model.arguments, u, margins, bias], [near])

    def excess(self) -> ca.Function:
        """From (u, a backup, w, z, k, margins now and in a sample, the bias), all the excesses.

        The plant gets u for one sample, and then the backup, as fast as its rates allow. Each
        excess is given with its margin, and again without, as a limit goes before another's margin.
        """
        kalman, case, n_u = self._kalman, self._case, len(self._case.inputs)
        sizes = n_u, n_u, *(a.numel() for a in kalman.augmented.arguments), self.width, self.width
        arguments = [ca.MX.sym("argument", size) for size in (*sizes, len(case.states))]
        u, backup, w, z, k, now, later, bias = arguments
        sample = self._sample()
        w, z, first = sample(w, z, k, u, bias)
        # A run that starts beyond a limit is infeasible, so the first margin need not cover that.
        needless = (k == 0) * ca.fmin(ca.fmax(now + first[:, 0], 0), now)
        now, later = now - needless, ca.fmax(later - needless, 0)
        shares = np.linspace(0, 1, self._parts + 1)[None]
        rows, margins = [first], [now @ (1 - shares) + later @ shares]
        rates = np.array([v.rate or np.inf for v in case.inputs])
        for j in range(1, self._horizon):
            w, z, excess = sample(
                w, z, k + j, ca.fmin(ca.fmax(backup, u - j * rates), u + j * rates), bias
            )
            rows.append(excess[:, 1:])
            margins.append(ca.repmat(later, 1, self._parts))
        excess = ca.vec(ca.horzcat(*rows))
        excess = ca.vertcat(excess + ca.vec(ca.horzcat(*margins)), _FIRST * excess)
        return ca.Function("excess", arguments, [ca.if_else(excess < _FAR, excess, _FAR)])

    def _sample(self) -> ca.Function:
        """From (w, z, k, u, the bias): w and z a sample later, and the excess along the way."""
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

        arguments = [ca.MX.sym("argument", a.numel()) for a in (*model.arguments, u, model.x)]
        w, z, k, u, bias = arguments
        n_x, z = model.x.numel(), kalman.settle(w := start(w, z, k, u), z, k)
        rows, count = [checked(w, z, k, 0)], self._parts
        for part in range(count):
            moved = kalman.flow(w, z, k + part / count, 1 / count)
            w, z = ca.vertcat(moved[:n_x] + bias / count, w[n_x:]), moved[n_x:, :]
            rows.append(checked(w, z, k, (part + 1) / count))
        return ca.Function("sample", arguments, [end(w, z, k), z, ca.horzcat(*rows)])

    def _excess(self, elapsed: ca.SX | float) -> ca.SX:
        values = self._kalman.augmented.at(self._case.constrained, elapsed)[self.rows, :]
        return (values - self._bounds) * self._factors
