"""What closed-loop training does about constraints: their penalty, and which weights it keeps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.evaluation.risk import upper_bound
from dcv.evaluation.violations import ROUNDING
from dcv.training.closed_loop.penalty import Penalty
from dcv.training.closed_loop.trial import Trial

_NEGLIGIBLE = 1e-4  # a violation, as a share of the constrained quantity's range
_NARROWEST, _WIDEST = 2e-3, 3e-2  # the first width of a penalty, likewise
_DEAREST = 32  # the highest price over the spread of the costs, unless a risk is stated
_AIM, _CLEAR = 0.8, 0.9  # shares of the violations at the start
_CHANCE = 1.1  # by which the largest violation, being that of one run, may grow
_SLACK = 0.02  # of the loss, that smaller violations may cost below that
_FALLING = 0.85  # of the last violations, below which the present penalty is doing its work
_CHECKS, _PER_EVENT, _RESERVE = 2000, 20, 4  # of the check that a stated risk is kept

Rank = tuple[float, ...]


class Goal(ABC):
    """Follows the validation runs, from those at the `start`. `spread` is the scale of costs."""

    def __init__(self, start: Trial, spread: float, narrower: float = 1.0) -> None:
        self._size, self._spread = start.typical_violation, spread
        # A limit that is broken for many samples is penalised for each, so each is penalised less.
        samples = start.share * int(np.sum(start.excess > 0))
        samples /= max(int(np.sum(start.violations > 0)), 1)
        self._cheapest_price = spread / max(samples, 1)
        width = float(np.clip(self._size / narrower, _NARROWEST, _WIDEST))
        self.penalty = Penalty(self._cheapest_price, width)
        self.settled = True  # whether a lack of progress may end training

    @abstractmethod
    def rank(self, trial: Trial) -> Rank:
        """Return what orders the present weights, whose runs these are, among all: least first."""

    @abstractmethod
    def adapt(self, trial: Trial) -> None:
        """Choose the penalty of the next step."""

    def _priced(self, factor: float, dearest: float) -> Penalty:
        price = np.clip(factor * self.penalty.price, self._cheapest_price, dearest * self._spread)
        return replace(self.penalty, price=float(price))


class SmallerViolations(Goal):
    """A lower cost with smaller violations. Weights that break a limit by more are never kept."""

    def __init__(self, start: Trial, spread: float, loss: float, tolerated: float) -> None:
        super().__init__(start, spread)
        self._tolerated = tolerated
        self._worst, self._lowest = _CHANCE * start.violations.max(), self.penalty
        self._each = start.typical_violations + _NEGLIGIBLE
        self._allowed = _mean(start.cost) + _SLACK * loss

    def rank(self, trial: Trial) -> Rank:
        size, penalised = trial.typical_violation, _mean(trial.penalised(self._lowest))
        larger = self._grown(trial) or trial.violations.max() > self._worst + _NEGLIGIBLE
        beyond, dear = max(size - self._tolerated, 0), _mean(trial.cost) > self._allowed
        alike = size > _CLEAR * self._size + _NEGLIGIBLE
        return trial.failures, larger, beyond, dear, alike, penalised

    def adapt(self, trial: Trial) -> None:
        size = trial.typical_violation
        ratio = size / (_AIM * min(self._size, self._tolerated) + _NEGLIGIBLE / 10)
        if self._grown(trial):
            ratio = math.inf
        elif size < min(_CLEAR * self._size, self._tolerated) and _mean(trial.cost) > self._allowed:
            self.penalty, self.settled = self._priced(0.8, _DEAREST), False
            return
        self.penalty = self._priced(float(np.clip(ratio, 0.7, 1.6)) ** 1.5, _DEAREST)
        self.settled = ratio < _CLEAR / _AIM or self.penalty.price >= _DEAREST * self._spread

    def _grown(self, trial: Trial) -> bool:
        """Whether any limit is broken by more than at first. Another being kept is no excuse."""
        return bool((trial.typical_violations > self._each).any())


class StatedRisk(Goal):
    """The least cost at which many more scenarios, which `check` runs, keep well within a risk.

    The margin widens until they do, and narrows while they do.
    """

    def __init__(
        self, start: Trial, spread: float, risk: float, check: Callable[[], Iterator[Trial]]
    ) -> None:
        super().__init__(start, spread, narrower=4)
        self.penalty, self.settled = replace(self.penalty, margin=self.penalty.width), False
        self._risk, self._check = risk, check
        self._safe, self._cheapest = False, math.inf

    @staticmethod
    def checks(risk: float) -> int:
        """Return the number of scenarios that `check` is to run."""
        return max(_CHECKS, math.ceil(_PER_EVENT / risk))

    def rank(self, trial: Trial) -> Rank:
        share, cost = _events(trial) / len(trial.cost), _mean(trial.cost)
        self._safe = share <= self._risk / _RESERVE
        if self._safe and cost < self._cheapest:
            self._safe = self._confirmed()
            self._cheapest = cost if self._safe else self._cheapest
        return (0, cost) if self._safe else (1, share, trial.typical_violation, cost)

    def adapt(self, trial: Trial) -> None:
        size, before, width = trial.typical_violation, self._size, self.penalty.width
        if self._safe:  # at a very high price, steps would serve the penalty and leave the cost
            cheaper = min(0.6, math.sqrt(_DEAREST * self._spread / self.penalty.price))
            self.penalty, width = self._priced(cheaper, _DEAREST**3), 0.75 * width
        elif size >= _FALLING * before:
            gross = size > width / 8  # then the penalty is too cheap, and no margin would help
            self.penalty = self._priced(2.5 if gross else 1.4, _DEAREST**3)
            width *= 1 if gross else 1.15
        self.penalty, self._size = replace(self.penalty, width=width, margin=width), size

    def _confirmed(self) -> bool:
        events, trials, limit = 0, 0, self._risk / _RESERVE
        for trial in self._check():
            events, trials = events + _events(trial), trials + len(trial.cost)
            if upper_bound(events, self.checks(self._risk)) > limit:
                return False
        return not events or upper_bound(events, trials) <= limit


def _events(trial: Trial) -> int:
    return int(np.count_nonzero((trial.violations > ROUNDING) | np.isnan(trial.cost) | trial.late))


def _mean(costs: Array) -> float:
    finite = costs[np.isfinite(costs)]
    return float(finite.mean()) if finite.size else math.inf
