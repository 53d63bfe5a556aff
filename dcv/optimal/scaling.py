"""Typical sizes of a dynamic case's quantities, so that the solver never sees its units."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError
from dcv.process.distributions import quantiles
from dcv.process.plant import Plant
from dcv.process.variables import limits

_RUNS, _STEPS = 16, 10


@dataclass(frozen=True)
class Scale:
    """Maps a quantity to about -1..1."""

    centre: Array
    span: Array

    @classmethod
    def of(cls, samples: Array, lower: Array, upper: Array) -> "Scale":
        """Take the bounds where both are finite, and otherwise the bulk of the samples (n, m)."""
        low, centre, high = np.quantile(samples, [0.1, 0.5, 0.9], axis=0)
        span = np.maximum((high - low) / 2, 1e-3 * np.abs(centre))
        span = np.where(span > 0, span, 1.0)
        boxed = upper - lower < 100 * span  # a far looser box says nothing about size
        lower, upper = np.where(boxed, lower, 0), np.where(boxed, upper, 0)
        return cls(
            np.where(boxed, (lower + upper) / 2, centre), np.where(boxed, (upper - lower) / 2, span)
        )

    def scaled(self, values: Array) -> Array:
        return (values - self.centre) / self.span

    def unscaled(self, values: Array) -> Array:
        return self.centre + values * self.span


@dataclass(frozen=True)
class Scaling:
    """Scales, and the sample intervals (x, u, d, t, next x) that they were read from."""

    states: Scale
    algebraics: Scale
    inputs: Scale
    constrained: Scale
    cost: float
    probes: tuple[Array, ...]


def probe(plant: Plant) -> Scaling:
    """Simulate a few short runs with random constant inputs, and take the scales from them.

    Raises:
        CaseError: if the model cannot be integrated from any of them.
    """
    case = plant.case
    rng = np.random.default_rng(0)
    x, disturbances = case.unpack(
        quantiles(case.uncertainties, rng.uniform(size=(_RUNS, len(case.uncertainties))))
    )
    low, high = limits(case.inputs)
    u = rng.uniform(low, high, size=(_RUNS, len(low)))
    z = np.tile(case.nominal_point.z, (_RUNS, 1))
    rows, cost = [], np.zeros(_RUNS)
    for k in range(min(_STEPS, case.steps)):
        d, t = disturbances[:, k], np.full(_RUNS, k * case.sample_time)
        path = plant.advance(x, z, u, d, t)
        ends = path.states[:, -1]
        rows.append((x, u, d, t[:, None], ends, path.algebraics[:, -1], path.constrained[:, -1]))
        alive = np.isfinite(ends).all(axis=1, keepdims=True)
        x = np.where(alive, np.clip(ends, *limits(case.states)), x)
        z = np.where(alive, path.algebraics[:, -1], z)
        cost += np.nan_to_num(path.cost[:, -1])
    cost += np.nan_to_num(plant.terminal_cost(x, z, u, d, t))
    columns = [np.concatenate(column) for column in zip(*rows, strict=True)]
    finite = np.isfinite(np.hstack(columns)).all(axis=1)
    if not finite.any():
        raise CaseError(
            f"The model of {case.name!r} yields NaN or blows up within one sample, for every "
            "initial state and input that was tried."
        )
    *probes, algebraics, constrained = (column[finite] for column in columns)
    spread = np.subtract(*np.quantile(cost, [0.6, 0.1]))
    return Scaling(
        states=Scale.of(np.vstack([probes[0], probes[-1]]), *limits(case.states)),
        algebraics=Scale.of(algebraics, *limits(case.algebraics)),
        inputs=Scale((low + high) / 2, (high - low) / 2),
        constrained=Scale.of(constrained, *limits(case.constraints)),
        cost=float(spread if spread > 1e-9 * np.abs(cost).max() else np.abs(cost).max() or 1.0),
        probes=tuple(probes),
    )
