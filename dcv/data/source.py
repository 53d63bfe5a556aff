"""Where a run's optimal data comes from: a model that is solved, or a user's table."""

from dataclasses import dataclass, field, replace
from typing import Literal, Unpack

from dcv.arrays import Array
from dcv.data.dataset import Dataset, training_case, trajectories
from dcv.data.scenarios import draw, stream
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.data.table import TableCase
from dcv.optimal.problem import Problem
from dcv.options import DataOptions
from dcv.process.case import Case
from dcv.process.defaults import section_for
from dcv.settings import checked_seed


@dataclass(frozen=True)
class Source:
    case: Case
    settings: DataSettings
    seed: int
    backoff: dict[str, float] = field(default_factory=dict)

    @property
    def problem(self) -> Problem:
        return replace(self.settings.problem(self.case), backoff=self.backoff)

    def solved(self, purpose: Literal["training", "validation"]) -> Solved:
        """Return the scenarios for one purpose, which share none with any other."""
        if isinstance(self.case, TableCase):
            return self.case.part(purpose)
        count, sampling = self.settings.scenarios, self.settings.sampling
        if purpose == "validation":  # a second grid would share points with the first
            count, sampling = self.settings.validation, "sobol" if sampling == "grid" else sampling
        scenarios = draw(self.case, count, sampling, stream(purpose, self.seed))
        return self.solve(scenarios, f"{purpose} scenarios")

    def solve(self, scenarios: Array, label: str, recover: bool = False) -> Solved:
        """Solve scenarios of the caller's choice, such as the nominal one."""
        return solve_all(replace(self.problem, recover=recover), scenarios, self.settings, label)


def dataset(case: Case, *, seed: int = 0, **data: Unpack[DataOptions]) -> Dataset:
    """Return a case's optimal training scenarios without noise, or all the rows of a table."""
    settings = section_for(case, DataSettings, "data", data)
    source = Source(training_case(case), settings, checked_seed(seed))
    solved = case.part() if isinstance(case, TableCase) else source.solved("training")
    return Dataset(case, trajectories(source.case, solved))
