"""From one guess to a verified optimum: solve, simulate again, and correct or refine the scheme."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcv.arrays import Array
from dcv.optimal.interior_point import FEW_STATES
from dcv.optimal.outcome import DynamicOptimum, Outcome
from dcv.optimal.paths import Path, resting, stages
from dcv.optimal.problem import Problem
from dcv.optimal.program import FINAL_BARRIER, ROUGH_BARRIER, NotConverged
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import COLLOCATION, Scheme, ladder
from dcv.optimal.shooting import NO_EXCESS, Shooting, Solution, Task
from dcv.process.plant import POINTS, Plant, Segments

_CORRECTIONS = 6
_CORRECTABLE = 3e-2  # a scaled error so small that adding it back is as good as a finer scheme
_COST_ERROR = 3e-3  # likewise for the cost, whose error is not added back
_OVERSHOOT = 1e-4  # a scaled violation between samples that counts as none
_DOOMED = 3e-3  # a scaled violation that no error of a scheme explains

_SWEEPS = 40

Known = Callable[[Path], bool]


@dataclass(frozen=True)
class Descent:
    """How far some sweeps have come from a guess. The cost is infinite if there were none."""

    guess: Path
    path: Path
    scheme: Scheme
    cost: float = np.inf
    found: bool = False  # whether the path is a local minimum, if constraints are left out


class Refinement:
    """Trusts no solver: an optimum is a path that the plant follows, and costs what it does."""

    def __init__(self, problem: Problem, plant: Plant, scaling: Scaling) -> None:
        self._problem, self._case, self._plant, self._scaling = problem, plant.case, plant, scaling
        case, self._shooting = plant.case, Shooting(problem, plant, scaling)
        few = len(case.states) < FEW_STATES  # an explicit scheme makes a sparse model dense
        self._schemes = ladder(case, scaling, problem.tolerance) if few or case.discrete else []
        if not self._schemes or self._schemes[0].implicit:
            self._schemes = list(COLLOCATION)
        checks = self._checks = self._shooting.checks
        self._strict = checks.terminal | (not problem.recover)
        between = (checks.point % POINTS != 0) & (not case.discrete)
        self._allowed = np.where(between, _OVERSHOOT, NO_EXCESS)
        # Least time is flat in most directions, where the last digits come slowly and move nothing.
        self._barrier = FINAL_BARRIER * (30 if case.horizon == "free" else 1)
        self.cheap = few and not self._schemes[0].implicit
        self._sweeps = self.cheap and problem.solver != "ipopt" and not checks.terminal.any()

    def descend(self, scenario: Array, start: Path | Descent, sweeps: int = _SWEEPS) -> Descent:
        """Lower the cost of a guess by differential dynamic programming, where that applies."""
        descent = start if isinstance(start, Descent) else Descent(start, start, self._schemes[0])
        for scheme in self._explicit_from(descent.scheme):
            swept = self._shooting.unconstrained(Task(scenario, scheme), descent.path, sweeps)
            if np.isfinite(swept[1]):  # or else the scheme is too coarse to be stable there
                return Descent(descent.guess, swept[0], scheme, *swept[1:])
        return replace(descent, cost=np.inf, found=False)

    def unconstrained(self, scenario: Array, descent: Descent, known: Known) -> Outcome | Path:
        """Verify that a descent has an optimum that meets no constraint, or else return a guess."""
        path, cost, found = descent.path, descent.cost, descent.found
        for scheme in self._explicit_from(descent.scheme):
            task = Task(scenario, scheme)
            for corrections in range(3):
                if corrections or scheme != descent.scheme:
                    path, cost, found = self._shooting.unconstrained(task, path, _SWEEPS)
                if not np.isfinite(cost) or self.breaks(scenario, path):
                    return descent.guess
                if known(path):
                    return Outcome("optimal")
                segments, errors, excess = self._resimulated(scenario, path)
                costs, error = self._costs(scenario, path, segments), np.abs(errors).max()
                if not (error < _DOOMED and self._priced(task, cost, costs)):
                    break
                if not (found and (excess <= 0).all()):
                    return path
                if error < self._problem.tolerance:
                    return self._outcome(scenario, path, segments, costs)
                task = _corrected(task, errors, 0 * excess)
        return descent.guess

    def breaks(self, scenario: Array, path: Path, by: float = 0.0) -> str:
        """Name the path constraints that a path breaks at its samples, by a scaled amount."""
        if self._checks.terminal.all():
            return ""
        d, t = self._case.schedule(scenario, len(path.inputs))
        direct = self._case.discrete and self._plant.feedthrough
        x, t = (path.states[:-1], t) if direct else (path.states[1:], t + self._case.sample_time)
        values = self._plant.constrained(x, path.algebraics, path.inputs, d, t[:, None])
        excess = self._plant.excess(values).max(axis=0) / self._scaling.constrained.span
        pairs = zip(self._case.constraints, excess, strict=True)
        return " and ".join(c.title for c, over in pairs if over > by and not c.terminal)

    def doomed(self, scenario: Array, closely: bool) -> str:
        """Name a constraint that breaks early whatever is done, from short and cheap solves.

        Sweeps see only the samples. Looking `closely`, between them too, takes a little longer.
        """
        case, ahead = self._case, stages(self._case, scenario)
        if self._problem.recover or self._checks.terminal.all() or case.horizon == "free":
            return ""
        # A runaway shows at once, but only to a fine scheme. A drift takes longer.
        for count, scheme in ((2, self._schemes[:2][-1]), (ahead // 8, self._schemes[0])):
            if 2 <= count < ahead:
                task = Task(scenario, scheme, weight=0, barrier=1e-3)
                guess = resting(case, self._scaling, scenario, count)
                if reason := (self._least_excess if closely else self._least_squares)(task, guess):
                    return reason
        return ""

    def _least_excess(self, task: Task, guess: Path) -> str:
        with contextlib.suppress(NotConverged):
            solution = self._shooting.solve(task, guess, sure=False)
            if self._violated(solution.excess):
                _, errors, excess = self._resimulated(task.scenario, solution.path)
                doubt = np.clip(10 * np.abs(errors).max(), _OVERSHOOT, _DOOMED)
                return self._violated(np.fmin(excess, solution.excess) - np.fmin(doubt, _DOOMED))
        return ""

    def _least_squares(self, task: Task, guess: Path) -> str:
        if (
            task.scheme.implicit
            or not self._sweeps
            or self._plant.feedthrough
            or self._case.reads_time
        ):
            return ""
        path, _, found = self._shooting.unconstrained(task, guess, _SWEEPS // 3)
        broken = found and self.breaks(task.scenario, path, _DOOMED)
        return f"cannot keep {broken} within bounds" if broken else ""

    def solve(self, scenario: Array, guess: Path, known: Known, sure: bool) -> Outcome:
        """Solve with finer schemes until the plant agrees. A known optimum is not given again."""
        complaints = []
        guess = replace(guess, iterate=None)
        for scheme in self._fit_for(scenario, guess):
            try:
                guess, outcome = self._settled(Task(scenario, scheme), guess, known, sure)
            except NotConverged as error:  # a coarse scheme can be the cause, so try one more
                complaints.append(str(error))
                if len(complaints) > sure:
                    break
                continue
            if outcome:
                return outcome
        mismatch = "re-simulation disagrees with the finest discretisation"
        return Outcome("failed", complaints[-1] if complaints else mismatch)

    def _settled(
        self, task: Task, path: Path, known: Known, sure: bool
    ) -> tuple[Path, Outcome | None]:
        """Solve, adding small errors of the scheme back. There is no outcome if they are large."""
        # Collocation is sure to need a correction, which is cheaper before the barrier is gone.
        task = replace(task, barrier=ROUGH_BARRIER if task.scheme.implicit else self._barrier)
        for _ in range(_CORRECTIONS):
            task, solution = self._feasible(task, path, sure)
            path = solution.path
            if known(path):
                return path, Outcome("optimal")
            segments, errors, excess = self._resimulated(task.scenario, path)
            offsets = excess - solution.excess
            near = np.maximum(excess, solution.excess) > -_OVERSHOOT
            error = np.abs(errors).max(), np.abs(offsets[near]).max(initial=0)
            if reason := self._violated(solution.excess - min(10 * max(error), 0.1)):
                return path, Outcome("infeasible", reason)
            costs = self._costs(task.scenario, path, segments)
            if not (max(error) < _CORRECTABLE and self._priced(task, solution.cost, costs)):
                break
            exact = error[0] < self._problem.tolerance
            exact &= (np.abs(offsets) < np.maximum(self._allowed, self._problem.tolerance))[
                near
            ].all()
            if exact and task.barrier == self._barrier:
                if reason := self._violated(solution.excess):
                    return path, Outcome("infeasible", reason)
                return path, self._outcome(task.scenario, path, segments, costs)
            task = replace(_corrected(task, errors, offsets), barrier=self._barrier)
        return path, None

    def _priced(self, task: Task, cost: float, costs: Array) -> bool:
        """Whether a scheme integrates the cost well enough, or is the finest."""
        size = max(np.abs(costs).sum(), 1e-3 * self._scaling.cost)
        wrong = abs(costs.sum() - cost) > _COST_ERROR * size
        return task.scheme == self._schemes[-1] or not wrong

    def _explicit_from(self, first: Scheme) -> list[Scheme]:
        """Return the schemes that sweeps can use, from this one on."""
        later = self._schemes[self._schemes.index(first) :]
        return [scheme for scheme in later if self._sweeps and not scheme.implicit]

    def _fit_for(self, scenario: Array, guess: Path) -> list[Scheme]:
        """Leave out the schemes that cannot even follow a guess."""
        if self._schemes[0].implicit:
            return self._schemes
        ends = self._resimulated(scenario, guess)[0].states[:, -1]
        for i, scheme in enumerate(self._schemes):
            if scheme.implicit or self._shooting.follows(scheme, scenario, guess, ends):
                return self._schemes[i:]
        return self._schemes

    def _feasible(self, task: Task, guess: Path, sure: bool) -> tuple[Task, Solution]:
        """Solve, and raise the penalty once before taking a violation as unavoidable."""
        solution = self._shooting.solve(task, guess, sure)
        if task.weight == 1 and self._violated(solution.excess):
            task, guess = replace(task, weight=1e-2), replace(solution.path, iterate=None)
            solution = self._shooting.solve(task, guess, sure)
        return task, solution

    def _violated(self, excess: Array) -> str:
        checks = self._checks.constraint[self._strict & (excess.max(axis=0) > self._allowed)]
        broken = [self._case.constraints[j].title for j in np.unique(checks)]
        return f"cannot keep {' and '.join(broken)} within bounds" if broken else ""

    def _resimulated(self, scenario: Array, path: Path) -> tuple[Segments, Array, Array]:
        """Integrate each interval from its own start, as an unstable plant demands.

        Also returns the scaled errors of the path's next states, and the excess of each check.
        """
        d, t = self._case.schedule(scenario, len(path.inputs))
        durations = path.lengths * self._case.sample_time
        segments = self._plant.advance(
            path.states[:-1], path.algebraics, path.inputs, d, t, durations
        )
        errors = (segments.states[:, -1] - path.states[1:]) / self._scaling.states.span
        excess = self._checks.excess(segments.constrained) + self._shooting.margins
        excess[:-1, self._checks.terminal] = -1
        return segments, errors, excess

    def _costs(self, scenario: Array, path: Path, segments: Segments) -> Array:
        d, t = self._case.schedule(scenario, len(path.inputs))
        end, costs = t[-1:] + path.lengths[-1] * self._case.sample_time, segments.cost[:, -1].copy()
        last = path.states[-1:], segments.algebraics[-1:, -1], path.inputs[-1:], d[-1:], end
        costs[-1] += self._plant.terminal_cost(*last)[0]
        return costs

    def _outcome(self, scenario: Array, path: Path, segments: Segments, costs: Array) -> Outcome:
        case, x, u, z = self._case, path.states, path.inputs, segments.algebraics[:, -1]
        d, t = case.schedule(scenario, len(u))
        before = np.vstack([case.nominal_point.u, u[:-1]])
        measurements = self._plant.measure(x[:-1], z, before, d, t)
        if not np.isfinite(costs.sum() + measurements.sum()):
            return Outcome("failed", "a cost or a measurement is NaN along the solution")
        to_come = np.cumsum(costs[::-1])[::-1]
        times = np.append(t, t[-1] + path.lengths[-1] * case.sample_time)
        optimum = DynamicOptimum(u, measurements, to_come, x, times, z, segments.constrained[:, -1])
        return Outcome("optimal", optima=(optimum,))


def _corrected(task: Task, errors: Array, offsets: Array) -> Task:
    corrections, before = task.padded(errors.shape, offsets.shape)
    return replace(task, corrections=corrections + errors, offsets=before + offsets)
