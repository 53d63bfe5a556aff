"""The optima of test scenarios on their own, with no controller beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, overload

import numpy as np

from dcv.arrays import Array
from dcv.data.scenarios import Sampling
from dcv.data.solving import DataSettings, solve_all
from dcv.data.table import TableCase
from dcv.errors import ConfigError, SolveError
from dcv.evaluation.settings import EvaluationSettings
from dcv.optimal.outcome import DynamicOptimum, Optimum, StaticOptimum, Status
from dcv.optimal.terminal_cost import continued
from dcv.process.case import Case
from dcv.process.defaults import section_for
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.settings import given

Kind = TypeVar("Kind", bound=Optimum, covariant=True)
Scenarios = int | Mapping[str, Sequence[float] | Array] | None


@dataclass(frozen=True)
class Solution(Generic[Kind]):
    """What came of optimising one scenario.

    Attributes:
        scenario: the initial states and disturbances, by name. A disturbance that is drawn more
            than once in a run has an array of its values.
        status: "optimal", "infeasible", "failed", or "lost" if the solver hung or died.
        reason: why there is no optimum, if there is none.
        optima: the distinct local optima that were found, best first.
    """

    scenario: dict[str, float | Array]
    status: Status
    reason: str
    optima: tuple[Kind, ...]

    @property
    def best(self) -> Kind:
        """The optimum of least cost.

        Raises:
            SolveError: if the scenario has none.
        """
        if not self.optima:
            raise SolveError(f"{self.scenario} has no optimum ({self.status}: {self.reason}).")
        return self.optima[0]


@overload
def solve(
    case: DynamicCase,
    scenarios: Scenarios = None,
    *,
    seed: int | None = None,
    sampling: Sampling | None = None,
    data: Mapping[str, Any] | None = None,
) -> list[Solution[DynamicOptimum]]: ...
@overload
def solve(
    case: StaticCase,
    scenarios: Scenarios = None,
    *,
    seed: int | None = None,
    sampling: Sampling | None = None,
    data: Mapping[str, Any] | None = None,
) -> list[Solution[StaticOptimum]]: ...
@overload
def solve(
    case: Case,
    scenarios: Scenarios = None,
    *,
    seed: int | None = None,
    sampling: Sampling | None = None,
    data: Mapping[str, Any] | None = None,
) -> list[Solution[Optimum]]: ...
def solve(
    case: Case,
    scenarios: Scenarios = None,
    *,
    seed: int | None = None,
    sampling: Sampling | None = None,
    data: Mapping[str, Any] | None = None,
) -> Sequence[Solution[Optimum]]:
    """Find the optimal operation of scenarios, and return a `Solution` for each, in order.

    Args:
        scenarios: is a number to draw, or lists of initial states and disturbances by name with
            all else nominal. By default it is the nominal scenario alone.
        seed, sampling: decide the draw, which is the one that `dcv.evaluate` makes with them.
        data: is the `data` section of the configuration, for the solver and its workers.

    Raises:
        ConfigError: if a setting or a name is wrong, or the case is a table.
        SolveError: if no scenario at all has an optimum. The message gives the reasons.
    """
    if not isinstance(case, Case) or isinstance(case, TableCase):
        raise ConfigError(f"solve() takes a case with a model, such as cases.cstr(), not {case!r}.")
    draw = given(scenarios=scenarios, seed=seed, sampling=sampling)
    chosen = section_for(case, EvaluationSettings, "evaluation", draw)
    settings = section_for(case, DataSettings, "data", data)
    rows = case.nominal[None] if scenarios is None else chosen.test_scenarios(case)
    solved = solve_all(settings.problem(continued(case)), rows, settings, "scenarios")
    return [
        Solution(_by_name(case, row), outcome.status, outcome.reason, outcome.optima)
        for row, outcome in zip(rows, solved.outcomes, strict=True)
    ]


def _by_name(case: Case, scenario: Array) -> dict[str, float | Array]:
    entries = np.array(case.uncertain)
    values = {name: scenario[entries == name] for name in case.uncertain if name}
    return {name: value.item() if value.size == 1 else value for name, value in values.items()}
