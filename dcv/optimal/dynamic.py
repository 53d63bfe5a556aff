"""Optimal trajectories: solve from several guesses, re-simulate, and refine on a mismatch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, Outcome
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import probe
from dcv.optimal.schemes import Scheme, ladder
from dcv.optimal.stage import Stage
from dcv.optimal.transcription import Transcription
from dcv.problem.dynamic import DynamicCase
from dcv.problem.plant import Plant
from dcv.problem.variables import limits

_SLACK = 1e-6  # a scaled violation that counts as none
_OVERSHOOT = 1e-4  # the same between samples, before constraints are imposed there too
_DISTINCT = 0.05  # optima are distinct if an input differs by this share of its range


@dataclass(frozen=True)
class Path:
    """A guess or a solution, in the case's units. `lengths` are in samples."""

    states: Array
    algebraics: Array
    inputs: Array
    lengths: Array
    slacks: Array | None = None

    def stretched(self, count: int) -> "Path":
        """Return this path with another number of stages."""
        rows = np.arange(count) * len(self.inputs) // count
        states = self.states[np.append(rows, -1)]
        return Path(states, self.algebraics[rows], self.inputs[rows], np.ones(count))


class _Rejected(Exception):
    """A guess led to no optimum."""

    def __init__(self, reason: str, infeasible: bool = False) -> None:
        self.outcome = Outcome("infeasible" if infeasible else "failed", reason)


class DynamicSolver:
    """Solves the scenarios of a dynamic case."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, DynamicCase)
        self.problem, self.case = problem, problem.case
        self.plant = Plant(self.case)
        self.scaling = probe(self.plant)
        self.schemes = ladder(self.case, self.scaling, problem.tolerance)
        stage = self._stage = cache(lambda scheme: Stage(self.plant, self.scaling, scheme))
        self._program = lru_cache(64)(lambda scheme, *rest: Transcription(stage(scheme), *rest))

    def solve(self, scenario: Array, neighbour: Optimum | None) -> Outcome:
        """Return the distinct optima found from the neighbour's and from constant inputs."""
        if reason := self._doomed(scenario):
            return Outcome("infeasible", reason)
        optima: list[Optimum] = []
        rejections = []
        for guess, warm in self._guesses(scenario, neighbour):
            try:
                if optimum := self._refined(scenario, guess, warm, optima):
                    optima.append(optimum)
            except _Rejected as rejection:
                rejections.append(rejection.outcome)
            if optima and self.case.starts == 1:
                break
        if not optima:
            return min(rejections, key=lambda outcome: outcome.status != "infeasible")
        return Outcome("optimal", optima=tuple(sorted(optima, key=lambda optimum: optimum.cost)))

    def _doomed(self, scenario: Array) -> str:
        """Name a constraint that breaks early whatever is done, from a short and cheap solve."""
        case = self.case
        if self.problem.recover:
            return ""
        x, z, u, _, _ = case.resting
        d, t = case.schedule(scenario, 1)
        x = case.unpack(scenario)[0]
        excess = self.plant.excess(case.constrained(x, z, u, d[0], t[0]).full().ravel())
        for j, constraint in enumerate(case.constraints):
            fixed = not constraint.terminal and j not in self.plant.feedthrough
            if fixed and excess[j] > _SLACK * self.scaling.constrained.span[j]:
                return f"starts outside the bounds of {constraint.title}"
        count = self._count(scenario) // 10
        if count < 3 or case.horizon == "free" or all(c.terminal for c in case.constraints):
            return ""
        try:
            start = self._optimise(scenario, self._held(scenario, count), self.schemes[0], weight=0)
        except _Rejected:
            return ""
        # A clear violation cannot be an error of the discretisation.
        return self._violated(start, 100 * self.problem.tolerance)

    def _count(self, scenario: Array) -> int:
        case = self.case
        return case.steps if case.horizon == "infinite" else case.steps - int(scenario[0])

    def _guesses(self, scenario: Array, neighbour: Optimum | None) -> Iterator[tuple[Path, bool]]:
        count = self._count(scenario)
        if neighbour and self.case.horizon != "free":
            states, algebraics = neighbour.details["states"], neighbour.details["algebraics"]
            path = Path(states, algebraics, neighbour.inputs, np.empty(0)).stretched(count)
            path.states[0] = self.case.unpack(scenario)[0]
            yield path, True
        yield self._held(scenario, count), False
        for path in self._simulated(scenario, count, max(self.case.starts - 1, 1)):
            yield path, False

    def _held(self, scenario: Array, count: int) -> Path:
        """Guess that nothing moves."""
        _, z, u, _, _ = self.case.resting
        x = self.case.unpack(scenario)[0]
        return Path(np.array([x, x]), z[None], u[None], np.empty(0)).stretched(count)

    def _simulated(self, scenario: Array, count: int, guesses: int) -> list[Path]:
        """Guess constant inputs spread over their bounds, and the start of what they lead to."""
        low, high = limits(self.case.inputs)
        levels = np.linspace(0.02, 0.98, guesses) if guesses > 1 else np.array([0.25])
        rng = np.random.default_rng(0)
        u = low + (high - low) * np.column_stack([rng.permutation(levels) for _ in low])
        held = self._held(scenario, count)
        x, z = (np.repeat(a[None], guesses, axis=0) for a in (held.states, held.algebraics))
        d, t = self.case.schedule(scenario, min(count, 20))
        for k in range(len(t)):
            rest = np.tile(d[k], (guesses, 1)), np.full(guesses, t[k])
            path = self.plant.advance(x[:, k], z[:, k], u, *rest)
            ends = np.clip(path.states[:, -1], *limits(self.case.states))
            sane = (np.abs(self.scaling.states.scaled(ends)) < 100).all(axis=1)
            x[sane, k + 1 :], z[sane, k:] = ends[sane, None], path.algebraics[sane, -1:]
        return [Path(x[i], z[i], np.tile(u[i], (count, 1)), held.lengths) for i in range(guesses)]

    def _refined(
        self, scenario: Array, path: Path, warm: bool, known: list[Optimum]
    ) -> Optimum | None:
        """Solve with finer schemes until the plant agrees. None if it leads to a known optimum."""
        guess, failures = path, 0
        for scheme in self.schemes:
            try:
                path = self._feasible(scenario, guess, scheme, warm)
            except _Rejected as rejection:  # a coarse scheme can be the cause, so try one more
                failures += 1
                if rejection.outcome.status == "infeasible" or failures > 1:
                    raise
                continue
            if any(self._same(path.inputs, optimum.inputs) for optimum in known):
                return None
            if optimum := self._verified(scenario, path, scheme):
                return optimum
            guess, warm = path, True
        raise _Rejected("re-simulation disagrees with the finest discretisation")

    def _same(self, inputs: Array, other: Array) -> bool:
        shared = min(len(inputs), len(other))
        gap = np.abs(inputs[:shared] - other[:shared]) / (2 * self.scaling.inputs.span)
        return bool(gap.max() < _DISTINCT)

    def _feasible(self, scenario: Array, guess: Path, scheme: Scheme, warm: bool) -> Path:
        """Solve, and raise the penalty once before taking a violation as unavoidable."""
        solve = self._free_end if self.case.horizon == "free" else self._optimise
        path = solve(scenario, guess, scheme, 1.0, warm)
        if self._violated(path, _SLACK):
            path = solve(scenario, path, scheme, 1e-2, False)
        if reason := self._violated(path, _SLACK):
            raise _Rejected(reason, infeasible=True)
        return path

    def _violated(self, path: Path, threshold: float) -> str:
        assert path.slacks is not None
        broken = [
            constraint.title
            for constraint, slacks in zip(self.case.constraints, path.slacks.T, strict=True)
            if slacks.max() > threshold and (constraint.terminal or not self.problem.recover)
        ]
        return f"cannot keep {' and '.join(broken)} within bounds" if broken else ""

    def _free_end(
        self, scenario: Array, guess: Path, scheme: Scheme, weight: float, warm: bool
    ) -> Path:
        """Estimate the end time with every stage free to shrink, then solve on whole samples."""
        most = self._count(scenario)
        if not warm:
            shrinking = np.tile([0.0, 1.0], (most, 1))
            guess = self._optimise(
                scenario, guess.stretched(most), scheme, weight, False, shrinking
            )
        count, tried = math.ceil(guess.lengths.sum() - 1e-6), {}
        while (count := min(max(count, 1), most)) not in tried:
            lengths = np.ones((count, 2))
            lengths[-1] = 0, 1 if count == most else 2
            tried[count] = guess = self._optimise(
                scenario, guess.stretched(count), scheme, weight, False, lengths
            )
            last = guess.lengths[-1]
            if last > 1 + 1e-6 or (self._violated(guess, _SLACK) and last > 1e-4):
                count += 1
            elif last < 1e-4:
                count -= 1
        return next(path for path in reversed(tried.values()) if path.lengths[-1] < 1 + 1e-6)

    def _optimise(
        self,
        scenario: Array,
        guess: Path,
        scheme: Scheme,
        weight: float,
        warm: bool = False,
        lengths: Array | None = None,
    ) -> Path:
        """Solve one program. With no weight on the cost it only asks if the path can be kept."""
        scaling, stage, count = self.scaling, self._stage(scheme), len(guess.inputs)
        x = scaling.states.scaled(guess.states)
        z, u = scaling.algebraics.scaled(guess.algebraics), scaling.inputs.scaled(guess.inputs)
        lengths = np.ones((count, 2)) if lengths is None else lengths
        last = (np.arange(count) == count - 1) & (weight > 0)
        constant = np.tile([weight, *self.problem.margins], (count, 1))
        parameters = np.column_stack([*self.case.schedule(scenario, count), last, constant])
        unknowns = stage.unknowns(x, z, u, lengths.mean(axis=1))
        for solver in dict.fromkeys([self.problem.solver, "ipopt"]):
            program = self._program(scheme, count, solver, warm)
            solution = program.solve(unknowns, x[-1], parameters, lengths)
            if not solution.failure:
                break
        else:
            raise _Rejected(f"IPOPT stopped with {solution.failure}")
        w = solution.stages
        return Path(
            scaling.states.unscaled(np.vstack([w[:, stage.states], solution.end])),
            scaling.algebraics.unscaled(w[:, stage.n_w - z.shape[1] :]),
            np.clip(scaling.inputs.unscaled(w[:, stage.inputs]), *limits(self.case.inputs)),
            w[:, stage.length.start] if self.case.horizon == "free" else np.ones(count),
            w[:, stage.slacks],
        )

    def _verified(self, scenario: Array, path: Path, scheme: Scheme) -> Optimum | None:
        """Re-simulate each interval from its own start, as an unstable plant demands."""
        case, plant, scaling = self.case, self.plant, self.scaling
        x, u, durations = path.states, path.inputs, path.lengths * case.sample_time
        d, t = case.schedule(scenario, len(u))
        segments = plant.advance(x[:-1], path.algebraics, u, d, t, durations)
        error = np.abs(segments.states[:, -1] - x[1:]) / scaling.states.span
        if not error.max() < self.problem.tolerance:
            return None
        along = [not constraint.terminal for constraint in case.constraints]
        excess = plant.excess(segments.constrained) / scaling.constrained.span
        assert path.slacks is not None
        if (
            not scheme.dense
            and (excess[:, 1:].max(axis=1) - path.slacks > _OVERSHOOT)[:, along].any()
        ):
            return None
        z, end = segments.algebraics[:, -1], t[-1:] + durations[-1]
        costs = segments.cost[:, -1]
        costs[-1] += plant.terminal_cost(x[-1:], z[-1:], u[-1:], d[-1:], end)[0]
        before = np.vstack([case.resting[2], u[:-1]])
        measurements = plant.measure(x[:-1], z, before, d, t)
        if not np.isfinite(costs.sum() + measurements.sum()):
            raise _Rejected("a cost or a measurement is NaN along the solution")
        details = {"states": x, "algebraics": z, "times": np.append(t, end)}
        details["constrained"] = segments.constrained[:, -1]
        return Optimum(u, measurements, np.cumsum(costs[::-1])[::-1], details)
