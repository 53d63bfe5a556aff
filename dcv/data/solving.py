"""Solve many scenarios: in chunks, on every core or on a cluster, through the cache."""

import hashlib
import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.data.scenarios import Sampling
from dcv.data.search import Searcher
from dcv.data.workers import Workers
from dcv.errors import SolveError
from dcv.optimal.ambiguity import warn_of_ambiguity
from dcv.optimal.attempts import AttemptCounts
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome, StaticOptimum, of_kind
from dcv.optimal.problem import Problem
from dcv.process.case import Case
from dcv.settings import Auto, require_positive

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataSettings:
    """How many scenarios are drawn, and how they are solved."""

    scenarios: int = 400
    """The number of training scenarios that are drawn, infeasible ones included."""
    validation: int = 96
    """The number of validation scenarios that are drawn, infeasible ones included."""
    sampling: Sampling = "sobol"
    """How scenarios are drawn: `sobol`, `random`, or `grid` with as many levels on each axis as
    their number allows."""
    solver: Literal["auto", "ipopt", "sequential"] = "auto"
    """`auto` tries dcv's own solvers first and IPOPT after them; `ipopt` and `sequential` use that
    solver alone. Static cases always use IPOPT."""
    tolerance: float = 1e-5
    """The largest error of the discretisation in one sample, as a share of each state's range."""
    deadline: float = 120.0
    """The seconds that one scenario may take."""
    workers: int | Auto = None
    """The number of solver processes, by default one for each core. No result depends on it."""
    cluster: str | None = None
    """The address of a Dask scheduler that solves the scenarios in place of this machine."""

    def __post_init__(self) -> None:
        require_positive(
            self, "data", "scenarios", "validation", "tolerance", "deadline", "workers"
        )

    def problem(self, case: Case) -> Problem:
        return Problem(case, self.solver, self.tolerance)


@dataclass(frozen=True)
class Solved:
    """Scenarios (n, ...) and what came of each, with a key that identifies them.

    `solver` is the one that the case turned out to need. `attempts.table()` says which of its
    attempts solved how many scenarios, and in what time.
    """

    scenarios: Array
    outcomes: list[Outcome]
    key: str
    solver: str = "auto"
    attempts: AttemptCounts = field(default_factory=AttemptCounts)

    @property
    def usable(self) -> Indices:
        """The scenarios that have an optimum."""
        return np.flatnonzero([bool(outcome.optima) for outcome in self.outcomes])

    @property
    def best(self) -> list[Optimum]:
        """The best optimum of each usable scenario."""
        return [outcome.optima[0] for outcome in self.outcomes if outcome.optima]

    @property
    def paths(self) -> list[DynamicOptimum]:
        """`best`, of a dynamic case."""
        return of_kind(self.best, DynamicOptimum)

    @property
    def steady_states(self) -> list[StaticOptimum]:
        """`best`, of a static case."""
        return of_kind(self.best, StaticOptimum)

    def tally(self) -> Counter[str]:
        """Count the outcomes, by status and reason."""
        return Counter(f"{o.status}: {o.reason}" if o.reason else o.status for o in self.outcomes)

    def summary(self) -> str:
        return "; ".join(f"{count} {what}" for what, count in self.tally().most_common())


def solve_all(problem: Problem, scenarios: Array, settings: DataSettings, label: str) -> Solved:
    """Solve what the cache lacks, storing each chunk as it comes, and say what came of it.

    Raises:
        CaseError: if an input has no slope.
        SolveError: if the solvers fail on the nominal scenario, or no scenario has an optimum.
    """
    solved = _solved(problem, scenarios, settings, label)
    if not solved.usable.size:
        raise SolveError(
            f"No feasible scenario among the {label} of {problem.case.name!r}: {solved.summary()}. "
            "Check the bounds, the constraints and the ranges of what is uncertain."
        )
    how = f" (by the slower {solved.solver} solver)" * (solved.solver != problem.solver)
    log.info("%s: %s%s", label.capitalize(), solved.summary(), how)
    warn_of_ambiguity(problem.case, solved.best)
    return solved


def feasible(problem: Problem, scenarios: Array, kept: Mask, settings: DataSettings) -> Mask:
    """Return which scenarios are feasible, given those in which a run has `kept` the limits.

    That shows them to be, so only the others need solving.
    """
    found = np.ones(len(scenarios), dtype=bool)
    if problem.case.constraints and not kept.all():
        solved = _solved(problem, scenarios[~kept], settings, "the scenarios of bad runs")
        found[~kept] = [outcome.status != "infeasible" for outcome in solved.outcomes]
        log.info("Scenarios of bad runs: %s", solved.summary())
    return found


def _solved(problem: Problem, scenarios: Array, settings: DataSettings, label: str) -> Solved:
    with Workers(settings.workers, settings.cluster, settings.deadline) as workers:
        searcher = Searcher(problem, workers, label, len(scenarios))
        outcomes = searcher.outcomes(scenarios)
    key = f"{problem.key()}-{hashlib.sha256(scenarios.tobytes()).hexdigest()[:12]}"
    return Solved(scenarios, outcomes, key, searcher.solver, searcher.counts)


def solve_again(
    problem: Problem, solved: Solved, runs: Mapping[int, Optimum], settings: DataSettings
) -> tuple[Solved, int]:
    """Solve scenarios, by their number, from runs that seem to beat their optima.

    Returns the scenarios with every better optimum in first place, and the number of those. What
    the cache holds for `solve_all` stays as it is, so no later result depends on these runs.
    """
    problem = replace(problem, case=problem.case.with_optima("global"))
    with Workers(settings.workers, settings.cluster, settings.deadline) as workers:
        searcher, outcomes = (
            Searcher(problem, workers, "suboptimal references"),
            list(solved.outcomes),
        )
        improved = searcher.restart(solved.scenarios, outcomes, list(runs.items()))
    return replace(solved, outcomes=outcomes), len(improved)
