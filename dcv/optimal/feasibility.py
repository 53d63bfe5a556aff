"""Tell an infeasible scenario from short solves, which cost far less than a whole one."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcv.arrays import Array, Mask
from dcv.optimal.attempts import Attempt, trying
from dcv.optimal.outcome import Outcome
from dcv.optimal.paths import Path, stages
from dcv.optimal.problem import Problem
from dcv.optimal.program import NotConverged
from dcv.optimal.shooting import Shooting, Task
from dcv.optimal.verification import OVERSHOOT, Verifier
from dcv.plant.dynamic import Plant

_CERTAIN = 3e-3  # a scaled violation that no error of a scheme explains
_LOOK_AHEAD = 8  # the longer test takes one part in so many of the horizon
_ITERATIONS = 13  # of DDP, after which a test gives no verdict


class Feasibility:
    """Each test gives a verdict if a path constraint breaks early, whatever is done."""

    def __init__(
        self, problem: Problem, plant: Plant, shooting: Shooting, verifier: Verifier
    ) -> None:
        self._plan = problem.plan
        self._case, self._shooting, self._verifier = plant.case, shooting, verifier
        self._applies = not (
            problem.recover or shooting.checks.terminal.all() or plant.case.horizon == "free"
        )
        self._uses_ddp = shooting.uses_ddp and not (plant.feedthrough or plant.case.reads_time)

    def at_samples(self, scenario: Array) -> Outcome | None:
        """Minimise the squared violations at the samples, by DDP."""
        for task, guess in self._for_ddp(scenario):
            with trying(Attempt.SHORT_DDP):
                path, _, found = self._shooting.unconstrained(task, guess, _ITERATIONS)
            if found and (
                verdict := self._verdict(self._verifier.broken(scenario, path, _CERTAIN))
            ):
                return verdict
        return None

    def together(self, scenarios: Array) -> dict[int, Outcome]:
        """Do as `at_samples` for a batch of one length, and return the verdicts by number."""
        verdicts, rows = dict[int, Outcome](), list(range(len(scenarios)))
        for task, first in self._for_ddp(scenarios[0]):
            if not (rows := [i for i in rows if i not in verdicts]):
                break
            left, count = scenarios[rows], len(first.inputs)
            guess = Path.stacked([self._shooting.nominal_path(one, count) for one in left])
            with trying(Attempt.SHORT_DDP), np.errstate(all="ignore"):
                paths, costs = self._shooting.together(replace(task, scenario=left), guess)
                broken = self._verifier.broken(left, paths, _CERTAIN) & np.isfinite(costs)[:, None]
            found = zip(rows, map(self._verdict, broken), strict=True)
            verdicts |= {i: verdict for i, verdict in found if verdict}
        return verdicts

    def closely(self, scenario: Array) -> Outcome | None:
        """Minimise the violations between the samples too, which takes a little longer."""
        for task, guess in (
            self._short_tasks(scenario) if Attempt.SHORT_INTERIOR_POINT in self._plan else ()
        ):
            with contextlib.suppress(NotConverged), trying(Attempt.SHORT_INTERIOR_POINT):
                solution = self._shooting.solve(task, guess, sure=False)
                if self._verifier.violated(solution.excess):
                    real = self._verifier.simulated(scenario, solution.path)
                    doubt = np.fmin(max(10 * real.error, OVERSHOOT), _CERTAIN)
                    excess = np.fmin(real.excess, solution.excess) - doubt
                    if reason := self._verifier.violated(excess):
                        return Outcome(
                            "infeasible", reason, solved_by=(Attempt.SHORT_INTERIOR_POINT,)
                        )
        return None

    def refuted_by(self, scenario: Array, run: Path) -> bool:
        """Whether a run keeps the constraints for as far ahead as the tests look."""
        return self._verifier.keeps(scenario, run, max(len(run.inputs) // _LOOK_AHEAD, 2))

    def _verdict(self, broken: Mask) -> Outcome | None:
        reason = self._verifier.cannot_keep(np.flatnonzero(broken))
        return Outcome("infeasible", reason, solved_by=(Attempt.SHORT_DDP,)) if reason else None

    def _for_ddp(self, scenario: Array) -> Iterator[tuple[Task, Path]]:
        if self._uses_ddp and Attempt.SHORT_DDP in self._plan:
            yield from (pair for pair in self._short_tasks(scenario) if not pair[0].scheme.implicit)

    def _short_tasks(self, scenario: Array) -> Iterator[tuple[Task, Path]]:
        """Yield two samples on a fine scheme, to show a runaway, then more, to show a drift."""
        schemes, ahead = self._shooting.schemes, stages(self._case, scenario)
        for count, scheme in ((2, schemes[:2][-1]), (ahead // _LOOK_AHEAD, schemes[0])):
            if self._applies and 2 <= count < ahead:
                task = Task(scenario, scheme, weight=0, barrier=1e-3)
                yield task, self._shooting.nominal_path(scenario, count)
