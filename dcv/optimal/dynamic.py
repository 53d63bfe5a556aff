"""The optimal trajectories of a scenario, from as many guesses as it takes or as are asked for."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome, of_kind
from dcv.optimal.paths import Path, following, resting, stages
from dcv.optimal.problem import ONE_START, Problem, Search
from dcv.optimal.refinement import Descent, Refinement
from dcv.optimal.rollouts import Rollouts
from dcv.optimal.scaling import probe
from dcv.optimal.shooting import NO_EXCESS
from dcv.process.dynamic import DynamicCase
from dcv.process.plant import Plant

_DISTINCT = 0.1  # optima are distinct if an input differs by this share of half its range
_WIDE, _NARROW = 24, 3  # states in a beam, where a simulation is cheap and where it is not
_HEAT = 8  # sweeps, after which the guesses of a search are compared
_HOPELESS = 0.15  # a guess that then costs this share more than a known optimum is given up
_FALLBACKS = 2  # beams, where no other guess leads to an optimum


class DynamicSolver:
    """Solves the scenarios of a dynamic case."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, DynamicCase)
        self._problem, self._case = problem, problem.case
        self._plant = Plant(self._case, min(problem.tolerance / 300, 1e-7))
        rough = Plant(self._case, 1e-4, parts=1)
        self._scaling = scaling = probe(self._plant)
        self._refinement = Refinement(problem, self._plant, scaling)
        self._rollouts = Rollouts(rough, scaling, _WIDE if self._refinement.cheap else _NARROW)

    def solve(
        self, scenario: Array, neighbour: Optimum | None, search: Search = ONE_START
    ) -> Outcome:
        """Return the distinct optima that the starts lead to, or else the first that any does."""
        if reason := self._starts_outside(scenario):
            return Outcome("infeasible", reason)
        if search.starts and self._case.starts > 1:
            search = Search(max(search.starts, self._case.starts), thorough=True)
        elif search.thorough and not self._refinement.cheap:  # one beam must do to look around
            search = Search(min(search.starts, 2), thorough=True)
        refinement, guesses = self._refinement, self._guesses(scenario, neighbour, search.starts)
        heats = [
            refinement.descend(scenario, guess, _HEAT if search.starts != 1 else _HEAT // 2 + 1)
            for guess in islice(guesses, max(search.starts, 1))
        ]
        clear = any(np.isfinite(h.cost) and not refinement.breaks(scenario, h.path) for h in heats)
        if not clear and (reason := self._doomed(scenario, search, closely=False)):
            return Outcome("infeasible", reason)

        optima, rejections, stuck = list[Optimum](), list[Outcome](), list[Path]()
        known = partial(self._among, optima)
        for number, descent in enumerate(self._descents(scenario, heats, guesses, search, optima)):
            outcome = refinement.unconstrained(scenario, descent, known)
            if isinstance(outcome, Path):
                if not (stuck or optima) and (
                    reason := self._doomed(scenario, search, closely=True)
                ):
                    return Outcome("infeasible", reason)
                stuck.append(outcome)
                outcome = refinement.solve(scenario, outcome, known, sure=False)
            optima += outcome.optima
            rejections.append(outcome)
            # Later guesses are fallbacks. One that is no neighbour's must confirm "infeasible".
            settled = optima or (outcome.status == "infeasible" and (number or not neighbour))
            if number + 1 >= search.starts and (settled or not search.starts):
                break
        for guess in stuck[: 2 * bool(search.starts)]:  # IPOPT is slow, and so the last resort
            if all(outcome.status == "failed" for outcome in rejections):
                rejections.insert(0, refinement.solve(scenario, guess, known, sure=True))
                optima += rejections[0].optima
        if not rejections:
            return Outcome("failed", "the run leads to no better optimum")
        if not optima:
            return min(rejections, key=lambda outcome: outcome.status != "infeasible")
        return Outcome("optimal", optima=tuple(sorted(optima, key=self._problem.rank)))

    def _descents(
        self,
        scenario: Array,
        heats: list[Descent],
        fallbacks: Iterator[Path],
        search: Search,
        optima: list[Optimum],
    ) -> Iterator[Descent]:
        """Finish the heats, the most promising first, and then fallbacks until one is optimal."""
        for descent in sorted(heats, key=lambda heat: heat.cost):
            best = min([search.to_beat, *(optimum.cost for optimum in optima)])
            if not descent.found and np.isfinite(descent.cost):
                if not search.thorough and descent.cost > best + _HOPELESS * abs(best):
                    continue
                descent = self._refinement.descend(scenario, descent)
                if not descent.found and descent.cost > best:  # it crawls along a poor valley
                    continue
            yield descent
        while search.starts and not optima and (guess := next(fallbacks, None)):
            yield self._refinement.descend(scenario, guess)

    def _guesses(self, scenario: Array, neighbour: Optimum | None, starts: int) -> Iterator[Path]:
        """Yield the neighbour's run, rest and the beams. Among few starts, rest is a fallback."""
        case, near = self._case, isinstance(neighbour, DynamicOptimum)
        if isinstance(neighbour, DynamicOptimum):
            yield following(case, scenario, neighbour)
        rest = resting(case, self._scaling, scenario, stages(case, scenario))
        if rest_first := not near or starts not in (2, 3):
            yield rest
        beams = starts - near - rest_first
        yield from self._rollouts.starts(scenario, beams if beams > 0 else _FALLBACKS)
        if not rest_first:
            yield rest

    def _doomed(self, scenario: Array, search: Search, closely: bool) -> str:
        reason = self._refinement.doomed(scenario, closely) if search.starts else ""
        # A whole run can pass where a short solve from rest is stuck.
        return "" if reason and search.starts > 1 and self._rollouts.passes(scenario) else reason

    def _starts_outside(self, scenario: Array) -> str:
        case, (_, z, u, _, _) = self._case, self._case.nominal_point
        if self._problem.recover or not case.constraints:
            return ""
        d, t = case.schedule(scenario, 1)
        start = case.unpack(scenario)[0], z, u, d[0], case.time_within(t, 0)
        excess = (
            self._plant.excess(self._plant.constrained(*start)) / self._scaling.constrained.span
        )
        for j in np.flatnonzero(excess > NO_EXCESS):
            if j not in self._plant.feedthrough and not case.constraints[j].terminal:
                return f"starts outside the bounds of {case.constraints[j].title}"
        return ""

    def _among(self, optima: Sequence[Optimum], path: Path) -> bool:
        runs = of_kind(optima, DynamicOptimum)
        gaps = (path.inputs[: len(run.inputs)] - run.inputs[: len(path.inputs)] for run in runs)
        return any((np.abs(gap) < _DISTINCT * self._scaling.inputs.span).all() for gap in gaps)
