"""Look as widely for the optima of many scenarios as their case turns out to need.

A survey solves a few scenarios from many starts. If these all lead to one optimum, one start is
enough for the rest. Otherwise every scenario gets several starts, and
better optima are passed between neighbours until none improves.
"""

import logging
from collections import Counter
from dataclasses import replace
from itertools import chain

import numpy as np

from dcv.arrays import Array
from dcv.data.survey import survey
from dcv.data.workers import CHUNK, Workers
from dcv.optimal.attempts import Attempt, AttemptCounts
from dcv.optimal.chunk import Chunk, Examples
from dcv.optimal.neighbours import course, diverge, nearest_pairs
from dcv.optimal.outcome import Optimum, Outcome
from dcv.optimal.problem import DIFFERENT, ONE_START, Problem, Search
from dcv.process.variables import limits

log = logging.getLogger(__name__)

_WIDE = Search(5)
_BETTER = 1e-4  # the share of the cost's scale by which an optimum must improve to be replaced
_NEIGHBOURS, _OFFERS = 8, 3  # of each scenario, and how many of their optima it tries in a round
_DISTINCT = 0.05  # optima are distinct if an input differs by this share of its range in them
# A neighbour's optimum that costs this share of the cost's scale less than a scenario's own is
# always tried, and one that costs as much more never is.
_PROMISING = 0.25


class Searcher:
    """Solves the scenarios of a problem. Every step is cached, so a stopped run resumes.

    `counts` says what each attempt of the plan has achieved so far.
    """

    def __init__(self, problem: Problem, workers: Workers, label: str, ahead: int = 0) -> None:
        """Survey the problem, of which so many scenarios lie `ahead`.

        Raises:
            CaseError: if an input has no slope.
            SolveError: if the solvers fail on the nominal scenario.
        """
        self.counts = AttemptCounts()
        found = survey(problem, workers, self.counts, ahead)
        self._problem, self._examples, self._convex = found.problem, found.examples, found.convex
        self._other = problem.alternative if found.problem is problem else problem
        self._case, self._workers, self._label = problem.case, workers, label
        self._wanted = 1 if problem.case.optima == "global" else 2  # optima of each scenario

    @property
    def solver(self) -> str:
        """The one that the survey has chosen."""
        return self._problem.solver

    def outcomes(self, scenarios: Array) -> list[Outcome]:
        """Return the outcome of each scenario, with its best optimum and the next best."""
        outcomes = self._rescued(scenarios, self._searched(scenarios))
        decided = [outcome for outcome in outcomes if outcome.status in ("optimal", "infeasible")]
        self.counts.solved = Counter(a for o in decided for a in {Attempt.SOLVE, *o.solved_by})
        return outcomes

    def _searched(self, scenarios: Array) -> list[Outcome]:
        examples = self._examples
        if self._convex:
            return self._solved(scenarios, ONE_START, examples)
        if not any(self._has_several(outcome) for _, outcome in examples):
            outcomes = self._solved(scenarios, ONE_START, examples)
            if not any(map(self._has_several, outcomes)):
                return [replace(outcome, optima=outcome.optima[:2]) for outcome in outcomes]
        wide = ONE_START if self._problem.sequential else _WIDE  # too slow for more
        outcomes = self._solved(scenarios, wide, examples)
        outcomes = [replace(outcome, optima=outcome.optima[:2]) for outcome in outcomes]
        log.info(
            "%r has several optima, so the %s were searched (starts for each: %d); neighbours' "
            "optima then led to a better one in %d.",
            self._case.name,
            self._label,
            max(wide.starts, self._case.starts),
            self._share(scenarios, outcomes),
        )
        return outcomes

    def restart(
        self, scenarios: Array, outcomes: list[Outcome], runs: list[tuple[int, Optimum]]
    ) -> set[int]:
        """Solve scenarios, by number, from given runs. Return those whose outcome that improves."""
        rows, guesses = scenarios[[i for i, _ in runs]], tuple(run for _, run in runs)
        searches = tuple(Search(0, to_beat=self._to_beat(outcomes[i])) for i, _ in runs)
        parts = (slice(start, start + CHUNK) for start in range(0, len(rows), CHUNK))
        chunks = [Chunk(rows[part], searches[part], guesses=guesses[part]) for part in parts]
        key, label = f"{self._problem.key()}-restarted", f"Improving {self._label}"
        results = self._workers.solve(self._problem, chunks, key, label)
        results = [result.within(Attempt.NEIGHBOURS) for result in results]
        self.counts.add(result.seconds for result in results)
        return self._merged(outcomes, [i for i, _ in runs], results)

    def _merged(self, outcomes: list[Outcome], rows: list[int], results: list[Outcome]) -> set[int]:
        improved = set()
        for i, result in zip(rows, results, strict=True):
            if result.status == "lost":
                log.warning("A second solve of a scenario was lost, as %s.", result.reason)
            for new in result.optima:
                if optima := self._placed(new, outcomes[i].optima):
                    outcomes[i] = replace(
                        result if optima[0] is new else outcomes[i], optima=optima
                    )
                    improved.add(i)
        return improved

    def _to_beat(self, outcome: Outcome) -> float:
        kept = outcome.optima[self._wanted - 1 :]
        return kept[0].cost if kept else np.inf

    def _placed(self, new: Optimum, known: tuple[Optimum, ...]) -> tuple[Optimum, ...]:
        """Return the best two with a new optimum among the wanted ones, or none if it is not."""
        for place in range(self._wanted):
            if place == len(known) or new.improves(known[place], _BETTER):
                others = [optimum for optimum in known[place:] if self._differ(new, optimum)]
                return (*known[:place], new, *others)[:2]
            if not self._differ(new, known[place]):
                break
        return ()

    def _differ(self, one: Optimum, other: Optimum) -> bool:
        a, b = one.inputs[: len(other.inputs)], other.inputs[: len(one.inputs)]
        # One row of inputs has no range of its own, so it takes that of the surveyed optima.
        surveyed = [
            o.inputs for _, outcome in self._examples for o in outcome.optima if len(a) == 1
        ]
        inputs, (lower, upper) = np.vstack([a, b, *surveyed]), limits(self._case.inputs)
        rounding = 1e-6 * np.minimum(np.abs(inputs).max(axis=0), upper - lower)
        return bool((np.abs(a - b) > _DISTINCT * np.ptp(inputs, axis=0) + rounding).any())

    def _rescued(self, scenarios: Array, outcomes: list[Outcome]) -> list[Outcome]:
        """Give the other solver a try at what failed. A relabelled state is not worth that."""
        rows = [i for i, outcome in enumerate(outcomes) if outcome.status == "failed"]
        if rows and self._other and not self._other.recover:
            # The survey may have rejected the quick solvers for their poor guesses, so they start
            # only from a known optimum.
            search = ONE_START if self._other.sequential else Search(0)
            again = self._solved(scenarios[rows], search, self._examples, problem=self._other)
            self._merged(outcomes, rows, again)
        return outcomes

    def _solved(
        self,
        scenarios: Array,
        search: Search,
        examples: Examples = (),
        problem: Problem | None = None,
    ) -> list[Outcome]:
        parts = [scenarios[start : start + CHUNK] for start in range(0, len(scenarios), CHUNK)]
        chunks = [Chunk(part, (search,) * len(part), examples) for part in parts]
        problem = problem or self._problem
        key = f"{problem.key()}-{search.starts}" + "-rescued" * (problem is self._other)
        outcomes = self._workers.solve(problem, chunks, key, f"Solving {self._label}")
        if problem is self._other or search == _WIDE:
            attempt = Attempt.OTHER_SOLVER if problem is self._other else Attempt.MULTI_START
            outcomes = [outcome.within(attempt) for outcome in outcomes]
        self.counts.add(outcome.seconds for outcome in outcomes)
        return outcomes

    def _has_several(self, outcome: Outcome) -> bool:
        optima = outcome.optima
        return len(optima) > 1 and optima[0].improves(optima[-1], DIFFERENT)

    def _share(self, scenarios: Array, outcomes: list[Outcome]) -> int:
        """Pass optima between neighbours until none improves. Return how many scenarios did."""
        courses = [course(outcome.optima[0]) for outcome in outcomes if outcome.optima]
        if not courses or len(scenarios) < 2:
            return 0
        scales = np.vstack([c[: (len(c) + 3) // 4] for c in courses]).std(axis=0)
        scales = np.where(scales > 0, scales, np.inf)
        neighbours = nearest_pairs(self._case, scenarios, _NEIGHBOURS)
        improved: set[int] = set()
        fresh = set(range(len(scenarios)))
        while fresh:
            runs = []
            for i, others in enumerate(neighbours):
                offers = [outcomes[j].optima[: self._wanted] for j in others if j in fresh]
                runs += [(i, r) for r in self._promising(outcomes[i], [*chain(*offers)], scales)]
            improved.update(fresh := self.restart(scenarios, outcomes, runs))
        return len(improved)

    def _promising(self, own: Outcome, offers: list[Optimum], scales: Array) -> list[Optimum]:
        """Pick the cheapest offers that are far cheaper, or go another way than any yet tried."""
        tried, best = list(own.optima), self._to_beat(own)
        margin = _PROMISING * own.optima[self._wanted - 1].cost_scale if best < np.inf else 0
        for offer in sorted(offers, key=lambda optimum: optimum.cost):
            rivals = tried[len(own.optima) :] if offer.cost < best - margin < np.inf else tried
            if offer.cost <= best + margin and all(
                diverge(self._case, offer, rival, scales) for rival in rivals
            ):
                tried.append(offer)
        return tried[len(own.optima) :][:_OFFERS]
