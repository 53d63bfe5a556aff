"""From one guess to a verified optimum: solve, simulate again, and correct or refine the scheme."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.optimal.attempts import Attempt, trying
from dcv.optimal.outcome import Outcome
from dcv.optimal.paths import Path
from dcv.optimal.problem import Problem
from dcv.optimal.program import FINAL_BARRIER, ROUGH_BARRIER, NotConverged
from dcv.optimal.scaling import Scaling
from dcv.optimal.schemes import Scheme
from dcv.optimal.shooting import Shooting, Solution, Task
from dcv.optimal.verification import OVERSHOOT, Simulation, Verifier

_ITERATIONS = 40  # of DDP
_CORRECTIONS, _BY_DDP = 6, 3  # solves with one scheme, each with the last one's errors added back
# Scaled errors so small that adding them back is as good as a finer scheme.
_CORRECTABLE, _CORRECTABLE_BY_DDP = 3e-2, 3e-3
_COST_ERROR = 3e-3  # the share of the cost's scale by which a scheme may misjudge it
# The solvers' tolerances suit a cost of the case's scale. If an optimum has less than this share
# of that at stake, it is solved again with each of these weights on the cost in turn.
_TOO_SMALL, _WEIGHTS = 1e-3, [100.0**power for power in range(1, 9)]
_SAME = 1e-5  # of the cost's scale: a change that is not worth another solve
_ROUNDING = 1e-4  # of the cost's scale: the most that the rounding of kinks may add
_SHARPEST = 1e6  # kinks any sharper would be lost in floating-point error
_ASTRAY = 0.5  # DDP has left a guess if a scaled state ends up this much further off than it began

Known = Callable[[Path, float], bool]  # whether a path of this cost is an optimum found before


@dataclass(frozen=True)
class Descent:
    """How far DDP has come from a guess. The cost is infinite if it does not apply."""

    guess: Path
    path: Path
    scheme: Scheme
    cost: float = np.inf
    found: bool = False  # whether the path is a local minimum, if constraints are left out
    clear: bool = False  # whether the path keeps the constraints at its samples
    retry: bool = False  # whether `path` is the guess itself, because DDP ended far from it


class Refinement:
    """An outcome that is "optimal" with no optima means that the guess led to a known one."""

    def __init__(
        self, problem: Problem, scaling: Scaling, shooting: Shooting, verifier: Verifier
    ) -> None:
        self._tolerance, self._scaling, self._plan = problem.tolerance, scaling, problem.plan
        self._shooting, self._verifier, self._schemes = shooting, verifier, shooting.schemes
        # A free end time makes the cost flat in most directions, so its last digits take many
        # iterations. The barrier stops earlier there, and earlier still for relabelled states,
        # of which there are thousands.
        looser = (100 if problem.recover else 10) if problem.case.horizon == "free" else 1
        # The sequential solver's finite differences are too rough for a smaller barrier.
        self._barrier = (100 if problem.sequential else looser) * FINAL_BARRIER

    def descend(
        self, scenario: Array, start: Path | Descent, iterations: int = _ITERATIONS
    ) -> Descent:
        """Lower the cost of a guess by differential dynamic programming, where that applies."""
        before = start if isinstance(start, Descent) else Descent(start, start, self._schemes[0])
        for scheme in self._explicit_from(before.scheme):
            descent = self._descended(Task(scenario, scheme), before, iterations)
            if np.isfinite(descent.cost):  # a scheme that is too coarse blows up
                return descent
        return Descent(before.guess, before.guess, before.scheme)

    def retried(self, scenario: Array, descent: Descent) -> Descent | None:
        """Return a descent's guess for the interior-point method, if DDP has left it for worse.

        DDP simulates. On an unstable plant with a saturated input, one small error then ends in a
        fall, where a method that takes the states as unknowns keeps to the guess.
        """
        guess, scheme = descent.guess, descent.scheme
        if not (Attempt.KEPT_GUESS in self._plan and self._astray(guess, descent.path)):
            return None
        with trying(Attempt.KEPT_GUESS):
            cost = self._shooting.cost_with_gaps(Task(scenario, scheme), guess)
        guess = guess.by(Attempt.KEPT_GUESS)
        return Descent(guess, guess, scheme, cost, retry=True) if cost < descent.cost else None

    def unconstrained(self, scenario: Array, descent: Descent, known: Known) -> Outcome | Path:
        """Verify that a descent has an optimum that meets no constraint, or else return a guess."""
        for scheme in self._explicit_from(descent.scheme):
            task = Task(scenario, scheme)
            for corrections in range(_BY_DDP):
                if corrections or scheme != descent.scheme:
                    descent = self._descended(task, descent, _ITERATIONS)
                if not descent.clear:
                    return descent.guess
                if known(descent.path, descent.cost):
                    return Outcome("optimal")
                real = self._verifier.simulated(scenario, descent.path, scheme.parts == 1)
                scale = self._shooting.cost_scale(scenario, descent.path, descent.cost)
                priced = self._integrates_cost(task, descent.cost, real, scale)
                if not (real.error < _CORRECTABLE_BY_DDP and priced):
                    break
                if not (descent.found and (real.excess <= 0).all()):
                    return descent.path
                if real.error < self._tolerance:
                    return self._verifier.outcomes(scenario, descent.path, real, scale)[0]
                task = task.corrected(real.errors, 0 * real.excess)
        return descent.guess

    def together(
        self, task: Task, guess: Path, numbers: Indices, solves: int = _BY_DDP
    ) -> Iterator[tuple[int, Outcome]]:
        """Descend in a batch, and verify as `unconstrained` does, with the task's scheme alone.

        Yields the optima that come of that, each with the scenario's number.
        """
        verifier, gentle = self._verifier, task.scheme.parts == 1
        paths, costs = self._shooting.together(task, guess)
        with np.errstate(all="ignore"):  # of the paths that have no cost
            clear = np.isfinite(costs) & ~verifier.broken(task.scenario, paths).any(axis=1)
            clear &= ~self._astray(guess, paths)
            far = verifier.far_inside(paths.states)
        for runs in filter(len, map(np.flatnonzero, (clear & far, clear & ~far))):
            scenarios, path = task.scenario[runs], paths.taken(runs)
            real = verifier.simulated(scenarios, path, gentle)
            scale = self._shooting.cost_scale(scenarios, path, costs[runs])
            error = np.abs(real.errors).max(axis=(1, 2))
            sound = self._integrates_cost(task, costs[runs], real, scale)
            sound &= (error < _CORRECTABLE_BY_DDP) & (real.excess <= 0).all(axis=(1, 2))
            outcomes = verifier.outcomes(scenarios, path, real, scale)
            for i in np.flatnonzero(sound & (error < self._tolerance)):
                yield int(numbers[runs[i]]), outcomes[i]
            if (again := np.flatnonzero(sound & (error >= self._tolerance))).size and solves > 1:
                before = 0 if task.corrections is None else task.corrections[runs[again]]
                rest = Task(scenarios[again], task.scheme, corrections=before + real.errors[again])
                yield from self.together(rest, path.taken(again), numbers[runs[again]], solves - 1)

    def solve(self, scenario: Array, guess: Path, known: Known, sure: bool) -> Outcome:
        """Return the optimum that a guess leads to. IPOPT stands behind if `sure`.

        A heavy penalty in the cost gives the case a scale far above that of any good run, and the
        first optimum is then rough. It is solved again at its own scale until its cost settles.
        """
        path, outcome = self._refined(scenario, guess, 1.0, known, sure)
        for weight in _WEIGHTS if outcome.optima and Attempt.RESCALED_COST in self._plan else ():
            (rough,), path = outcome.optima, path.by(Attempt.RESCALED_COST)
            if not 0 < weight * rough.cost_scale < _WEIGHTS[0] * _TOO_SMALL * self._scaling.cost:
                break
            with trying(Attempt.RESCALED_COST):
                path, finer = self._refined(scenario, path, weight, lambda *_: False, sure=False)
            if not finer.optima and weight > _WEIGHTS[0]:  # the cost had not settled yet
                return Outcome("failed", "the terms of the cost differ too much in size")
            if (
                not finer.optima
                or abs(finer.optima[0].cost - rough.cost) < _SAME * rough.cost_scale
            ):
                break
            outcome = finer
        return outcome

    def _refined(
        self, scenario: Array, guess: Path, weight: float, known: Known, sure: bool
    ) -> tuple[Path, Outcome]:
        """Solve with finer schemes until the plant agrees. Return the last path too."""
        complaints, guess = [], replace(guess, iterate=None)
        for scheme in self._fit_for(scenario, guess):
            task = Task(scenario, scheme, weight)
            try:
                with trying(*(finer := self._finer(scheme))):
                    guess, outcome = self._settled(task, guess.by(*finer), known, sure)
            except NotConverged as error:
                # The scheme may be too coarse, so with IPOPT the next one is tried as well.
                complaints.append(str(error))
                if len(complaints) > sure:
                    break
                continue
            if outcome:
                return guess, outcome
        mismatch = "re-simulation disagrees with the finest discretisation"
        return guess, Outcome("failed", complaints[-1] if complaints else mismatch)

    def _finer(self, scheme: Scheme) -> list[Attempt]:
        """Return the attempt that a solve with this scheme counts as, if it is not the first."""
        return [] if scheme == self._schemes[0] else [Attempt.FINER_SCHEME]

    def _descended(self, task: Task, before: Descent, iterations: int) -> Descent:
        with trying(*(finer := self._finer(task.scheme))):
            path, cost, found = self._shooting.unconstrained(
                task, before.path.by(*finer), iterations
            )
        clear = bool(np.isfinite(cost)) and not self._verifier.breaks(task.scenario, path)
        return Descent(before.guess, path, task.scheme, cost, found, clear)

    def _settled(
        self, task: Task, path: Path, known: Known, sure: bool
    ) -> tuple[Path, Outcome | None]:
        """Solve, adding small errors of the scheme back. There is no outcome if they are large."""
        # Collocation always needs a correction, so its first solve need only be rough.
        task = replace(task, barrier=ROUGH_BARRIER if task.scheme.implicit else self._barrier)
        verifier, exact = self._verifier, np.maximum(self._verifier.allowed, self._tolerance)
        for _ in range(_CORRECTIONS):
            task, solution = self._feasible(task, path, sure)
            task, solution = self._sharp(task, solution, sure)
            path = solution.path
            if known(path, solution.cost):
                return path, Outcome("optimal")
            real = verifier.simulated(task.scenario, path)
            offsets = real.excess - solution.excess
            near = np.maximum(real.excess, solution.excess) > -OVERSHOOT
            misses = np.where(near, np.abs(offsets), 0)
            error = max(real.error, misses.max(initial=0))
            done = real.error < self._tolerance and bool((misses < exact).all())
            done &= task.barrier == self._barrier
            if reason := verifier.violated(solution.excess - (0 if done else min(10 * error, 0.1))):
                return path, Outcome("infeasible", reason, solved_by=path.via)
            # A state that starts far outside its usual range is judged by the size of its move.
            moves = np.maximum(np.abs(np.diff(path.states, axis=0)) / self._scaling.states.span, 1)
            small = max(np.abs(real.errors / moves).max(), misses.max(initial=0)) < _CORRECTABLE
            scale = self._shooting.cost_scale(task.scenario, path, solution.cost)
            if not (small and self._integrates_cost(task, solution.cost, real, scale)):
                break
            if done:
                return path, verifier.outcomes(task.scenario, path, real, scale)[0]
            task = replace(task.corrected(real.errors, offsets), barrier=self._barrier)
        return path, None

    def _feasible(self, task: Task, guess: Path, sure: bool) -> tuple[Task, Solution]:
        """Solve, and raise the penalty once before taking a violation as unavoidable."""
        solution = self._shooting.solve(task, guess, sure)
        may_raise = task.weight == 1 and Attempt.HIGHER_PENALTY in self._plan
        if may_raise and self._verifier.violated(solution.excess):
            task, guess = replace(task, weight=1e-2), replace(solution.path, iterate=None)
            with trying(Attempt.HIGHER_PENALTY):
                solution = self._shooting.solve(task, guess.by(Attempt.HIGHER_PENALTY), sure)
        return task, solution

    def _sharp(self, task: Task, solution: Solution, sure: bool) -> tuple[Task, Solution]:
        """Sharpen the kinks while their rounding shows in the cost, as that of a heavy one does."""
        while solution.rounding and task.barrier == self._barrier and task.sharpness < _SHARPEST:
            scale = self._shooting.cost_scale(task.scenario, solution.path)
            if solution.rounding < _ROUNDING * scale + 1e-14 * self._scaling.cost / task.weight:
                break
            task = replace(task, sharpness=10 * task.sharpness)
            guess = replace(solution.path, iterate=None).by(Attempt.SHARPER_KINKS)
            with trying(Attempt.SHARPER_KINKS):
                solution = self._shooting.solve(task, guess, sure)
        return task, solution

    def _astray(self, guess: Path, path: Path) -> Mask:
        gaps = np.abs((path.states - guess.states) / self._scaling.states.span).max(axis=-1)
        return np.asarray(gaps.max(axis=-1) > _ASTRAY + 2 * gaps[..., 0])

    def _integrates_cost(
        self, task: Task, cost: Array | float, real: Simulation, scale: Array
    ) -> Mask:
        """Whether a scheme integrates the cost well enough, or is the finest."""
        size = np.maximum(scale, _TOO_SMALL * self._scaling.cost / max(task.weight, 1))
        wrong = np.abs(real.costs.sum(axis=-1) - cost) > _COST_ERROR * size
        return np.asarray(~wrong | (task.scheme == self._schemes[-1]))

    def _explicit_from(self, first: Scheme) -> list[Scheme]:
        """Return the schemes that DDP can use, from this one on."""
        later = self._schemes[self._schemes.index(first) :]
        return [scheme for scheme in later if self._shooting.uses_ddp and not scheme.implicit]

    def _fit_for(self, scenario: Array, guess: Path) -> list[Scheme]:
        """Leave out the schemes that cannot even follow a guess."""
        if self._schemes[0].implicit:
            return self._schemes
        guess = self._shooting.started(scenario, guess)
        ends = self._verifier.simulated(scenario, guess).segments.states[:, -1]
        for i, scheme in enumerate(self._schemes):
            if scheme.implicit or self._shooting.follows(scheme, scenario, guess, ends):
                return self._schemes[i:]
        return self._schemes
