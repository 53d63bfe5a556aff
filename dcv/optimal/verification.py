"""Verify a solver's path on the plant, whose adaptive integrator also gives the reported cost."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum, Outcome
from dcv.optimal.paths import Path, scheduled
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import Scaling
from dcv.optimal.stage import NO_EXCESS, UNBOUNDED, Checks
from dcv.plant.dynamic import POINTS, Plant, Segments
from dcv.process.variables import limits

OVERSHOOT = 1e-4  # a scaled violation between samples that counts as none


@dataclass(frozen=True)
class Simulation:
    """A path's intervals, each integrated from its own start, as an unstable plant demands."""

    segments: Segments
    errors: Array  # (n, n_x), scaled: where each ends, less the path's next state
    excess: Array  # (n, checks), scaled and with the back-off
    costs: Array  # (n,), the last with the terminal cost

    @property
    def error(self) -> float:
        return float(np.abs(self.errors).max())


class Verifier:
    def __init__(self, problem: Problem, plant: Plant, scaling: Scaling, checks: Checks) -> None:
        self._case, self._plant, self._scaling, self._checks = plant.case, plant, scaling, checks
        self._strict = checks.terminal | (not problem.recover)  # the checks that must be kept
        self._nominal = plant.case.nominal_point
        between = (checks.point % POINTS != 0) & (not plant.case.discrete)
        self.allowed = np.where(between, OVERSHOOT, NO_EXCESS)
        bounded = sum(state.limited for state in plant.case.states)
        plain = bounded == len(plant.case.constraints) and not problem.backoff
        self._bounds = limits(plant.case.states) if plain else None
        self._along = np.array([not c.terminal for c in plant.case.constraints], dtype=bool)

    def simulated(self, scenario: Array, path: Path, gentle: bool = False) -> Simulation:
        """Simulate a path, which is `gentle` if one explicit step has followed each interval.

        A gentle path far from its bounds is checked only at the samples, which halves the time.
        """
        x, u, durations = path.states, path.inputs, path.lengths * self._case.sample_time
        d, t = scheduled(self._case, scenario, len(u))
        parts = 1 if not len(self._checks.point) or (gentle and self._far_inside(x)) else POINTS
        segments = self._plant.advance(x[:-1], path.algebraics, u, d, t, durations, parts)
        last = x[-1:], segments.algebraics[-1:, -1], u[-1:], d[-1:], t[-1:] + durations[-1]
        costs = segments.cost[:, -1].copy()
        costs[-1] += self._plant.terminal_cost(*last)[0]
        errors = (segments.states[:, -1] - x[1:]) / self._scaling.states.span
        return Simulation(segments, errors, self._checks.excess(segments.constrained), costs)

    def outcome(self, scenario: Array, path: Path, simulation: Simulation, scale: float) -> Outcome:
        """Return a path that the plant follows as an optimum, whose cost has this scale."""
        x, u, segments = path.states, path.inputs, simulation.segments
        (d, t), z = scheduled(self._case, scenario, len(u)), segments.algebraics[:, -1]
        measurements = self._plant.measure(x[:-1], z, np.vstack([self._nominal.u, u[:-1]]), d, t)
        if not np.isfinite(simulation.costs.sum() + measurements.sum()):
            return Outcome("failed", "a cost or a measurement is NaN along the solution")
        if (runaway := np.abs(self._scaling.inputs.scaled(u)).max(axis=0) > UNBOUNDED / 2).any():
            name = self._case.inputs[runaway.argmax()].name
            return Outcome("failed", f"the cost falls without end as {name} grows; give it bounds")
        to_come = np.cumsum(simulation.costs[::-1])[::-1]
        times = np.append(t, t[-1] + path.lengths[-1] * self._case.sample_time)
        constrained = segments.constrained[:, -1].copy()  # a view would keep every point alive
        excess = self._plant.excess(constrained) / self._scaling.constrained.span
        violation = float(excess[(excess > OVERSHOOT) & self._along].sum())
        run = u, measurements, to_come, x, times, z, constrained
        optimum = DynamicOptimum(*run, cost_scale=scale, violation=violation)
        return Outcome("optimal", optima=(optimum,), solved_by=path.via)

    def violated(self, excess: Array) -> str:
        """Say which constraints these excesses (n, checks) break, of those that must be kept."""
        broken = self._strict & (excess.max(axis=0) > self.allowed)
        return self._cannot_keep(np.unique(self._checks.constraint[broken]))

    def breaks(self, scenario: Array, path: Path, by: float = 0.0) -> str:
        """Say which path constraints a path's own states break, by more than a scaled amount."""
        if not self._along.any():
            return ""
        d, t = scheduled(self._case, scenario, len(path.inputs))
        direct = self._case.discrete and self._plant.feedthrough
        x, t = (path.states[:-1], t) if direct else (path.states[1:], t + self._case.sample_time)
        excess = self._excess(x, path.algebraics, path.inputs, d, t[:, None]).max(axis=0)
        return self._cannot_keep(np.flatnonzero(self._along & (excess > by)))

    def starts_outside(self, scenario: Array) -> str:
        """Name a constraint that must be kept and is broken at the start, whatever the input."""
        return (
            self.broken_at_start(scenario) if (self._strict & ~self._checks.terminal).any() else ""
        )

    def broken_at_start(self, scenario: Array) -> str:
        """Name a path constraint that is broken at the start, whatever the input."""
        case, (_, z, u, _, _) = self._case, self._nominal
        d, t = scheduled(case, scenario, 1)
        excess = self._excess(case.initial(scenario), z, u, d[0], case.time_within(t, 0))
        for j in np.flatnonzero(self._along & (excess > NO_EXCESS)):
            if j not in self._plant.feedthrough:
                return f"starts outside the bounds of {case.constraints[j].title}"
        return ""

    def keeps(self, scenario: Array, path: Path, count: int) -> bool:
        """Whether the plant keeps the path constraints under a path's first `count` inputs."""
        (d, t), x = scheduled(self._case, scenario, count), path.states[:1]
        for k in range(count):
            now = slice(k, k + 1)
            segments = self._plant.advance(
                x, path.algebraics[now], path.inputs[now], d[now], t[now]
            )
            excess = self._checks.excess(segments.constrained)[0, ~self._checks.terminal]
            if not (excess <= 0).all():
                return False
            x = segments.states[:, -1]
        return True

    def _far_inside(self, x: Array) -> bool:
        """Whether all constraints are bounds that smooth states cannot reach between samples."""
        if self._bounds is None:
            return False
        steps = np.abs(np.diff(x, axis=0))
        reach = steps + 0.02 * self._scaling.states.span
        reach[1:] += steps[:-1]
        reach[:-1] += steps[1:]
        low, high = self._bounds
        return bool(((x[1:] - reach > low) & (x[1:] + reach < high)).all())

    def _excess(self, *point: Array) -> Array:
        return self._plant.excess(self._plant.constrained(*point)) / self._scaling.constrained.span

    def _cannot_keep(self, broken: np.ndarray) -> str:
        titles = " and ".join(self._case.constraints[j].title for j in broken)
        return f"cannot keep {titles} within bounds" if titles else ""
