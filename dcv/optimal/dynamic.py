"""The optimal trajectories of a scenario, from as many guesses as it takes or as are asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from dcv.arrays import Array
from dcv.optimal.cross_entropy import CrossEntropy, scaling_for
from dcv.optimal.dead_zones import DeadZones
from dcv.optimal.feasibility import Feasibility
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome, of_kind
from dcv.optimal.paths import Path, following, stages
from dcv.optimal.problem import DIFFERENT, ONE_START, Problem, Search
from dcv.optimal.refinement import Descent, Refinement
from dcv.optimal.rollouts import Rollouts
from dcv.optimal.shooting import Shooting
from dcv.optimal.verification import Verifier
from dcv.plant.dynamic import ROUGH, Plant
from dcv.process.dynamic import DynamicCase

_DISTINCT = 0.1  # optima are distinct if an input differs by this share of half its range
_WIDE, _NARROW = 48, 4  # states in a beam, where a simulation is cheap and where it is not
_TRIAL = 7  # iterations, after which the guesses of a search are compared
_HOPELESS = 0.2  # a guess that then costs this share more than a known optimum is given up
_REMOTE = 0.15  # a scenario so far from every known optimum is likely to have none
_FALLBACKS = 2  # beams, where no other guess leads to an optimum


@dataclass
class _Findings:
    """What the guesses of one scenario have led to so far."""

    input_span: Array
    optima: list[DynamicOptimum] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)

    def add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.optima += of_kind(outcome.optima, DynamicOptimum)

    def known(self, path: Path, cost: float) -> bool:
        rivals = (o.inputs for o in self.optima if cost > o.cost - 1e-3 * abs(o.cost))
        gaps = (path.inputs[: len(inputs)] - inputs[: len(path.inputs)] for inputs in rivals)
        return any((np.abs(gap) < _DISTINCT * self.input_span).all() for gap in gaps)


class DynamicSolver:
    """Solves the scenarios of a dynamic case."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, DynamicCase)
        self._problem, self._case = problem, problem.case
        plant = Plant(self._case, min(problem.tolerance / 300, 1e-7))
        self._sequential = problem.sequential
        self._scaling = scaling = scaling_for(plant, problem.solver)
        self._shooting = shooting = Shooting(problem, plant, scaling)
        self._verifier = verifier = Verifier(problem, plant, scaling, shooting.checks)
        self._refinement = Refinement(problem, scaling, shooting, verifier)
        self._feasibility = Feasibility(plant, shooting, verifier, problem.recover)
        self._dead_zones = DeadZones(self._case, scaling)
        self._rollouts = (
            CrossEntropy(self._case, scaling)
            if self._sequential
            else Rollouts(Plant(self._case, ROUGH), scaling, _WIDE if shooting.cheap else _NARROW)
        )

    def compile(self) -> None:
        self._shooting.compile()

    def solve(
        self, scenario: Array, neighbour: Optimum | None, search: Search = ONE_START
    ) -> Outcome:
        """Return the distinct optima that the starts lead to, or else the first that any does."""
        if search.starts and self._case.starts > 1:
            search = replace(search, starts=max(search.starts, self._case.starts), thorough=True)
        elif self._sequential or (search.thorough and not self._shooting.cheap):
            search = replace(search, starts=min(search.starts, 2))  # one must do to look around
        guesses = self._guesses(scenario, neighbour, search.starts)
        trials = self._verifier.starts_outside(scenario) or self._trials(scenario, guesses, search)
        if isinstance(trials, str):
            return Outcome("infeasible", trials)

        found, stuck = _Findings(self._scaling.inputs.span), list[Path]()
        for descent in self._descents(scenario, trials, guesses, search, found):
            outcome = self._refinement.unconstrained(scenario, descent, found.known)
            if isinstance(outcome, Path):
                untested = not (stuck or found.optima)
                if untested and (
                    reason := self._doomed(self._feasibility.closely, scenario, search)
                ):
                    return Outcome("infeasible", reason)
                stuck.append(outcome)
                outcome = self._refinement.solve(scenario, outcome, found.known, sure=False)
            found.add(outcome)
            # A neighbour's run may be the wrong way out, so a second guess confirms "infeasible".
            enough = max(len(trials), 2 if neighbour else 1)
            if outcome.status == "infeasible" and len(found.outcomes) >= enough:
                break
        # IPOPT is the last resort. On a stiff or large model it can take minutes, which one
        # relabelled state that is outside a constraint is not worth.
        outside = self._problem.recover and self._verifier.broken_at_start(scenario)
        sure = search.sure and search.starts and not self._sequential
        for guess in stuck[: 2 * bool(sure and (self._shooting.cheap or not outside))]:
            if all(outcome.status == "failed" for outcome in found.outcomes):
                found.add(self._refinement.solve(scenario, guess, found.known, sure=True))
        if search.challenged and not self._sequential and self._outdone(scenario, found, search):
            return Outcome("failed", "a simulated run does better than any optimum that was found")
        if found.optima:
            return Outcome("optimal", optima=self._ranked(scenario, found))
        rejections = [
            *found.outcomes[::-1],
            Outcome("failed", "the run leads to no better optimum"),
        ]
        return min(rejections, key=lambda outcome: outcome.status != "infeasible")

    def _guesses(self, scenario: Array, neighbour: Optimum | None, starts: int) -> Iterator[Path]:
        """Yield the neighbour's run, the nominal path and beams. With few starts, beams lead."""
        near = isinstance(neighbour, DynamicOptimum)
        if isinstance(neighbour, DynamicOptimum):
            yield following(self._case, scenario, neighbour)
        nominal = self._shooting.nominal_path(scenario, stages(self._case, scenario))
        if nominal_first := not self._sequential and (not near or starts not in (2, 3)):
            yield nominal
        beams = starts - near - nominal_first
        yield from self._rollouts.starts(scenario, beams if beams > 0 else _FALLBACKS)
        if not nominal_first:
            yield nominal

    def _trials(
        self, scenario: Array, guesses: Iterator[Path], search: Search
    ) -> list[Descent] | str:
        """Take a few steps of DDP from each start, or say why none can be feasible."""
        first, test = next(guesses), self._feasibility.at_samples
        gap = (first.states[0] - self._case.initial(scenario)) / self._scaling.states.span
        remote = np.abs(gap).max() > _REMOTE
        if remote and (reason := self._doomed(test, scenario, search)):
            return reason
        trials = [self._refinement.descend(scenario, first, _TRIAL)]
        if not (trials[0].clear or remote) and (reason := self._doomed(test, scenario, search)):
            return reason
        choosy = trials[0].clear and self._case.starts == 1
        for guess in islice(guesses, max(search.starts - 1, 0)):
            if not (choosy and self._verifier.breaks(scenario, guess, by=1)):
                trials.append(self._refinement.descend(scenario, guess, _TRIAL))
        return [*trials, *filter(None, (self._refinement.retried(scenario, t) for t in trials))]

    def _descents(
        self,
        scenario: Array,
        trials: list[Descent],
        fallbacks: Iterator[Path],
        search: Search,
        found: _Findings,
    ) -> Iterator[Descent]:
        """Finish the trials, the most promising first, and then fallbacks until one is optimal."""
        for descent in sorted(trials, key=lambda trial: trial.cost):
            best = min([search.to_beat, *(optimum.cost for optimum in found.optima)])
            unfinished = not descent.found and np.isfinite(descent.cost)
            if unfinished and not search.thorough and descent.cost > best + _HOPELESS * abs(best):
                continue
            if unfinished and not descent.retry:
                descent = self._refinement.descend(scenario, descent)
                if not descent.found and descent.cost > best:  # it crawls along a poor valley
                    continue
            yield descent
        while search.starts and not found.optima and (guess := next(fallbacks, None)):
            yield self._refinement.descend(scenario, guess)

    def _doomed(self, test: Callable[[Array], str], scenario: Array, search: Search) -> str:
        """Apply a test of feasibility, which is local. A search lets a beam prove it wrong."""
        reason = test(scenario) if search.starts else ""
        beams = self._rollouts.starts(scenario, _FALLBACKS) if reason and search.starts > 1 else []
        return "" if any(self._feasibility.refuted_by(scenario, run) for run in beams) else reason

    def _outdone(self, scenario: Array, found: _Findings, search: Search) -> bool:
        """Whether a cross-entropy run beats the optima, even with the one that it leads to added.

        Beams favour the ends of each input's range, so they can all miss a narrow way between.
        """
        (run,) = CrossEntropy(self._case, self._scaling).starts(scenario, 1)
        real = self._verifier.simulated(scenario, run)
        if not np.isfinite(real.error + real.costs.sum()):
            return False
        cost = real.costs.sum() if (real.excess <= 0).all() else np.inf

        def beats() -> bool:
            margin = DIFFERENT * np.abs(real.costs).sum()
            return bool(cost + margin < min((o.cost for o in found.optima), default=np.inf))

        outcome = self._refinement.solve(scenario, run, found.known, search.sure and beats())
        for new in outcome.optima:
            if all(self._problem.improves(new, known, DIFFERENT) for known in found.optima):
                found.add(outcome)
        return beats()

    def _ranked(self, scenario: Array, found: _Findings) -> tuple[Optimum, ...]:
        """Sort the optima. An input in a dead zone is stationary, but may do better outside it."""
        best, *others = sorted(found.optima, key=self._problem.rank)
        if guess := self._dead_zones.left(scenario, best):
            for optimum in self._refinement.solve(scenario, guess, found.known, sure=False).optima:
                if self._problem.improves(optimum, best, 1e-6):
                    return optimum, *others
        return best, *others
