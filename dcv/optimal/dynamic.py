"""The optimal trajectories of a scenario, from as many guesses as it takes or as are asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from dcv.arrays import Array
from dcv.optimal.attempts import Attempt, trying
from dcv.optimal.cross_entropy import CrossEntropy, scaling_for
from dcv.optimal.dead_zones import DeadZones
from dcv.optimal.feasibility import Feasibility
from dcv.optimal.neighbours import NearestSolutions
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome, of_kind
from dcv.optimal.paths import Path, following, stages
from dcv.optimal.problem import DIFFERENT, ONE_START, Problem, Search
from dcv.optimal.refinement import Descent, Refinement
from dcv.optimal.rollouts import Rollouts
from dcv.optimal.shooting import Shooting, Task
from dcv.optimal.verification import Verifier
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase

_DISTINCT = 0.1  # optima are distinct if an input differs by this share of half its range
_WIDE, _NARROW = 48, 4  # states in a beam, where a simulation is cheap and where it is not
_TRIAL = 7  # iterations, after which the guesses of a search are compared
_HOPELESS = 0.2  # a guess that then costs this share of the cost's scale more is given up
_REMOTE = 0.15  # a scenario that starts so far (scaled) from its guess is tested for feasibility
_SPARE = 2  # beams that are tried where no other guess leads to an optimum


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
        rivals = (o.inputs for o in self.optima if cost > o.cost - 1e-3 * o.cost_scale)
        gaps = (path.inputs[: len(inputs)] - inputs[: len(path.inputs)] for inputs in rivals)
        return any((np.abs(gap) < _DISTINCT * self.input_span).all() for gap in gaps)


class DynamicSolver:
    """Solves the scenarios of a dynamic case."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, DynamicCase)
        self._problem, self._case, self._plan = problem, problem.case, problem.plan
        self._sequential = problem.sequential
        plant = Plant(self._case, min(problem.tolerance / 300, 1e-7))
        self._scaling = scaling = scaling_for(plant, problem.solver)
        self._shooting = shooting = Shooting(problem, plant, scaling)
        self._verifier = verifier = Verifier(problem, plant, scaling, shooting.checks)
        self._refinement = Refinement(problem, scaling, shooting, verifier)
        self._feasibility = Feasibility(problem, plant, shooting, verifier)
        self._dead_zones = DeadZones(self._case, scaling)
        self._rollouts = (
            CrossEntropy(self._case, scaling)
            if self._sequential
            else Rollouts(self._case, scaling, _WIDE if shooting.cheap else _NARROW)
        )

    def compile(self) -> None:
        self._shooting.compile()

    def solve_together(self, scenarios: Array, known: NearestSolutions) -> dict[int, Outcome]:
        """Return the outcomes of the easy scenarios, by number, as a search of one start would.

        Undamped DDP solves those from the nearest known run, and they meet no limit. Or else it
        shows that they cannot keep one.
        """
        case, shooting = self._case, self._shooting
        if not (shooting.uses_ddp and case.starts == 1 and case.horizon != "free" and known):
            return {}
        outside = self._verifier.lost_at_start(scenarios).any(axis=1)
        outcomes = {
            i: Outcome("infeasible", self._verifier.starts_outside(scenarios[i]))
            for i in np.flatnonzero(outside).tolist()
        }
        whole = np.array([stages(case, scenario) == case.steps for scenario in scenarios])
        if not (rows := np.flatnonzero(whole & ~outside)).size:
            return outcomes
        runs = of_kind(known.nearest_to_each(scenarios[rows]), DynamicOptimum)
        guess = Path.stacked(list(map(partial(following, case), scenarios[rows], runs)))
        task = Task(scenarios[rows], shooting.schemes[0])
        found = self._refinement.together(task, guess.by(Attempt.WARM_START), rows)
        span = self._scaling.inputs.span
        outcomes |= {
            i: self._ranked(
                scenarios[i], _Findings(span, of_kind(outcome.optima, DynamicOptimum), [outcome])
            )
            for i, outcome in found
            if outcome.optima
        }
        left = [i for i in rows.tolist() if i not in outcomes]
        verdicts = self._feasibility.together(scenarios[left]) if left else {}
        return outcomes | {left[i]: verdict for i, verdict in verdicts.items()}

    def solve(
        self, scenario: Array, neighbour: Optimum | None, search: Search = ONE_START
    ) -> Outcome:
        """Return the distinct optima that the starts lead to, or else the first that any does."""
        if search.starts and self._case.starts > 1:
            search = replace(search, starts=max(search.starts, self._case.starts), thorough=True)
        elif self._sequential or (search.thorough and not self._shooting.cheap):
            search = replace(search, starts=min(search.starts, 2))  # each start is slow here
        guesses = self._guesses(scenario, neighbour, search.starts)
        if reason := self._verifier.starts_outside(scenario):
            return Outcome("infeasible", reason)
        trials = self._trials(scenario, guesses, search)
        if isinstance(trials, Outcome):
            return trials

        found, stuck = _Findings(self._scaling.inputs.span), list[Path]()
        for descent in self._descents(scenario, trials, guesses, search, found):
            outcome = self._refinement.unconstrained(scenario, descent, found.known)
            if isinstance(outcome, Path):
                untested = not (stuck or found.optima)
                test = self._feasibility.closely
                if untested and (verdict := self._infeasible(test, scenario, search)):
                    return verdict
                stuck.append(outcome)
                outcome = self._refinement.solve(scenario, outcome, found.known, sure=False)
            found.add(outcome)
            # A verdict of infeasible from a neighbour's run may be local, so another must agree.
            enough = max(len(trials), 2 if neighbour else 1)
            if outcome.status == "infeasible" and len(found.outcomes) >= enough:
                break
        # IPOPT is the last resort. On a stiff or large model it can take minutes, which one
        # relabelled state that is outside a constraint is not worth.
        outside = self._problem.recover and self._verifier.broken_at_start(scenario).any()
        sure = search.sure and search.starts and Attempt.IPOPT in self._plan
        for guess in stuck[: 2 * bool(sure and (self._shooting.cheap or not outside))]:
            if all(outcome.status == "failed" for outcome in found.outcomes):
                found.add(self._refinement.solve(scenario, guess, found.known, sure=True))
        if search.challenged and not self._sequential and self._outdone(scenario, found, search):
            return Outcome("failed", "a simulated run does better than any optimum that was found")
        if found.optima:
            return self._ranked(scenario, found)
        rejections = [
            *found.outcomes[::-1],
            Outcome("failed", "the run leads to no better optimum"),
        ]
        return min(rejections, key=lambda outcome: outcome.status != "infeasible")

    def _guesses(self, scenario: Array, neighbour: Optimum | None, starts: int) -> Iterator[Path]:
        """Yield the neighbour's run, the nominal inputs and beams: `starts` of them, then spares.

        With a neighbour and only two or three starts, beams come before the nominal inputs.
        """
        near = isinstance(neighbour, DynamicOptimum)
        if isinstance(neighbour, DynamicOptimum):
            with trying(Attempt.WARM_START):
                guess = following(self._case, scenario, neighbour)
            yield guess.by(Attempt.WARM_START)
        if nominal_first := not self._sequential and (not near or starts not in (2, 3)):
            yield self._nominal(scenario)
        beams = starts - near - nominal_first
        yield from self._rollouts.starts(scenario, beams if beams > 0 else _SPARE)
        if not nominal_first:
            yield self._nominal(scenario)

    @trying(Attempt.NOMINAL)
    def _nominal(self, scenario: Array) -> Path:
        path = self._shooting.nominal_path(scenario, stages(self._case, scenario))
        return path.by(Attempt.NOMINAL)

    def _trials(
        self, scenario: Array, guesses: Iterator[Path], search: Search
    ) -> list[Descent] | Outcome:
        """Take a few steps of DDP from each start, or say why none can be feasible."""
        first, test = next(guesses), self._feasibility.at_samples
        gap = (first.states[0] - self._case.initial(scenario)) / self._scaling.states.span
        remote = np.abs(gap).max() > _REMOTE
        if remote and (verdict := self._infeasible(test, scenario, search)):
            return verdict
        trials = [self._refinement.descend(scenario, first, _TRIAL)]
        if not (trials[0].clear or remote) and (
            verdict := self._infeasible(test, scenario, search)
        ):
            return verdict
        # Once a guess keeps the constraints, those that break them grossly are not followed.
        choosy = trials[0].clear and self._case.starts == 1
        for guess in islice(guesses, max(search.starts - 1, 0)):
            if not (choosy and self._verifier.breaks(scenario, guess, by=1)):
                trials.append(self._refinement.descend(scenario, guess, _TRIAL))
        return [*trials, *filter(None, (self._refinement.retried(scenario, t) for t in trials))]

    def _descents(
        self,
        scenario: Array,
        trials: list[Descent],
        spares: Iterator[Path],
        search: Search,
        found: _Findings,
    ) -> Iterator[Descent]:
        """Finish the trials, the most promising first, and then spares until one is optimal."""
        for descent in sorted(trials, key=lambda trial: trial.cost):
            best = min([search.to_beat, *(optimum.cost for optimum in found.optima)])
            unfinished = not descent.found and np.isfinite(descent.cost)
            if unfinished and not search.thorough and descent.cost > best:
                scale = self._shooting.cost_scale(scenario, descent.path)
                if descent.cost > best + _HOPELESS * scale:
                    continue
            if unfinished and not descent.retry:
                descent = self._refinement.descend(scenario, descent)
                if not descent.found and descent.cost > best:  # too slow, and no better so far
                    continue
            yield descent
        spare = search.starts and Attempt.SPARE_GUESS in self._plan
        while spare and not found.optima and (guess := next(spares, None)):
            with trying(Attempt.SPARE_GUESS):
                yield self._refinement.descend(scenario, guess.by(Attempt.SPARE_GUESS))

    def _infeasible(
        self, test: Callable[[Array], Outcome | None], scenario: Array, search: Search
    ) -> Outcome | None:
        """Apply a test of feasibility. It is local, so with several starts a beam may refute it."""
        verdict = test(scenario) if search.starts else None
        beams = self._rollouts.starts(scenario, _SPARE) if verdict and search.starts > 1 else []
        return (
            None if any(self._feasibility.refuted_by(scenario, run) for run in beams) else verdict
        )

    def _outdone(self, scenario: Array, found: _Findings, search: Search) -> bool:
        """Whether a cross-entropy run beats the optima, even with the one that it leads to added.

        Beams favour the ends of each input's range, so they can all miss a narrow way between.
        """
        (run,) = CrossEntropy(self._case, self._scaling).starts(scenario, 1)
        real = self._verifier.simulated(scenario, run)
        if not np.isfinite(real.error + real.costs.sum()):
            return False
        cost = real.costs.sum() if (real.excess <= 0).all() else np.inf

        margin = DIFFERENT * self._shooting.cost_scale(scenario, run, real.costs.sum())

        def beats() -> bool:
            return bool(cost + margin < min((o.cost for o in found.optima), default=np.inf))

        outcome = self._refinement.solve(scenario, run, found.known, search.sure and beats())
        for new in outcome.optima:
            if all(new.improves(known, DIFFERENT) for known in found.optima):
                found.add(outcome)
        return beats()

    def _ranked(self, scenario: Array, found: _Findings) -> Outcome:
        """Sort the optima. An input in a dead zone is stationary, but may do better outside it."""
        first, *others = sorted(
            (o for o in found.outcomes if o.optima), key=lambda o: o.optima[0].rank
        )
        (best,) = of_kind(first.optima, DynamicOptimum)
        if Attempt.DEAD_ZONE in self._plan and (guess := self._dead_zones.left(scenario, best)):
            with trying(Attempt.DEAD_ZONE):
                moved = self._refinement.solve(
                    scenario, guess.by(Attempt.DEAD_ZONE), found.known, sure=False
                )
            if moved.optima and moved.optima[0].improves(best, 1e-6):
                first = moved
        return replace(first, optima=tuple(outcome.optima[0] for outcome in (first, *others)))
