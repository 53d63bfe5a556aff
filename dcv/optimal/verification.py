"""Verify a solver's path on the plant, whose adaptive integrator also gives the reported cost."""

from dataclasses import dataclass
from math import prod

import numpy as np

from dcv.arrays import Array, Mask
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
    """A path's intervals, each integrated from its own start, as an unstable plant demands.

    That of a batch of paths has a first axis more.
    """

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
        (d, t), runs = scheduled(self._case, scenario, u.shape[-2]), u.shape[:-2]
        plain = not len(self._checks.point) or (gentle and self.far_inside(x).all())
        given = (a.reshape(t.size, a.shape[-1]) for a in (x[..., :-1, :], path.algebraics, u, d))
        x_0, z_0, held, d_0 = given
        rows = self._plant.advance(
            x_0, z_0, held, d_0, t.ravel(), durations.ravel(), 1 if plain else POINTS, prod(runs)
        )
        segments = Segments(*(a.reshape(*t.shape, *a.shape[1:]) for a in vars(rows).values()))
        x_end, z, u, d = (a[..., -1, :] for a in (x, segments.algebraics[..., -1, :], u, d))
        costs = segments.cost[..., -1].copy()
        costs[..., -1] += self._plant.terminal_cost(x_end, z, u, d, (t + durations)[..., -1])
        errors = (segments.states[..., -1, :] - x[..., 1:, :]) / self._scaling.states.span
        return Simulation(segments, errors, self._checks.excess(segments.constrained), costs)

    def outcomes(
        self, scenario: Array, path: Path, simulation: Simulation, scale: Array
    ) -> list[Outcome]:
        """Return a path that the plant follows as an optimum, or each of a batch.

        `scale` is that of the cost.
        """
        x, u, segments = path.states, path.inputs, simulation.segments
        (d, t), z = scheduled(self._case, scenario, u.shape[-2]), segments.algebraics[..., -1, :]
        before = np.roll(u, 1, axis=-2)
        before[..., 0, :] = self._nominal.u
        measurements = self._plant.measure(x[..., :-1, :], z, before, d, t)
        finite = np.isfinite(simulation.costs.sum(axis=-1) + measurements.sum(axis=(-2, -1)))
        runaway = np.abs(self._scaling.inputs.scaled(u)).max(axis=-2) > UNBOUNDED / 2
        to_come = np.cumsum(simulation.costs[..., ::-1], axis=-1)[..., ::-1]
        ends = t[..., -1:] + path.lengths[..., -1:] * self._case.sample_time
        constrained = segments.constrained[..., -1, :].copy()  # a view would keep every point alive
        excess = self._plant.excess(constrained) / self._scaling.constrained.span
        violation = np.where((excess > OVERSHOOT) & self._along, excess, 0).sum(axis=(-2, -1))
        run = u, measurements, to_come, x, np.concatenate([t, ends], axis=-1), z, constrained

        def outcome(i: tuple[int, ...]) -> Outcome:
            if not finite[i]:
                return Outcome("failed", "a cost or a measurement is NaN along the solution")
            if runaway[i].any():
                name = self._case.inputs[runaway[i].argmax()].name
                reason = f"the cost falls without end as {name} grows; give it bounds"
                return Outcome("failed", reason)
            optimum = DynamicOptimum(
                *(a[i] for a in run), cost_scale=float(scale[i]), violation=float(violation[i])
            )
            return Outcome("optimal", optima=(optimum,), solved_by=path.via)

        return list(map(outcome, np.ndindex(u.shape[:-2])))

    def violated(self, excess: Array) -> str:
        """Say which constraints these excesses (n, checks) break, of those that must be kept."""
        broken = self._strict & (excess.max(axis=0) > self.allowed)
        return self.cannot_keep(np.unique(self._checks.constraint[broken]))

    def breaks(self, scenario: Array, path: Path, by: float = 0.0) -> str:
        """Say which path constraints a path's own states break, by more than a scaled amount."""
        return self.cannot_keep(np.flatnonzero(self.broken(scenario, path, by)))

    def broken(self, scenario: Array, path: Path, by: float = 0.0) -> Mask:
        """Return those constraints (..., n_g), for a path or a batch."""
        if not self._along.any():
            return np.zeros((*scenario.shape[:-1], len(self._along)), bool)
        (d, t), x = scheduled(self._case, scenario, path.lengths.shape[-1]), path.states
        direct = self._case.discrete and self._plant.feedthrough
        x, t = (x[..., :-1, :], t) if direct else (x[..., 1:, :], t + self._case.sample_time)
        excess = self._excess(x, path.algebraics, path.inputs, d, t[..., None]).max(axis=-2)
        return np.asarray(self._along & (excess > by))

    def starts_outside(self, scenario: Array) -> str:
        """Name a constraint that must be kept and is broken at the start, whatever the input."""
        for j in np.flatnonzero(self.lost_at_start(scenario)):
            return f"starts outside the bounds of {self._case.constraints[j].title}"
        return ""

    def lost_at_start(self, scenario: Array) -> Mask:
        """Return all such constraints (..., n_g), for a scenario or a batch."""
        return self.broken_at_start(scenario) & (self._strict & ~self._checks.terminal).any()

    def broken_at_start(self, scenario: Array) -> Mask:
        """Return which path constraints (..., n_g) are broken at the start, whatever the input."""
        case, (_, z, u, _, _) = self._case, self._nominal
        d, t = scheduled(case, scenario, 1)
        excess = self._excess(case.initial(scenario), z, u, d[..., 0, :], case.time_within(t, 0))
        broken = self._along & (excess > NO_EXCESS)
        broken[..., self._plant.feedthrough] = False
        return broken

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

    def far_inside(self, x: Array) -> Mask:
        """Return if all constraints are bounds that smooth states (..., n + 1, n_x) cannot reach
        between samples.
        """
        if self._bounds is None:
            return np.zeros(x.shape[:-2], bool)
        steps, (low, high) = np.abs(np.diff(x, axis=-2)), self._bounds
        reach, x = steps + 0.02 * self._scaling.states.span, x[..., 1:, :]
        reach[..., 1:, :] += steps[..., :-1, :]
        reach[..., :-1, :] += steps[..., 1:, :]
        return np.asarray(((x - reach > low) & (x + reach < high)).all(axis=(-2, -1)))

    def _excess(self, *point: Array) -> Array:
        return self._plant.excess(self._plant.constrained(*point)) / self._scaling.constrained.span

    def cannot_keep(self, broken: np.ndarray) -> str:
        titles = " and ".join(self._case.constraints[j].title for j in broken)
        return f"cannot keep {titles} within bounds" if titles else ""
