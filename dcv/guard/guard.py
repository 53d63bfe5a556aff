"""Take the input nearest to the controller's that a short prediction shows to be safe.

This is Section 6.5 of Zhou et al., "Dynamic Controlled Variables", in the form of Wabersich and
Zeilinger's predictive safety filter (2021): an input is safe if some backup input, held after it,
keeps the limits.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.kalman import KalmanFilter
from dcv.guard.prediction import Prediction
from dcv.guard.quadratic import soft_program
from dcv.process.variables import limits
from dcv.symbolic.bounded_loop import while_loop

_AIM = 1e-3  # of a quantity's range: how far inside its limit a correction aims; half is safe
_SOFTNESS = 1e-6  # the weight of a squared move, against that of a squared excess
_BACKUP = 1e-5  # the weight of a step of the backup, against a move of the input
_MOST = 0.9  # the share of the samples at which a usual margin is wide enough
_ONSET = 20  # the samples over which a margin grows where trust ends, so that no input jumps
_DOUBLINGS = 3  # so that the prediction is linearised at most nine times
# In spans of an input:
_NUDGE, _UNCHANGED, _TRUST = 1e-3, 1e-4, 1.0  # a finite difference, no move, the first longest step


@dataclass(frozen=True)
class Guard:
    """Keeps the limits of the model in `kalman`, by a margin for what is not known.

    Attributes:
        kalman: estimates the states and disturbances.
        shared: whether that is the controller's own filter, so that it need not run twice.
        inverse: where one reading tells all, the matrix that gives them from (1, y) with no filter.
        spreads, spans: the range of each constrained quantity, and of each input.
        horizon: the samples that are predicted.
        deviations: the margin, in standard deviations of the prediction for the next sample.
        trusted: whether the controller keeps its own margin, as long as it is within its training
            and its readings are sound. The guard then adds none, unless it has just had to act.
        wary_at_first: whether it adds one at the start of a run too, when little is known.
        trusted_for: if not 0, the samples of a run in training. A loop may settle only later, and
            beyond a limit, so trust ends there.
    """

    kalman: KalmanFilter
    shared: bool
    inverse: Array | None
    spreads: Array
    spans: Array
    horizon: int
    deviations: float
    trusted: bool = False
    wary_at_first: bool = False
    trusted_for: int = 0

    @property
    def memory_size(self) -> int:
        """The samples of caution that are left, a 1 if there is a backup, that backup, and the
        memory of any filter of its own.
        """
        own = not self.shared and self.inverse is None
        return 2 + len(self.spans) + (self.kalman.memory_size if own else 0)

    def function(self, shared_size: int) -> ca.Function:
        """Return (the input, whether it was changed, the next memory).

        The arguments are the fresh and the held measurements, the last input, k, the next memory
        of the controller's filter, the guard's memory, the input with its lower and upper bound,
        and whether the controller is outside its training or has doubtful readings.
        """
        kalman, n_u, n_y = self.kalman, len(self.spans), len(self.kalman.sensors)
        sizes = n_y, n_y, n_u, 1, shared_size, self.memory_size, n_u, n_u, n_u, 1
        arguments = [ca.MX.sym("argument", size) for size in sizes]
        fresh, held, last, k, filtered, memory, u, lower, upper, outside = arguments
        wary, known, backup, own = ca.vertsplit(memory, [0, 1, 2, 2 + n_u, self.memory_size])
        outside = ca.logic_or(outside, (k == 0) * self.wary_at_first)
        untrained = ca.fmax(k + 1 - self.trusted_for, 0) / _ONSET if self.trusted_for else 0
        caution = ca.fmin(outside + wary + untrained, 1) if self.trusted else ca.MX(1)
        if self.inverse is not None:
            w, z = self.inverse @ ca.vertcat(1, held), ca.MX(0, 1)
            P, now = ca.MX(0, 0), ca.MX.zeros(self._prediction.width)
            bias = ca.MX.zeros(kalman.augmented.x.numel())
        else:
            own = own if self.shared else kalman.function(fresh, last, k, own)[1]
            w, z, P = kalman.belief(filtered if self.shared else own)
            now, bias = (
                caution * self._margins(caution > 0, w, z, P, k),
                kalman.bias(filtered if self.shared else own),
            )
        backup = ca.if_else(known, backup, u)
        given = [u, backup, lower, upper, w, z, P, k, now, caution, bias]
        near = ca.logic_or(outside, self._prediction.near()(w, z, k, u, now, bias))
        u, changed, backup = _only_if(self._correction(given), lambda u, v, *_: [u, 0, v])(
            near, *given
        )
        wary = ca.fmax(wary - 1, self.horizon * (outside + changed * (untrained == 0) > 0))
        return ca.Function("guard", arguments, [u, changed, ca.vertcat(wary, near, backup, own)])

    def usual_margins(self, runs: Iterable[tuple[Array, Array]]) -> Array:
        """Return how far inside each constraint a plan must stay for this guard to leave it alone.

        That holds at most samples of these runs, each given as its readings and inputs.
        """
        kalman, case, found = self.kalman, self.kalman.model.case, []
        y, last, u, k, memory = arguments = [
            ca.MX.sym("argument", size)
            for size in (len(kalman.sensors), *[len(self.spans)] * 2, 1, kalman.memory_size)
        ]
        after = kalman.function(y, last, k, memory)[1]
        ahead = kalman.prediction(*kalman.belief(after), u, k, 0, kalman.bias(after))[:3]
        step = ca.Function("step", arguments, [after, self._margins(1, *ahead, k + 1)])
        for readings, inputs in runs:
            known, before = np.zeros(kalman.memory_size), [case.nominal_point.u, *inputs]
            for sample, reading in enumerate(readings):
                known, margins = step(reading, before[sample], inputs[sample], sample, known)
                found.append(margins.full()[:, 0])
        shares, (lower, upper) = np.zeros(len(self.spreads)), limits(case.constraints)
        np.maximum.at(
            shares, self._prediction.rows, np.nanquantile(found, _MOST, axis=0) + 2 * _AIM
        )
        return np.minimum(shares * self.spreads, (upper - lower) / 4)

    def _correction(self, like: list[ca.MX]) -> ca.Function:
        """Return (the input, whether it was changed, the backup) where a limit is near."""
        arguments = [ca.MX.sym("argument", *a.shape) for a in like]
        wanted, backup, lower, upper, w, z, P, k, now, caution, bias = arguments
        later = now
        if self.inverse is None:
            ahead = self.kalman.prediction(w, z, P, wanted, k, 0, bias)[:3]
            margins = ca.Function("later", arguments, [caution * self._margins(1, *ahead, k + 1)])
            later = _only_if(margins, lambda *_: [ca.DM.zeros(now.numel())])(
                caution > 0, *arguments
            )
        known, excess = [w, z, k, now, later, bias], self._prediction.excess()
        unsafe = ca.mmax(excess(wanted, backup, *known)) > -_AIM / 2
        nearest = _only_if(self._nearest(excess), lambda u, v, *_: [u, v])
        u, backup = nearest(unsafe, wanted, backup, lower, upper, *known)
        changed = ca.mmax(ca.fabs(u - wanted) / self.spans) > _UNCHANGED
        return ca.Function("correct", arguments, [ca.if_else(changed, u, wanted), changed, backup])

    def _nearest(self, excess: ca.Function) -> ca.Function:
        """Return (the input, the backup), by sequential quadratic programs in a trust region.

        The unknowns are their moves from where they start, in spans. Any backup that is safe will
        do, so nothing draws it back to its start.
        """
        n_u, inputs = len(self.spans), self.kalman.model.case.inputs
        n, spans = 2 * n_u, np.tile(self.spans, 2)
        weights = np.repeat([1, _BACKUP], n_u)
        wanted, backup, *known = excess.mx_in()
        lower, upper = ca.MX.sym("lower", n_u), ca.MX.sym("upper", n_u)
        arguments = [wanted, backup, lower, upper, *known]
        state, given = (
            ca.MX.sym("state", 2 + n),
            ca.MX.sym("given", sum(a.numel() for a in arguments)),
        )
        u, v, low, high, *rest = ca.vertsplit(
            given, np.cumsum([0, *(a.numel() for a in arguments)]).tolist()
        )
        origin, trust, moves = ca.vertcat(u, v), state[1], state[2:]
        low = (ca.vertcat(low, *(i.lower for i in inputs)) - origin) / spans - moves
        high = (ca.vertcat(high, *(i.upper for i in inputs)) - origin) / spans - moves

        def aimed(at: ca.MX) -> ca.MX:
            return excess(*ca.vertsplit(origin + spans * at, n_u), *rest) + _AIM

        def merit(at: ca.MX, excesses: ca.MX) -> ca.MX:
            return ca.sumsqr(at[:n_u]) + ca.sumsqr(ca.fmax(excesses, 0)) / _SOFTNESS

        here, nudges = aimed(moves), ca.if_else(high < _NUDGE, -_NUDGE, _NUDGE)
        slopes = [
            (aimed(moves + nudges * unit) - here) / nudges[j] for j, unit in enumerate(np.eye(n))
        ]
        box = ca.fmax(low, -trust), ca.fmin(high, trust)
        step = soft_program(weights, here.numel(), _SOFTNESS)(
            ca.vertcat(-moves[:n_u], np.zeros(n_u)), ca.horzcat(*slopes), here, *box
        )
        there, length = aimed(moves + step), ca.mmax(ca.fabs(step))
        better = merit(moves + step, there) < merit(moves, here)
        unchanged = ca.mmax(ca.fabs((moves + step)[:n_u])) < _UNCHANGED
        settled = (
            better * (ca.mmax(there) < _AIM / 2) * ca.logic_or(unchanged, length < 10 * _NUDGE)
        )
        going = (1 - settled) * (length > _UNCHANGED)
        after = (
            going,
            ca.if_else(better, trust, length / 3),
            ca.if_else(better, moves + step, moves),
        )
        body = ca.Function("iteration", [state, given], [ca.vertcat(*after)])

        loop = while_loop(body, lambda now: now[0], _DOUBLINGS)
        moves = loop(ca.vertcat(1, _TRUST, np.zeros(n)), ca.vertcat(*arguments))[2:]
        u, backup = ca.vertsplit(ca.vertcat(wanted, backup) + spans * moves, n_u)
        return ca.Function("nearest", arguments, [ca.fmin(ca.fmax(u, lower), upper), backup])

    @cached_property
    def _prediction(self) -> Prediction:
        return Prediction(self.kalman, self.spreads, self.horizon)

    @cached_property
    def _margins(self) -> ca.Function:
        """Takes whether there are to be any, and then (w, z, P, k)."""
        none = ca.DM.zeros(self._prediction.width)
        return _only_if(self._prediction.margins(self.deviations), lambda *_: [none])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached CasADi functions, which may not pickle."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def _only_if(function: ca.Function, otherwise: Any) -> ca.Function:
    """Return a function of a condition and these arguments, called only if the condition holds."""
    arguments = function.mx_in()
    skipped = ca.Function("skipped", arguments, list(map(ca.MX, otherwise(*arguments))))
    return ca.Function.if_else("switch", function, skipped)
