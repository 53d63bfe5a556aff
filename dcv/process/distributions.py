"""Distributions of disturbances, initial states and noise."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError


@dataclass(frozen=True)
class Uniform:
    """Every value from `low` to `high` is equally likely. Noise of +-a is `Uniform(-a, a)`."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not (_finite(self.low, self.high) and self.low <= self.high):
            raise CaseError(f"{self} needs finite limits, with the lower one first.")

    @classmethod
    def around(cls, centre: float, fraction: float) -> "Uniform":
        """Return the range `centre` +- `fraction` of it."""
        return cls(centre - abs(centre) * fraction, centre + abs(centre) * fraction)

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2

    @property
    def std(self) -> float:
        return (self.high - self.low) / math.sqrt(12)

    def quantile(self, probability: Array) -> Array:
        return self.low + probability * (self.high - self.low)


@dataclass(frozen=True)
class Normal:
    """A Gaussian distribution."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        if not (_finite(self.mean, self.std) and self.std >= 0):
            raise CaseError(f"{self} needs a finite mean and a standard deviation of 0 or more.")

    def quantile(self, probability: Array) -> Array:
        from scipy.special import ndtri  # slow to import, and `dcv.load` never needs it

        return self.mean + self.std * ndtri(probability)


Distribution = Uniform | Normal


def as_distribution(value: Distribution | float | None, what: str) -> Distribution:
    """Read a number as a distribution with no spread, and None as zero."""
    if isinstance(value, Uniform | Normal):
        return value
    try:
        number = float(0 if value is None else value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise CaseError(f"{what} must be a number, Uniform(...) or Normal(...), not {value!r}.")
    return Uniform(number, number)


def quantiles(distributions: list[Distribution], probabilities: Array) -> Array:
    """Map probabilities (..., n) to values, the last axis running over the distributions."""
    values = np.empty_like(probabilities)
    for i, distribution in enumerate(distributions):
        values[..., i] = distribution.quantile(probabilities[..., i])
    return values


def _finite(*values: object) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)
