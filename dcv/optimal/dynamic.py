"""Optimal trajectories: solve from several guesses, re-simulate, and refine on a mismatch."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome
from dcv.optimal.paths import Path, guesses, resting, stages
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import probe
from dcv.optimal.schemes import Scheme, ladder
from dcv.optimal.shooting import NO_SLACK, NotConverged, Shooting, Task
from dcv.process.dynamic import DynamicCase
from dcv.process.plant import POINTS, Plant, Segments

_CORRECTABLE = 3e-3  # a scaled error so small that adding it back is as good as a finer scheme
_OVERSHOOT = 1e-4  # the scaled violation between samples from which a finer scheme is used
_DISTINCT = 0.05  # optima are distinct if an input differs by this share of its range


class DynamicSolver:
    """Solves the scenarios of a dynamic case."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, DynamicCase)
        self._problem, self._case = problem, problem.case
        self._plant = Plant(self._case, min(problem.tolerance / 100, 1e-7))
        self._scaling = probe(self._plant)
        self._schemes = ladder(self._case, self._scaling, problem.tolerance)
        self._shooting = Shooting(problem, self._plant, self._scaling, self._schemes[0])
        self._along = np.array([not c.terminal for c in self._case.constraints], dtype=bool)
        self._strict = self._along & (not problem.recover)

    def solve(self, scenario: Array, neighbour: Optimum | None) -> Outcome:
        """Return the distinct optima, trying the cheap ways to an answer first."""
        if reason := self._starts_outside(scenario):
            return Outcome("infeasible", reason)
        tries = guesses(self._plant, self._scaling, scenario, neighbour)
        first = next(tries)
        optima = list(self._unconstrained(scenario, first))
        if optima and self._case.starts == 1:
            return Outcome("optimal", optima=tuple(optima))
        if not optima and (reason := self._doomed(scenario)):
            return Outcome("infeasible", reason)

        rejections: list[Outcome] = []
        for guess in tries if optima else chain([first], tries):
            rejections.append(outcome := self._refined(scenario, guess, optima))
            optima += outcome.optima
            # With one start, later guesses are fallbacks; a cold one must confirm "infeasible".
            settled = optima or (outcome.status == "infeasible" and not guess.warm)
            if settled and self._case.starts == 1:
                break
        if not optima:
            return min(rejections, key=lambda outcome: outcome.status != "infeasible")
        return Outcome("optimal", optima=tuple(sorted(optima, key=lambda optimum: optimum.cost)))

    def _starts_outside(self, scenario: Array) -> str:
        if not self._strict.any():
            return ""
        case, (_, z, u, _, _) = self._case, self._case.nominal_point
        d, t = case.schedule(scenario, 1)
        values = case.constrained(case.unpack(scenario)[0], z, u, d[0], t[0]).full().ravel()
        for j in np.flatnonzero(self._strict & (self._excess(values) > NO_SLACK)):
            if j not in self._plant.feedthrough:
                return f"starts outside the bounds of {case.constraints[j].title}"
        return ""

    def _doomed(self, scenario: Array) -> str:
        """Name a constraint that breaks early whatever is done, from short and cheap solves."""
        case, ahead = self._case, stages(self._case, scenario)
        if not self._strict.any() or case.horizon == "free":
            return ""
        # A runaway shows at once, but only to a fine scheme. A drift takes longer.
        for count, scheme in ((2, self._schemes[:2][-1]), (ahead // 8, self._schemes[0])):
            with contextlib.suppress(NotConverged):
                if 2 <= count < ahead:
                    task = Task(scenario, scheme, weight=0)
                    start = self._shooting.solve(task, resting(case, scenario, count))
                    if reason := self._violated(start, _CORRECTABLE):  # less may be its own error
                        return reason
        return ""

    def _unconstrained(self, scenario: Array, guess: Path) -> tuple[Optimum, ...]:
        """Sweep to an optimum that meets no constraint, if there is one near the guess."""
        scheme = self._schemes[0]
        if self._problem.solver == "ipopt" or scheme.implicit or not self._along.all():
            return ()
        with contextlib.suppress(NotConverged):
            path, segments = self._corrected(Task(scenario, scheme, relaxed=True), guess)
            if segments and not self._overshoots(scheme, segments):
                return self._outcome(scenario, path, segments).optima
        return ()

    def _refined(self, scenario: Array, guess: Path, known: list[Optimum]) -> Outcome:
        """Solve with finer schemes until the plant agrees. A known optimum is not given again."""
        complaints = []
        for scheme in self._fit_for(scenario, guess):
            try:
                guess, segments = self._corrected(Task(scenario, scheme), guess, known)
            except NotConverged as error:  # a coarse scheme can be the cause, so try one more
                complaints.append(str(error))
                if len(complaints) > 1:
                    break
                continue
            if reason := self._violated(guess, NO_SLACK):
                return Outcome("infeasible", reason)
            if self._among(guess, known):
                return Outcome("optimal")
            if segments and not self._overshoots(scheme, segments):
                return self._outcome(scenario, guess, segments)
        mismatch = "re-simulation disagrees with the finest discretisation"
        return Outcome("failed", complaints[-1] if complaints else mismatch)

    def _corrected(
        self, task: Task, path: Path, known: Sequence[Optimum] = ()
    ) -> tuple[Path, Segments | None]:
        """Solve, adding small errors of the scheme back. Segments come only if the plant agrees."""
        for _ in range(3):
            path = self._feasible(task, path)
            if self._violated(path, NO_SLACK) or self._among(path, known):
                break
            segments = self._resimulated(task.scenario, path)
            errors = (segments.states[:, -1] - path.states[1:]) / self._scaling.states.span
            if np.abs(errors).max() < self._problem.tolerance:
                return path, segments
            if not np.abs(errors).max() < _CORRECTABLE:
                break
            before = 0 if task.corrections is None else task.corrections
            task = replace(task, corrections=before + errors)
        return path, None

    def _fit_for(self, scenario: Array, guess: Path) -> list[Scheme]:
        """Leave out the schemes that cannot even follow a guess, where Fatrop is apt to freeze."""
        if guess.warm or self._schemes[0].implicit:
            return self._schemes
        ends = self._resimulated(scenario, guess).states[:, -1]
        for i, scheme in enumerate(self._schemes):
            if scheme.implicit or self._shooting.integrates(scheme, scenario, guess, ends):
                return self._schemes[i:]
        return self._schemes

    def _feasible(self, task: Task, guess: Path) -> Path:
        """Solve, and raise the penalty once before taking a violation as unavoidable."""
        path = self._shooting.solve(task, guess)
        if self._violated(path, NO_SLACK):
            return self._shooting.solve(replace(task, weight=1e-2), replace(path, warm=False))
        return path

    def _violated(self, path: Path, threshold: float) -> str:
        broken = [
            constraint.title
            for constraint, slacks in zip(self._case.constraints, path.slacks.T, strict=True)
            if slacks.max() > threshold and (constraint.terminal or not self._problem.recover)
        ]
        return f"cannot keep {' and '.join(broken)} within bounds" if broken else ""

    def _among(self, path: Path, known: Sequence[Optimum]) -> bool:
        gaps = (path.inputs[: len(o.inputs)] - o.inputs[: len(path.inputs)] for o in known)
        return any((np.abs(gap) < 2 * _DISTINCT * self._scaling.inputs.span).all() for gap in gaps)

    def _excess(self, constrained: Array) -> Array:
        return self._plant.excess(constrained) / self._scaling.constrained.span

    def _resimulated(self, scenario: Array, path: Path) -> Segments:
        """Integrate each interval from its own start, as an unstable plant demands."""
        d, t = self._case.schedule(scenario, len(path.inputs))
        durations = path.lengths * self._case.sample_time
        return self._plant.advance(path.states[:-1], path.algebraics, path.inputs, d, t, durations)

    def _overshoots(self, scheme: Scheme, segments: Segments) -> bool:
        """Whether a path constraint is broken between the samples, by more than at them."""
        if scheme.parts >= POINTS or self._case.discrete:
            return False
        excess = self._excess(segments.constrained)[..., self._along]
        return bool(
            (excess.max(axis=1) > excess[:, [0, -1]].max(axis=1, initial=0) + _OVERSHOOT).any()
        )

    def _outcome(self, scenario: Array, path: Path, segments: Segments) -> Outcome:
        case, plant, x, u = self._case, self._plant, path.states, path.inputs
        d, t = case.schedule(scenario, len(u))
        z, end = segments.algebraics[:, -1], t[-1:] + path.lengths[-1] * case.sample_time
        costs = segments.cost[:, -1]
        costs[-1] += plant.terminal_cost(x[-1:], z[-1:], u[-1:], d[-1:], end)[0]
        measurements = plant.measure(x[:-1], z, np.vstack([case.nominal_point.u, u[:-1]]), d, t)
        if not np.isfinite(costs.sum() + measurements.sum()):
            return Outcome("failed", "a cost or a measurement is NaN along the solution")
        to_come, times = np.cumsum(costs[::-1])[::-1], np.append(t, end)
        optimum = DynamicOptimum(u, measurements, to_come, x, times, z, segments.constrained[:, -1])
        return Outcome("optimal", optima=(optimum,))
