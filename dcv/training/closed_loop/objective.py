"""The objective of closed-loop training: the least mean cost that keeps a risk of violations.

The constraints enter as shifted quadratic penalties, which is the augmented Lagrangian in Powell's
form (Nocedal and Wright, chapter 17). Each margin stands for a multiplier, and moves by how far the
worst runs pass that limit or stay within it. Its price rises while that does not help.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from dcv.arrays import Array
from dcv.evaluation.risk import upper_bound
from dcv.training.closed_loop.penalty import Penalty
from dcv.training.closed_loop.trial import Trial

# As shares of a quantity's range:
_NARROWEST, _WIDEST = 2e-3, 3e-2  # of the penalty
_MOST_MARGIN = 0.04  # at the usual price, from which it grows with the fourth root of the price
# The share of the worst runs' excess, or room, by which a margin moves unless they break the risk.
# With more it follows their scatter, and steps chase the margin in place of the cost.
_GAIN = 0.3
_WORST = 8  # the worst runs are so many times rarer than the risk allows
# Prices, over the spread of the costs. Above the usual one, steps serve a few runs and are short.
_USUAL, _DEAREST = 15, 32**3
_RECENT = 3  # the steps that a price is judged by, as one alone may fail by chance
_STIFFEST = 2500  # the price over the width, beyond which steps stall
_FALLING = 0.85  # of the last violations or margin, below which it is still on its way down
_STILL = 0.01  # of them, a change that counts as none
_CHECKS, _PER_EVENT = 2000, 20  # the fewest runs of a check, and those for each event allowed
_RESERVE = 2  # by which the risk that a check bounds must be below the stated one

Rank = tuple[float, ...]


class Objective:
    """Follows the validation runs, from those at the `start`. `spread` is the scale of costs.

    `check` runs many more scenarios with the present weights. With no `risk`, the penalty stays as
    it starts, and has no margin. `checked` is whether the cheapest safe weights passed a check,
    `stuck` whether the last step left violations as they were, and `relaxing` whether a margin has
    just become narrower than it has been with any safe weights.
    """

    def __init__(
        self, start: Trial, spread: float, risk: float | None, check: Callable[[], Iterator[Trial]]
    ) -> None:
        self._sizes, self._spread, self._risk, self._check = _sizes(start), spread, risk, check
        # A limit that is broken for many samples is penalised for each, so each is penalised less.
        samples = start.share * int(np.sum(start.excess > 0))
        samples /= max(int(np.sum(start.violations > 0)), 1)
        self._least_price = spread / max(samples, 1)
        width = np.clip(start.typical_violation / (4 if risk else 1), _NARROWEST, _WIDEST)
        widths, self._worst = np.full_like(self._sizes, width), np.zeros_like(self._sizes)
        self.penalty = Penalty(np.full_like(widths, self._least_price), widths, widths * bool(risk))
        self._safe, self._cheapest, self.checked, self.stuck = False, math.inf, False, False
        self._narrowest, self.relaxing = np.full_like(widths, np.inf), False
        self._recent = deque([start], _RECENT)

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
        share, cost = float(trial.bad.mean()), _mean(trial.cost)
        self._safe = share < self._risk / _RESERVE + 1 / len(trial.cost)  # one run shows little
        self._note_worst(trial.peaks)
        if self._safe and cost < self._cheapest:
            near = self.binds(trial) or share > 0
            self._safe = not near or self.confirmed()
            if self._safe:
                self._cheapest, self.checked = cost, near
        return (0, cost) if self._safe else (1, share, trial.typical_violation, cost)

    def adapt(self, trial: Trial) -> None:
        """Choose the penalty of the next step, after `rank`."""
        now, before = (float(np.linalg.norm(sizes)) for sizes in (_sizes(trial), self._sizes))
        self.stuck = bool(self._risk) and abs(now - before) < _STILL * before and not self._safe
        self.relaxing = self._safe and any(self.penalty.margin < _FALLING * self._narrowest)
        if self.relaxing:
            self._narrowest = np.minimum(self._narrowest, self.penalty.margin)
        if not self.binds(trial):
            return
        sizes, price = _sizes(trial), self.penalty.price / self._spread
        moves = self._worst * np.where((self._worst > 0) & (not self._safe), 1, _GAIN)
        moves[list(trial.equalities)] = 0
        # Where a few runs are far out, a wider margin would only hide them among the rest.
        most = _MOST_MARGIN * np.maximum(price / _USUAL, 1) ** 0.25
        most = np.where(self._worst < _MOST_MARGIN, most, _WIDEST)
        margin = np.clip(self.penalty.margin + moves, _NARROWEST / 2, most)
        outweighed = (self._worst > margin / 4) & self._balanced(trial)
        cheap = (sizes >= _FALLING * self._sizes) & ((price < _USUAL) | outweighed)
        usual = np.minimum(1.4 * price, np.sqrt(_USUAL * price))
        price = np.where(self._safe | (self._worst <= 0), usual, np.where(cheap, 2.5, 1) * price)
        width = np.clip(np.maximum(margin, price / _STIFFEST), _NARROWEST, _WIDEST)
        price = np.clip(price * self._spread, self._least_price, _DEAREST * self._spread)
        self.penalty, self._sizes = Penalty(price, width, margin), sizes
        self._recent.append(trial)

    def _balanced(self, trial: Trial) -> bool:
        """Whether the cost may be what holds the steps back.

        It is not if recent ones saved much more penalty than they added cost, or if the penalty is
        larger than the whole cost. A higher price would not lengthen them, but ruin the cost.
        """
        earlier = self._recent[0]
        before, now = (_mean(t.penalised(self.penalty) - t.cost) for t in (earlier, trial))
        added = max(_mean(trial.cost - earlier.cost), _STILL * before)
        return before - now <= 2 * added and now < self._spread + _mean(np.abs(trial.cost))

    def _note_worst(self, peaks: Array) -> None:
        assert self._risk
        self._worst = np.quantile(
            np.maximum(peaks, -1), 1 - self._risk / _WORST, axis=0, method="higher"
        )

    def confirmed(self) -> bool:
        """Whether the check bounds the risk of the present weights well below the stated one."""
        assert self._risk
        events, trials, limit = 0, 0, self._risk / _RESERVE
        peaks = list[Array]()
        for trial in self._check():
            peaks.append(trial.peaks)
            self._note_worst(np.vstack(peaks))
            events, trials = events + int(trial.bad.sum()), trials + len(trial.cost)
            if upper_bound(events, self.checks(self._risk)) > limit:
                return False
        return not events or upper_bound(events, trials) <= limit


def _sizes(trial: Trial) -> Array:
    """Return the root mean square of the runs' violations, by constraint."""
    return np.sqrt(np.mean(np.maximum(trial.peaks, 0) ** 2, axis=0))


def _mean(costs: Array) -> float:
    finite = costs[np.isfinite(costs)]
    return float(finite.mean()) if finite.size else math.inf
