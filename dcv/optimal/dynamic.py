"""Optimal trajectories: solve from several guesses, re-simulate, and refine on a mismatch."""

from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, Outcome
from dcv.optimal.paths import Path, guesses, resting, stages
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import probe
from dcv.optimal.schemes import Scheme, ladder
from dcv.optimal.shooting import NO_SLACK, NotConverged, Shooting, Task
from dcv.problem.dynamic import DynamicCase
from dcv.problem.plant import POINTS, Plant, Segments

_CORRECTABLE = 3e-3  # a scaled error so small that adding it back is as good as a finer scheme
_OVERSHOOT = 1e-4  # the scaled violation between samples from which a finer scheme is used
_DISTINCT = 0.05  # optima are distinct if an input differs by this share of its range


class DynamicSolver:
    """Solves the scenarios of a dynamic case."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, DynamicCase)
        self._problem, self._case = problem, problem.case
        self._plant = Plant(self._case, min(problem.tolerance / 1000, 1e-8))
        self._scaling = probe(self._plant)
        self._schemes = ladder(self._case, self._scaling, problem.tolerance)
        self._shooting = Shooting(problem, self._plant, self._scaling)

    def solve(self, scenario: Array, neighbour: Optimum | None) -> Outcome:
        """Return the distinct optima. With one start, the later guesses are only fallbacks."""
        if not self._problem.recover and (reason := self._doomed(scenario)):
            return Outcome("infeasible", reason)
        optima: list[Optimum] = []
        rejections: list[Outcome] = []
        for guess in guesses(self._plant, self._scaling, scenario, neighbour):
            outcome = self._refined(scenario, guess, optima)
            optima += outcome.optima
            rejections.append(outcome)
            # A cold start has to confirm that a scenario is infeasible.
            if self._case.starts == 1 and (
                optima or (outcome.status == "infeasible" and not guess.warm)
            ):
                break
        if not optima:
            return min(rejections, key=lambda outcome: outcome.status != "infeasible")
        return Outcome("optimal", optima=tuple(sorted(optima, key=lambda optimum: optimum.cost)))

    def _doomed(self, scenario: Array) -> str:
        """Name a constraint that breaks early whatever is done, from a short and cheap solve."""
        case, spans = self._case, self._scaling.constrained.span
        if all(constraint.terminal for constraint in case.constraints):
            return ""
        (_, z, u, _, _), (d, t) = case.resting, case.schedule(scenario, 1)
        values = case.constrained(case.unpack(scenario)[0], z, u, d[0], t[0]).full().ravel()
        for j in np.flatnonzero(self._plant.excess(values) > NO_SLACK * spans):
            if not case.constraints[j].terminal and j not in self._plant.feedthrough:
                return f"starts outside the bounds of {case.constraints[j].title}"
        longest = stages(case, scenario) // 8 if case.horizon != "free" else 0
        return (
            (self._breaks_within(scenario, 2) or self._breaks_within(scenario, longest))
            if longest > 2
            else ""
        )

    def _breaks_within(self, scenario: Array, count: int) -> str:
        try:
            task = Task(scenario, self._schemes[0], weight=0)
            start = self._shooting.solve(task, resting(self._case, scenario, count))
        except NotConverged:
            return ""
        return self._violated(start, _CORRECTABLE)  # less might be the scheme's own error

    def _refined(self, scenario: Array, guess: Path, known: list[Optimum]) -> Outcome:
        """Solve with finer schemes until the plant agrees. A known optimum is not given again."""
        reason, failures = "", 0
        for scheme in self._fit_for(scenario, guess):
            task = Task(scenario, scheme)
            try:
                for _ in range(3):
                    path = self._feasible(task, guess)
                    if reason := self._violated(path, NO_SLACK):
                        return Outcome("infeasible", reason)
                    if any(self._same(path.inputs, optimum.inputs) for optimum in known):
                        return Outcome("optimal")
                    guess, segments = path, self._resimulated(scenario, path)
                    errors = (segments.states[:, -1] - path.states[1:]) / self._scaling.states.span
                    if not np.abs(errors).max() < _CORRECTABLE or self._overshoots(
                        scheme, segments
                    ):
                        break
                    if np.abs(errors).max() < self._problem.tolerance:
                        return self._outcome(scenario, path, segments)
                    before = 0 if task.corrections is None else task.corrections
                    task = replace(task, corrections=before + errors)
                reason = "re-simulation disagrees with the finest discretisation"
            except NotConverged as error:  # a coarse scheme can be the cause, so try one more
                reason, failures = str(error), failures + 1
                if failures > 1:
                    break
        return Outcome("failed", reason)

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

    def _same(self, inputs: Array, other: Array) -> bool:
        shared = min(len(inputs), len(other))
        gap = np.abs(inputs[:shared] - other[:shared]) / (2 * self._scaling.inputs.span)
        return bool(gap.max() < _DISTINCT)

    def _resimulated(self, scenario: Array, path: Path) -> Segments:
        """Integrate each interval from its own start, as an unstable plant demands."""
        d, t = self._case.schedule(scenario, len(path.inputs))
        durations = path.lengths * self._case.sample_time
        return self._plant.advance(path.states[:-1], path.algebraics, path.inputs, d, t, durations)

    def _overshoots(self, scheme: Scheme, segments: Segments) -> bool:
        """Whether a path constraint is broken between the samples, by more than at them."""
        if scheme.parts >= POINTS or self._case.discrete:
            return False
        along = [not constraint.terminal for constraint in self._case.constraints]
        excess = self._plant.excess(segments.constrained)
        excess = (excess / self._scaling.constrained.span)[..., along]
        return bool(
            (excess.max(axis=1) > excess[:, [0, -1]].max(axis=1, initial=0) + _OVERSHOOT).any()
        )

    def _outcome(self, scenario: Array, path: Path, segments: Segments) -> Outcome:
        case, plant, x, u = self._case, self._plant, path.states, path.inputs
        d, t = case.schedule(scenario, len(u))
        z, end = segments.algebraics[:, -1], t[-1:] + path.lengths[-1] * case.sample_time
        costs = segments.cost[:, -1]
        costs[-1] += plant.terminal_cost(x[-1:], z[-1:], u[-1:], d[-1:], end)[0]
        measurements = plant.measure(x[:-1], z, np.vstack([case.resting[2], u[:-1]]), d, t)
        if not np.isfinite(costs.sum() + measurements.sum()):
            return Outcome("failed", "a cost or a measurement is NaN along the solution")
        details = {"states": x, "algebraics": z, "times": np.append(t, end)}
        details["constrained"] = segments.constrained[:, -1]
        return Outcome(
            "optimal", optima=(Optimum(u, measurements, np.cumsum(costs[::-1])[::-1], details),)
        )
