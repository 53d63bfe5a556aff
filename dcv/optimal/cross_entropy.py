"""A good run of a scenario by the cross-entropy method, which needs neither slopes nor scales.

Under constant inputs a culture may starve or wash out, so that its product never appears. The runs
that this search ends on show how large everything is in good operation.

De Boer, Kroese, Mannor and Rubinstein (2005).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal.attempts import Attempt, trying
from dcv.optimal.paths import Path, stages
from dcv.optimal.scaling import ROUNDING, Scale, Scaling, probe
from dcv.plant.dynamic import ROUGH, Plant
from dcv.process.dynamic import DynamicCase

_KNOTS = 8  # values of each input, between which it is interpolated
_RUNS, _ELITE, _GENERATIONS = 64, 12, 16  # runs in a generation, the best of them, generations
_ALONG, _ACROSS = 1.3, 0.3  # the spread of new runs: along the elite, and in each knot alone


def scaling_for(plant: Plant, solver: str) -> Scaling:
    """Return the scales of a case. For the sequential solver, they are those of good runs."""
    scaling = probe(plant)
    return CrossEntropy(plant.case, scaling).scaling() if solver == "sequential" else scaling


class _Runs(NamedTuple):
    """Runs as (n, steps, ...), each of which stands still after its own length."""

    inputs: Array
    states: Array
    algebraics: Array
    constrained: Array
    cost: Array
    violation: Array
    lengths: Indices


class CrossEntropy:
    """Searches for the least violation and then cost, within the scale of the inputs."""

    def __init__(self, case: DynamicCase, scaling: Scaling) -> None:
        self._plant, self._scaling = Plant(case, ROUGH), scaling

    def starts(self, scenario: Array, count: int) -> Iterator[Path]:
        """Yield the best run of each of so many searches."""
        for seed in range(count):
            with trying(Attempt.CROSS_ENTROPY):
                runs = self._elite(scenario, seed)
            x, z, u = runs.states[0], runs.algebraics[0], runs.inputs[0, : (n := runs.lengths[0])]
            yield Path(x[: n + 1], z[:n], u, np.ones(n), warm=True).by(Attempt.CROSS_ENTROPY)

    def scaling(self) -> Scaling:
        """Return the scales of good runs of the nominal scenario."""
        case, known = self._plant.case, self._scaling
        runs = self._elite(case.nominal, 0)
        (d, t), x = case.schedule(case.nominal, n := runs.lengths[0]), runs.states[0, : n + 1]
        z, u = runs.algebraics[0, :n], runs.inputs[0, :n]
        return replace(
            known,
            probes=(x[:-1], u, d, t[:, None], x[1:]),
            probed_algebraics=z,
            states=_spanning(runs.states, known.states),
            constrained=_spanning(runs.constrained, known.constrained),
            cost=max(known.cost, known.cost_scale(case)(x, z, u, d, t) / 4),
        )

    def _elite(self, scenario: Array, seed: int) -> _Runs:
        case, rng = self._plant.case, np.random.default_rng(seed)
        places = np.linspace(0, _KNOTS - 1, stages(case, scenario))
        weights = np.maximum(1 - np.abs(places[:, None] - np.arange(_KNOTS)), 0)
        # Many of the first runs keep near a bound, as a feed must while a culture is small.
        each = (_RUNS, 1, len(case.inputs))
        levels = rng.uniform(size=each) ** 3 * rng.uniform(0, 4, (_RUNS, _KNOTS, each[2]))
        knots = rng.choice([-1, 1], each) * (1 - levels)
        for _ in range(_GENERATIONS):
            inputs = self._scaling.inputs.unscaled(np.clip(weights @ knots, -1, 1))
            runs = _simulated(self._plant, scenario, inputs, self._scaling.constrained.span)
            order = np.lexsort((runs.cost, runs.violation))[:_ELITE]
            knots = _offspring(knots[order], rng)
        return _Runs._make(part[order] for part in runs)


def _offspring(elite: Array, rng: np.random.Generator) -> Array:
    """Keep the better half of the elite, and draw the other runs around it."""
    parents = elite[: _ELITE // 2]
    count, deviations = _RUNS - len(parents), elite - elite.mean(axis=0)
    along = np.tensordot(rng.normal(size=(count, _ELITE)), deviations, 1) / np.sqrt(_ELITE)
    across = deviations.std(axis=0) * rng.normal(size=along.shape)
    return np.concatenate([parents, parents.mean(axis=0) + _ALONG * along + _ACROSS * across])


def _simulated(plant: Plant, scenario: Array, inputs: Array, spans: Array) -> _Runs:
    """Apply inputs (n, steps, n_u). Each constraint's violation is in units of its span."""
    case, (n, count, _) = plant.case, inputs.shape
    d, t = (np.repeat(a[:, None], n, axis=1) for a in case.schedule(scenario, count))
    states = np.tile(case.initial(scenario), (n, count + 1, 1))
    z = np.tile(case.nominal_point.z, (n, count, 1))
    constrained = np.zeros((n, count, len(case.constraints)))
    cost, lengths, live = np.zeros(n), np.zeros(n, np.intp), np.arange(n)
    for k in range(count):
        now = inputs[live, k], d[k, live], t[k, live]
        path = plant.advance(states[live, k], z[live, k], *now, parts=1)
        states[live, k + 1 :], z[live, k:] = path.states[:, -1:], path.algebraics[:, -1:]
        constrained[live, k:] = path.constrained[:, -1:]
        cost[live] += path.cost[:, -1]
        lengths[live] += 1
        if case.horizon == "free":
            live = live[plant.excess(path.constrained[:, -1])[:, -1] > 0]
        if not live.size:
            break
    last = lengths - 1, np.arange(n)
    end = inputs[last[::-1]], d[last], t[last] + case.sample_time
    cost += plant.terminal_cost(states[:, -1], z[:, -1], *end)
    excess = np.maximum(plant.excess(constrained), 0) / spans
    terminal = np.array([constraint.terminal for constraint in case.constraints], dtype=bool)
    violation = np.where(terminal, excess[:, -1], excess.max(axis=1)).sum(axis=1)
    return _Runs(inputs, states, z, constrained, cost, violation + 0 * cost, lengths)


def _spanning(samples: Array, known: Scale) -> Scale:
    """Return the scale of samples (runs, steps, m), or the known one where they do not vary."""
    low, high = np.fmin.reduce(samples, (0, 1)), np.fmax.reduce(samples, (0, 1))
    varies = high - low > ROUNDING * np.abs(high + low)
    centre, span = (high + low) / 2, (high - low) / 2
    return Scale(np.where(varies, centre, known.centre), np.where(varies, span, known.span))
