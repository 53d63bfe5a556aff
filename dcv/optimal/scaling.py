"""Typical sizes of a dynamic case's quantities, so that the solver never sees its units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.errors import CaseError
from dcv.optimal.cost_scale import CostScale
from dcv.optimal.outcome import DynamicOptimum
from dcv.plant.dynamic import Plant
from dcv.plant.ranges import RUNS, hypercube, relative_violation, useful_range
from dcv.process.distributions import quantiles
from dcv.process.dynamic import DynamicCase
from dcv.process.past_inputs import move_of
from dcv.process.variables import Bounded, limits, names

_EARLY = 10  # samples, too few for a run to run away
_LEAST_SPREAD = 0.02  # of a constrained quantity's scale
ROUNDING = 1e-11  # of a quantity's size: samples that differ by less do not vary


@dataclass(frozen=True)
class Scale:
    """Maps a quantity to about -1..1."""

    centre: Array
    span: Array

    @classmethod
    def of(cls, samples: Array, lower: Array, upper: Array) -> "Scale":
        """Take the bounds where both are finite, and otherwise the bulk of the samples (n, m)."""
        low, centre, high = np.quantile(samples, [0.1, 0.5, 0.9], axis=0)
        # Of a quantity that never varies, only its size is known.
        span = np.where(centre != 0, 1e-3 * np.abs(centre), 1.0)
        for width in (np.ptp(samples, axis=0), high - low):
            span = np.where(width > ROUNDING * np.abs(centre), width / 2, span)
        # A far looser box says nothing about size, and nor does an equality.
        boxed = (lower < upper) & (upper - lower < 100 * span)
        lower, upper = np.where(boxed, lower, 0), np.where(boxed, upper, 0)
        return cls(
            np.where(boxed, (lower + upper) / 2, centre), np.where(boxed, (upper - lower) / 2, span)
        )

    def within(self, early: "Scale", growth: float) -> "Scale":
        """Keep to `growth` times an early scale. Runs that grow faster have run away."""
        reach = growth * early.span
        centre = np.clip(self.centre, early.centre - reach, early.centre + reach)
        return Scale(centre, np.clip(self.span, early.span, reach))

    def scaled(self, values: Array) -> Array:
        return (values - self.centre) / self.span

    def unscaled(self, values: Array) -> Array:
        return self.centre + values * self.span


@dataclass(frozen=True)
class Scaling:
    """Scales, and early sample intervals (x, u, d, t, next x) of the runs that they come from.

    The scale of an input spans its bounds, or the part of them that is of any use.
    """

    states: Scale
    algebraics: Scale
    inputs: Scale
    constrained: Scale
    cost: float
    probes: tuple[Array, ...]
    probed_algebraics: Array

    def cost_scale(self, case: DynamicCase) -> CostScale:
        spans = [scale.span for scale in (self.states, self.algebraics, self.inputs)]
        return CostScale(case, np.concatenate(spans))


class _Runs(NamedTuple):
    """Runs with constant inputs, as (steps, n, ...). A run that blows up is NaN from there on."""

    x: Array
    u: Array
    d: Array
    t: Array
    next_x: Array
    z: Array
    constrained: Array
    cost: Array  # so far, with the terminal cost


def probe(plant: Plant) -> Scaling:
    """Simulate a few whole runs with random constant inputs, and take the scales from them.

    Raises:
        CaseError: if the model cannot be integrated from any of them.
    """
    case, (low, high) = plant.case, _useful_inputs(plant)
    # An infinite horizon leads to a steady state, so its first samples show the largest values.
    steps = min(case.steps, _EARLY) if case.horizon == "infinite" else case.steps
    runs = _simulated(plant, low + hypercube(len(low)) * (high - low), np.arange(steps))
    finite = np.isfinite(np.concatenate(runs, axis=2).sum(axis=2))
    if not finite.any():
        raise CaseError(
            f"The model of {case.name!r} yields NaN or blows up within one sample, for every "
            "initial state and input that was tried."
        )
    early, growth = finite & (np.arange(steps) < _EARLY)[:, None], max(steps / _EARLY, 1)

    def scale(variables: Sequence[Bounded], *samples: Array) -> Scale:
        whole, first = (
            Scale.of(np.vstack([array[rows] for array in samples]), *limits(variables))
            for rows in (finite, early)
        )
        return whole.within(first, growth)

    constrained = scale(case.constraints, runs.constrained)
    for variable, width in zip(case.inputs, high - low, strict=True):
        if variable.rate:  # constant inputs do not show how large a move is
            j = names(case.constraints).index(move_of(variable))
            constrained.centre[j], constrained.span[j] = 0, min(variable.rate, width)
    whole, first = (_cost_spread(runs.cost[..., 0], rows) for rows in (finite, early))
    scaling = Scaling(
        states=scale(case.states, runs.x, runs.next_x),
        algebraics=scale(case.algebraics, runs.z),
        inputs=Scale((low + high) / 2, (high - low) / 2),
        constrained=constrained,
        cost=min(whole, growth * first) or whole,
        probes=tuple(array[early] for array in runs[:5]),
        probed_algebraics=runs.z[early],
    )
    if scaling.cost:
        return scaling
    # Every run costs the same, as in least time, so take the scale from the longest one.
    longest = finite.sum(axis=0).argmax()
    run = _Runs(*(array[finite[:, longest], longest] for array in runs))
    x = np.vstack([run.x, run.next_x[-1:]])
    return replace(
        scaling, cost=scaling.cost_scale(case)(x, run.z, run.u, run.d, run.t[:, 0]) or 1.0
    )


@lru_cache(8)
def probed(case: DynamicCase) -> Scaling:
    """Return the scales of a case, which are shared and must not be changed."""
    return probe(Plant(case))


def constraint_spreads(case: DynamicCase, optima: Sequence[DynamicOptimum]) -> Array:
    """Return how far each constrained quantity varies in optimal operation.

    One that stays on its limit counts as varying by a small share of what the inputs do to it.
    """
    values = np.concatenate([optimum.constrained for optimum in optima])
    least = _LEAST_SPREAD * probed(case).constrained.span if case.constraints else 0
    return np.asarray(np.maximum(np.ptp(values, axis=0), least))


def _useful_inputs(plant: Plant) -> tuple[Array, Array]:
    case = plant.case
    steps = np.unique(np.linspace(0, case.steps - 1, _EARLY).astype(int))  # spread over the run

    def judge(inputs: Array) -> tuple[Array, Array]:
        runs = _simulated(plant, np.vstack(list(inputs)), steps)
        violation = relative_violation(runs.constrained[-1], case.constraints)
        return runs.cost[-1].reshape(-1, RUNS), violation.reshape(-1, RUNS)

    return useful_range(case.inputs, judge)


def _simulated(plant: Plant, u: Array, steps: Indices) -> _Runs:
    """Hold inputs (n, n_u) for a sample at each of `steps`, keeping the states within bounds."""
    case = plant.case
    shares = np.random.default_rng(0).uniform(size=(RUNS, len(case.uncertainties)))
    scenarios = np.tile(quantiles(case.uncertainties, shares), (len(u) // RUNS, 1))
    x, disturbances = case.unpack(scenarios)
    z, cost, rows = np.tile(case.nominal_point.z, (len(u), 1)), np.zeros(len(u)), []
    for k in steps:
        d, t = disturbances[:, k], np.full(len(u), k * case.sample_time)
        path = plant.advance(x, z, u, d, t, parts=1)
        ends, z, cost = path.states[:, -1], path.algebraics[:, -1], cost + path.cost[:, -1]
        final = plant.terminal_cost(ends, z, u, d, t + case.sample_time)
        total = cost + np.where(np.isnan(final), 0, final)
        rows.append((x, u, d, t[:, None], ends, z, path.constrained[:, -1], total[:, None]))
        x = np.clip(ends, *limits(case.states))
    return _Runs(*map(np.stack, zip(*rows, strict=True)))


def _cost_spread(costs: Array, rows: Mask) -> float:
    """Return by how much the better runs differ in cost, at the last of their `rows`."""
    alive = np.flatnonzero(rows[0])
    final = costs[rows.sum(axis=0)[alive] - 1, alive]
    gap = np.subtract(*np.quantile(final, [0.6, 0.1]))
    return float(gap if gap > ROUNDING * np.median(np.abs(final)) else 0)
