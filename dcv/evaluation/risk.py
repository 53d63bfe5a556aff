"""How likely a new scenario is to break a constraint or to fail."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array, Mask
from dcv.data.scenarios import draw, stream
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.case import Case

_CONFIDENCE = 0.95
_TRIALS, _PER_EVENT = 200, 10  # the fewest, and those for each event that a stated risk allows

Keeps = Callable[[Array, np.random.Generator | None], Mask]  # runs scenarios, with noise


def upper_bound(events: int, trials: int) -> float:
    """Return Clopper and Pearson's exact one-sided bound on a probability."""
    from scipy.special import betaincinv  # slow to import

    return 1.0 if events >= trials else float(betaincinv(events + 1, trials - events, _CONFIDENCE))


@dataclass(frozen=True)
class Risk:
    """Counts the runs that break a constraint or fail, among random feasible scenarios.

    `stated` is the risk that the controller was fitted for, if any.
    """

    case: Case
    settings: EvaluationSettings
    data: DataSettings
    stated: float | None

    def add(self, evaluation: Evaluation, solved: Solved, kept: Mask, keeps: Keeps) -> None:
        """Use the test runs, of which those `kept` were good, if they are random and enough."""
        settings, wanted = self.settings, self.settings.trials
        if wanted is None and self.stated:
            wanted = max(math.ceil(_PER_EVENT / self.stated), _TRIALS)
        if wanted == 0:
            return
        random = isinstance(settings.scenarios, int) and settings.sampling == "random"
        if random and len(solved.scenarios) >= (wanted or 0):
            trials = sum(outcome.status != "infeasible" for outcome in solved.outcomes)
            events = trials - int(kept.sum())
        else:
            events, trials = self._on_new(wanted or _TRIALS, solved, keeps)
        bound = upper_bound(events, trials)
        evaluation.metrics |= {"risk_bound": bound, "risk_events": events, "risk_trials": trials}
        if self.stated and bound > self.stated:
            evaluation.notes.append(
                f"The stated risk of {self.stated:g} is not shown to hold: {events} of {trials} "
                f"new scenarios broke a constraint or failed, which bounds it only by {bound:.2g}."
            )

    def _on_new(self, count: int, solved: Solved, keeps: Keeps) -> tuple[int, int]:
        """A good run shows its scenario to be feasible, so only the others need solving."""
        case, seed = self.case, self.settings.seed
        scenarios = draw(case, count, "random", stream("test", seed, 4))
        bad = scenarios[~keeps(scenarios, stream("test", seed, 5) if self.settings.noise else None)]
        infeasible = 0
        if len(bad) and case.constraints:
            asked = np.vstack([solved.scenarios[solved.usable[0]], bad])  # so that one is feasible
            outcomes = solve_all(self.data.problem(case), asked, self.data, "bad runs").outcomes
            infeasible = sum(outcome.status == "infeasible" for outcome in outcomes[1:])
        return len(bad) - infeasible, count - infeasible
