"""Solve a few scenarios with care before the rest, to learn which solver a case needs."""

from dataclasses import dataclass, replace

import numpy as np

from dcv.data.workers import CHUNK, Workers
from dcv.errors import SolveError
from dcv.optimal.attempts import Attempt, AttemptCounts
from dcv.optimal.chunk import Chunk, Examples
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import DIFFERENT, ONE_START, Problem, Search
from dcv.optimal.structure import is_convex, require_slopes
from dcv.process.distributions import quantiles

_SURVEYED, _CHUNKS = 12, 4  # scenarios, and the chunks that workers take them in
_SURE = Search(4, thorough=True)
_QUICK = replace(_SURE, sure=False)  # the same without IPOPT
_FEW = 2  # the most surveyed scenarios that the quick solvers may fail on and still be chosen


@dataclass(frozen=True)
class Survey:
    """The problem with the solver that suits it, and outcomes to start from, the nominal first."""

    problem: Problem
    examples: Examples = ()
    convex: bool = False  # whether any optimum is the best one


def survey(problem: Problem, workers: Workers, counts: AttemptCounts, ahead: int = 0) -> Survey:
    """Survey a problem, of which so many scenarios lie `ahead`. Every step is cached and counted.

    Raises:
        CaseError: if an input has no slope.
        SolveError: if the solvers fail on the nominal scenario.
    """
    if problem.case.kind == "relation":
        return Survey(problem, convex=True)
    require_slopes(problem.case)
    solve, other = _Solves(workers, counts, ahead), problem.alternative
    if is_convex(problem.case):
        return Survey(problem, _required(problem, solve.nominal(problem, ONE_START)), convex=True)
    solve = _Solves(workers, counts, max(ahead, _CHUNKS * CHUNK))
    if other is None:
        nominal = _required(problem, solve.nominal(problem, _SURE))
        return Survey(problem, solve.around(problem, _SURE, nominal))

    nominal, needed_other = solve.nominal(problem, _QUICK), False
    if _failures(nominal):
        nominal = solve.nominal(other, _SURE)
        if not (needed_other := bool((outcome := nominal[0][1]).optima)):
            also = f", and for the sequential solver, {outcome.reason}"
            nominal = _required(problem, solve.nominal(problem, _SURE), also)
    examples = solve.around(problem, _QUICK, _required(problem, nominal))
    if needed_other or _failures(examples) > _FEW:
        rivals = solve.around(other, _SURE, nominal)
        pairs = zip(examples, rivals, strict=True)
        behind = sum(_behind(own, rival) for (_, own), (_, rival) in pairs)
        if behind > _FEW or len(examples) == 1:
            return Survey(other, rivals)
    if _failures(examples) > _FEW:
        examples = solve.around(problem, _SURE, nominal)
    return Survey(problem, examples)


@dataclass(frozen=True)
class _Solves:
    workers: Workers
    counts: AttemptCounts
    ahead: int

    def nominal(self, problem: Problem, search: Search) -> Examples:
        problem, scenario = replace(problem, recover=False), problem.case.nominal
        search = replace(search, challenged=search.thorough)
        chunks, label = [Chunk(scenario[None], (search,))], "Solving the nominal scenario"
        key = f"{problem.key()}-nominal-{search.sure}"
        (outcome,) = self.workers.solve(problem, chunks, key, label, -(-self.ahead // CHUNK))
        self.counts.add([outcome.within(Attempt.SURVEY).seconds])
        return ((scenario, outcome),)

    def around(self, problem: Problem, search: Search, nominal: Examples) -> Examples:
        """Add a Latin hypercube of scenarios, drawn toward the edges of their ranges."""
        uncertainties, problem = problem.case.uncertainties, replace(problem, recover=False)
        if not any(distribution.std for distribution in uncertainties):
            return nominal
        levels = np.sin(np.linspace(0.06, 0.94, _SURVEYED) * np.pi / 2) ** 2
        shares = np.random.default_rng(0).permuted(np.tile(levels, (len(uncertainties), 1)), axis=1)
        scenarios = quantiles(uncertainties, shares.T)
        parts = np.split(scenarios, _CHUNKS)
        chunks = [Chunk(part, (search,) * len(part), nominal) for part in parts]
        key, label = f"{problem.key()}-survey-{search.sure}", "Looking for several optima"
        outcomes = self.workers.solve(problem, chunks, key, label)
        self.counts.add(outcome.within(Attempt.SURVEY).seconds for outcome in outcomes)
        return *nominal, *zip(scenarios, outcomes, strict=True)


def _required(problem: Problem, nominal: Examples, also: str = "") -> Examples:
    """The nominal scenario may be infeasible, but the solvers must not fail on it."""
    if (outcome := nominal[0][1]).status in ("failed", "lost"):
        raise SolveError(
            f"The nominal scenario of {problem.case.name!r} cannot be solved: {outcome.reason}"
            f"{also}. Check that the equations are smooth and finite within the bounds, or give a "
            "slow model more time with data.deadline."
        )
    return nominal


def _failures(examples: Examples) -> int:
    return sum(outcome.status == "failed" for _, outcome in examples)


def _behind(own: Outcome, rival: Outcome) -> bool:
    """Whether a rival has an optimum, and this outcome has none or a clearly worse one."""
    if not (own.optima and rival.optima):
        return bool(rival.optima)
    return rival.optima[0].improves(own.optima[0], DIFFERENT)
