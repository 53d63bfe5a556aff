"""How likely a new scenario is to break a constraint or to fail."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array, Mask
from dcv.data.scenarios import draw, stream
from dcv.data.solving import DataSettings, Solved, feasible
from dcv.errors import ConfigError
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.case import Case

RISK = 0.01  # of a violation, unless another is asked for
_LEAST_RISK = 1e-4
_CONFIDENCE = 0.95
_TRIALS, _PER_EVENT = 200, 10  # the fewest, and those for each event that a stated risk allows

Keeps = Callable[[Array, np.random.Generator | None], Mask]  # runs scenarios, with noise


def require_risk(risk: float | None) -> None:
    if risk is not None and not _LEAST_RISK <= risk < 1:
        raise ConfigError(f"method.risk must be from {_LEAST_RISK:g} to below 1, not {risk!r}.")


def bad_runs(case: Case, data: DataSettings, scenarios: Array, kept: Mask) -> tuple[int, int]:
    """Return how many runs of feasible scenarios were not `kept`, and of how many."""
    counted = feasible(data.problem(case), scenarios, kept, data)
    return int(np.sum(counted & ~kept)), int(counted.sum())


def upper_bound(events: int, trials: int) -> float:
    """Return Clopper and Pearson's exact one-sided bound on a probability."""
    from scipy.special import betaincinv  # slow to import

    return 1.0 if events >= trials else float(betaincinv(events + 1, trials - events, _CONFIDENCE))


@dataclass(frozen=True)
class Risk:
    """Counts the runs that break a constraint or fail, among random feasible scenarios.

    `stated` is the risk that the controller was fitted for, if any. That takes more trials to
    show, which a `slow` controller is spared.
    """

    case: Case
    settings: EvaluationSettings
    data: DataSettings
    stated: float | None
    slow: bool = False

    def add(self, evaluation: Evaluation, solved: Solved, kept: Mask, keeps: Keeps) -> None:
        """Use the test runs, of which those `kept` were good, if they are random and enough."""
        settings, wanted = self.settings, self.settings.trials
        if wanted is None and self.stated and not self.slow:
            wanted = max(math.ceil(_PER_EVENT / self.stated), _TRIALS)
        if wanted == 0:
            return
        random = isinstance(settings.scenarios, int) and settings.sampling == "random"
        if random and len(solved.scenarios) >= (wanted or 0):
            trials = sum(outcome.status != "infeasible" for outcome in solved.outcomes)
            events = trials - int(kept.sum())
        else:
            events, trials = self._on_new(wanted or _TRIALS, keeps)
        bound = upper_bound(events, trials)
        evaluation.metrics |= {"risk_bound": bound, "risk_events": events, "risk_trials": trials}
        if self.stated and events > self.stated * trials:
            evaluation.notes.append(
                f"Warning: the risk of {self.stated:g} does not hold here. {events} of {trials} "
                "new scenarios broke a constraint or failed."
            )

    def _on_new(self, count: int, keeps: Keeps) -> tuple[int, int]:
        case, seed = self.case, self.settings.seed
        scenarios = draw(case, count, "random", stream("test", seed, 4), test=True)
        kept = keeps(scenarios, stream("test", seed, 5) if self.settings.noise else None)
        return bad_runs(case, self.data, scenarios, kept)
