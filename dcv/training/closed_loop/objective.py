"""The objective of closed-loop training: the least mean cost that keeps a risk of violations.

The constraint enters as a shifted quadratic penalty, which is the augmented Lagrangian in Powell's
form (Nocedal and Wright, chapter 17). Its margin stands for the multiplier: margin and price grow
while the risk is too high, and shrink while it is kept.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.evaluation.risk import upper_bound
from dcv.evaluation.violations import ROUNDING
from dcv.training.closed_loop.penalty import Penalty
from dcv.training.closed_loop.trial import Trial

_NARROWEST, _WIDEST = 2e-3, 3e-2  # the first width of the penalty, as a share of a quantity's range
_USUAL, _DEAREST = 32, 32**3  # prices, over the spread of the costs
_FALLING = 0.85  # of the last violations, below which the present penalty is doing its work
_STILL = 0.01  # of them, a change that counts as none
_CHECKS, _PER_EVENT = 2000, 20  # the fewest runs of a check, and those for each event allowed
_RESERVE = 2  # by which the risk that a check bounds must be below the stated one

Rank = tuple[float, ...]


class Objective:
    """Follows the validation runs, from those at the `start`. `spread` is the scale of costs.

    `check` runs many more scenarios with the present weights. With no `risk`, the penalty stays as
    it starts, and has no margin. `checked` is whether the cheapest safe weights passed a check,
    and `stuck` whether the last step left violations as they were.
    """

    def __init__(
        self, start: Trial, spread: float, risk: float | None, check: Callable[[], Iterator[Trial]]
    ) -> None:
        self._size, self._spread, self._risk, self._check = (
            start.typical_violation,
            spread,
            risk,
            check,
        )
        # A limit that is broken for many samples is penalised for each, so each is penalised less.
        samples = start.share * int(np.sum(start.excess > 0))
        samples /= max(int(np.sum(start.violations > 0)), 1)
        self._least_price = spread / max(samples, 1)
        width = float(np.clip(self._size / 4 if risk else self._size, _NARROWEST, _WIDEST))
        self.penalty = Penalty(self._least_price, width, width if risk else 0.0)
        self._safe, self._cheapest, self.checked, self.stuck = False, math.inf, False, False

    @staticmethod
    def checks(risk: float) -> int:
        """Return the number of scenarios that `check` is to run."""
        return max(_CHECKS, math.ceil(_PER_EVENT / risk))

    def binds(self, trial: Trial) -> bool:
        """Whether the risk is at stake: some run fails, or comes within reach of the penalty."""
        return bool(self._risk) and bool(trial.failures or self.penalty(trial.excess).any())

    def rank(self, trial: Trial) -> Rank:
        """Return what orders the present weights, whose runs these are, among all: least first.

        Its first entry is 0 if they keep the risk. The cheapest of those are the best.
        """
        if not self._risk:
            return trial.failures, _mean(trial.penalised(self.penalty))
        share, cost = _events(trial) / len(trial.cost), _mean(trial.cost)
        self._safe = share <= self._risk / _RESERVE
        if self._safe and cost < self._cheapest:
            near = self.binds(trial)
            self._safe = not near or self.confirmed()
            if self._safe:
                self._cheapest, self.checked = cost, near
        return (0, cost) if self._safe else (1, share, trial.typical_violation, cost)

    def adapt(self, trial: Trial) -> None:
        """Choose the penalty of the next step, after `rank`."""
        still = abs(trial.typical_violation - self._size) < _STILL * self._size
        self.stuck = bool(self._risk) and still and not self._safe
        if not self.binds(trial):
            return
        size, price, width = trial.typical_violation, self.penalty.price, self.penalty.width
        if self._safe:  # at a very high price, steps would serve the penalty and leave the cost
            price, width = price * min(0.6, math.sqrt(_USUAL * self._spread / price)), 0.75 * width
        elif size >= _FALLING * self._size:
            gross = size > width / 8  # then the penalty is too cheap, and no margin would help
            price, width = (2.5 * price, width) if gross else (1.4 * price, 1.15 * width)
        price = float(np.clip(price, self._least_price, _DEAREST * self._spread))
        self.penalty, self._size = (
            replace(self.penalty, price=price, width=width, margin=width),
            size,
        )

    def confirmed(self) -> bool:
        """Whether the check bounds the risk of the present weights well below the stated one."""
        assert self._risk
        events, trials, limit = 0, 0, self._risk / _RESERVE
        for trial in self._check():
            events, trials = events + _events(trial), trials + len(trial.cost)
            if upper_bound(events, self.checks(self._risk)) > limit:
                return False
        return not events or upper_bound(events, trials) <= limit


def _events(trial: Trial) -> int:
    broken = np.delete(trial.excess, list(trial.equalities), axis=-1) > ROUNDING
    return int(
        np.count_nonzero(
            broken.reshape(len(broken), -1).any(axis=1) | np.isnan(trial.cost) | trial.late
        )
    )


def _mean(costs: Array) -> float:
    finite = costs[np.isfinite(costs)]
    return float(finite.mean()) if finite.size else math.inf
