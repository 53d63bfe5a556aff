"""States off the optimal runs, each labelled by solving again from there.

Optimal trajectories alone never show how to get back to one, and may all lie on a constraint.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.data.dataset import Trajectory, trajectories
from dcv.data.scenarios import draw
from dcv.data.solving import Solved
from dcv.data.source import Source
from dcv.estimation.kalman import KalmanFilter
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import constraint_spreads
from dcv.plant.dynamic import Plant
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.scales import column_scales
from dcv.simulation.closed_loop import simulate
from dcv.simulation.episodes import Runs

_ACTIVE = 0.01  # of its range, the distance from a bound at which a constraint counts as active
PUSHES = 3  # the most samples in a row that a perturbation lasts
DITHER = 1 / 3  # the most noise on a controller's moves, in deviations of the optimal input
_TRIED, _SIMILAR = 6, 8  # scenarios run for each that is relabelled, and those it is compared with


def active_share(problem: Problem, solved: Solved) -> float:
    """Return the share of the optimal samples at which a path constraint is active."""
    constraints = problem.case.constraints
    values, (low, high) = np.concatenate([o.constrained for o in solved.paths]), limits(constraints)
    room = np.minimum(values - low, high - values) - problem.margins
    along = np.array([not constraint.terminal for constraint in constraints], dtype=bool)
    assert isinstance(problem.case, DynamicCase)
    near = _ACTIVE * constraint_spreads(problem.case, solved.paths)
    return float(((room < near) & along).any(axis=1).mean())


class Relabeller:
    """Makes runs that end in a few optimal `rows`.

    `kick` is the size of a typical push, by input, and `far` that of a gross violation, by
    constraint. The outcome of each solve is counted in `tally`.
    """

    def __init__(
        self, case: Case, source: Source, kick: Array, far: Array, rows: int, tally: Counter[str]
    ) -> None:
        assert isinstance(case, DynamicCase)
        self._far = far
        self._source, self._case, self._plant = source, case, Plant(case)
        self._kick, self._tally = kick, tally
        # A late sensor's next readings lie before the state that is solved from.
        self._rows = 1 if any(sensor.delay for sensor in case.measurements) else rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Relabeller, (
            self._case,
            self._source,
            self._kick,
            self._far,
            self._rows,
            self._tally,
        )

    def perturbed(
        self, solved: Solved, count: int, longest: int, rng: np.random.Generator
    ) -> list[Trajectory]:
        """Follow an optimum for a while, and then push the inputs off it for a few samples."""
        case, plant = self._case, self._plant
        picks = rng.integers(len(solved.paths), size=count)
        optima, scenarios = [solved.paths[i] for i in picks], solved.scenarios[solved.usable[picks]]
        ends = self._moments(np.array([min(len(o.inputs), case.steps) for o in optima]), rng)
        steps = np.maximum(ends - rng.integers(1, longest + 1, count), 0)
        ys = [list(o.measurements[: k + 1]) for o, k in zip(optima, steps, strict=True)]
        us = [list(o.inputs[:k]) for o, k in zip(optima, steps, strict=True)]
        xs = [list(o.states[: k + 1]) for o, k in zip(optima, steps, strict=True)]
        x = np.array([o.states[k] for o, k in zip(optima, steps, strict=True)])
        z = np.array([o.algebraics[k] for o, k in zip(optima, steps, strict=True)])
        pushes, disturbances = self._pushes(count, longest, rng), case.unpack(scenarios)[1]
        for push in pushes.swapaxes(0, 1):
            live = np.flatnonzero(steps < ends)
            if not live.size:
                break
            k = steps[live]
            best = np.array([optima[i].inputs[steps[i]] for i in live])
            u = np.clip(best + push[live], *limits(case.inputs))
            path = plant.advance(x[live], z[live], u, disturbances[live, k], k * case.sample_time)
            x[live], z[live], steps[live] = path.states[:, -1], path.algebraics[:, -1], k + 1
            later = disturbances[live, k + 1], (k + 1) * case.sample_time
            for i, y, move in zip(live, plant.measure(x[live], z[live], u, *later), u, strict=True):
                ys[i].append(y)
                us[i].append(move)
                xs[i].append(x[i].copy())
        pasts = [
            Trajectory.history(
                case.delayed(np.array(y)),
                np.array([*u, 0 * self._kick]),
                np.hstack([path, d[: len(y)]]),
            ).noisy(case, rng)
            for y, u, path, d in zip(ys, us, xs, disturbances, strict=True)
        ]
        return self._labelled(self._resumed(scenarios, pasts), pasts, "perturbed states", rng)

    def visited(
        self, controller: Controller, count: int, dither: float, rng: np.random.Generator
    ) -> list[Trajectory]:
        """Run the controller on new scenarios, with some dither, and stop each at a random step.

        That is before it strays far outside a constraint: what went wrong lies earlier.
        """
        case = self._case
        scenarios = draw(case, count, "random", rng)
        runs = simulate(
            controller, self._plant, scenarios, rng, self._pushes(count, case.steps, rng) * dither
        )
        strayed = np.insert((runs.excess > self._far).any(axis=2), case.steps, True, axis=1)
        ends = self._moments(np.minimum(runs.lengths, strayed.argmax(axis=1) + 1), rng)
        stops = np.arange(count), ends
        return self._stopped(
            controller, scenarios, runs, stops, "states visited in closed loop", rng
        )

    def losing(
        self, controller: Controller, count: int, rng: np.random.Generator
    ) -> list[Trajectory]:
        """Run the controller on new scenarios, and stop early in those that it seems to lose in.

        Those cost much more than similar scenarios do: they take a wrong turn, or lie at a jump.
        """
        scenarios = draw(self._case, _TRIED * count + _SIMILAR, "random", rng)
        runs = simulate(controller, self._plant, scenarios, rng)
        costs = np.nan_to_num(runs.cost, nan=np.fmax.reduce(runs.cost, initial=0))
        points = scenarios / column_scales(scenarios)
        similar = costs[KDTree(points).query(points, _SIMILAR)[1]]
        weights = np.maximum(costs - np.quantile(similar, 0.1, axis=1), 0) ** 2 + 1e-300
        picks = rng.choice(len(costs), count, p=weights / weights.sum())
        steps = (runs.lengths[picks] * rng.uniform(size=count) ** 4 / 3).astype(int)
        stops = np.unique([picks, steps], axis=1)
        return self._stopped(controller, scenarios, runs, stops, "states of costly runs", rng)

    def _stopped(
        self,
        controller: Controller,
        scenarios: Array,
        runs: Runs,
        stops: Sequence[Indices] | Indices,
        label: str,
        rng: np.random.Generator,
    ) -> list[Trajectory]:
        """Label these steps of these runs. A Kalman filter's estimate stands for the state."""
        case, signals = self._case, controller.signals
        truth = np.concatenate([runs.states[:, :-1], case.unpack(scenarios)[1]], axis=2)
        pasts = [
            Trajectory.history(runs.measurements[i], runs.inputs[i], truth[i]).first(k + 1)
            for i, k in zip(*stops, strict=True)
        ]
        if not isinstance(signals.filter, KalmanFilter):
            return self._labelled(self._resumed(scenarios[stops[0]], pasts), pasts, label, rng)
        read = signals.filter.sensors
        seen = np.array(
            [signals.observations(p.measurements[:, read], p.inputs)[-1] for p in pasts]
        )
        estimates = zip(stops[1], signals.filter.values(seen), strict=True)
        return self._labelled(np.array([case.expected(*e) for e in estimates]), pasts, label, rng)

    def _resumed(self, scenarios: Array, pasts: Sequence[Trajectory]) -> Array:
        case, pairs = self._case, zip(scenarios, pasts, strict=True)
        return np.array(
            [case.resumed(s, len(p.inputs) - 1, p.truth[-1, : len(case.states)]) for s, p in pairs]
        )

    def _moments(self, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Pick a step of each run. Where operation goes on, early ones say the most."""
        shares = rng.uniform(size=len(lengths))
        settles = self._case.horizon == "infinite" and not self._case.reads_time
        return (lengths * (shares**2 if settles else shares)).astype(int)

    def _pushes(self, count: int, steps: int, rng: np.random.Generator) -> Array:
        sizes = rng.uniform(size=(count, 1, 1)) ** 2  # mostly small, as a good controller's errors
        return self._kick * sizes * rng.normal(size=(count, steps, len(self._kick)))

    def _labelled(
        self, scenarios: Array, pasts: Sequence[Trajectory], label: str, rng: np.random.Generator
    ) -> list[Trajectory]:
        """Solve scenarios, each of which starts at the last row of its past."""
        case = self._case
        # In order of time, the scenarios of a chunk share a horizon and warm-start each other.
        order = np.argsort(scenarios[:, 0], kind="stable")
        order = order[np.isfinite(scenarios[order]).all(axis=1)]
        solved = self._source.solve(scenarios[order], label, recover=True)
        self._tally.update(solved.tally())
        chosen = case.with_optima("global") if case.optima == "local" else case
        runs = []
        for i, outcome in zip(order, solved.outcomes, strict=True):
            for run in trajectories(chosen, Solved(scenarios[[i]], [outcome], solved.key)):
                run = run.first(self._rows).noisy(case, rng)
                run.measurements[0] = pasts[i].measurements[-1]
                runs.append(run.after(pasts[i].first(-1)))
        return runs
