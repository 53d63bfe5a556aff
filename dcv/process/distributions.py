"""Distributions of disturbances, initial states and noise."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from dcv.arrays import Array, Indices
from dcv.errors import CaseError

SCORES = np.linspace(-5, 5, 401)  # of the standard normal distribution
_DENSITY = np.exp(-(SCORES**2) / 2)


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


@dataclass(frozen=True)
class Tabulated:
    """Any distribution, as its quantiles at `SCORES`. Unless `discrete`, they are interpolated."""

    values: Sequence[float]
    discrete: bool = False

    @classmethod
    def of(cls, distribution: Any, what: str) -> "Tabulated":
        """Record one of SciPy's distributions."""
        inverse = getattr(distribution, "ppf", None) or distribution.icdf
        try:
            values = np.array(inverse([NormalDist().cdf(score) for score in SCORES]), float)
        except (TypeError, ValueError):
            values = np.array(math.nan)
        if values.shape != SCORES.shape or not np.isfinite(values).all():
            raise CaseError(f"{what} must be a distribution of one number, with valid parameters.")
        return cls(tuple(values.tolist()), discrete=bool((values == values.round()).all()))

    @cached_property
    def mean(self) -> float:
        return float(np.average(self.values, weights=_DENSITY))

    @cached_property
    def std(self) -> float:
        return math.sqrt(np.average(np.subtract(self.values, self.mean) ** 2, weights=_DENSITY))

    def quantile(self, probability: Array) -> Array:
        place = np.interp(Normal(0, 1).quantile(probability), SCORES, range(len(SCORES)))
        return np.interp(place.round() if self.discrete else place, range(len(SCORES)), self.values)


@dataclass(frozen=True)
class Samples:
    """Values of the quantity `name`, each as likely as any other, and more for tests alone.

    Those of different quantities that have as many values are one joint distribution: a scenario
    takes the same row of each.
    """

    name: str
    values: Sequence[float]
    held_out: Sequence[float] = ()

    @cached_property
    def mean(self) -> float:
        return float(np.mean(self.values))

    @cached_property
    def std(self) -> float:
        return float(np.std(self.values))

    def rows(self, probability: Array) -> Indices:
        """Return where the quantiles stand among the values."""
        ranks = np.multiply(probability, len(self.values)).astype(np.intp)
        return np.argsort(self.values, kind="stable").take(ranks, mode="clip")

    def quantile(self, probability: Array) -> Array:
        return np.take(self.values, self.rows(probability))


Distribution = Uniform | Normal | Tabulated | Samples


def is_distribution(value: object) -> bool:
    """Whether it is one of ours, or of SciPy's."""
    return isinstance(value, Distribution) or hasattr(value, "ppf") or hasattr(value, "icdf")


def as_distribution(value: Any, what: str) -> Distribution:
    """Read a number as a distribution with no spread, and None as zero."""
    if is_distribution(value):
        return value if isinstance(value, Distribution) else Tabulated.of(value, what)
    try:
        number = float(0 if value is None else value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise CaseError(
            f"{what} must be a number, Uniform(...), Normal(...) or a distribution of SciPy's, "
            f"not {value!r}."
        )
    return Uniform(number, number)


def for_tests(distribution: Distribution) -> Distribution:
    """Return the samples that were held out, if there are any."""
    if isinstance(distribution, Samples) and distribution.held_out:
        return Samples(distribution.name, distribution.held_out)
    return distribution


def quantiles(distributions: list[Distribution], probabilities: Array) -> Array:
    """Map probabilities (..., n) to values, the last axis running over the distributions.

    Of a joint distribution, only the probability of the quantity that varies first is used.
    """
    values = np.empty_like(probabilities)
    for i, distribution in enumerate(distributions):
        values[..., i] = distribution.quantile(probabilities[..., i])
    for group in _joint(distributions):
        rows = next(iter(group.values())).rows(probabilities[..., next(iter(group))])
        for i, samples in group.items():
            values[..., i] = np.take(samples.values, rows)
    return values


def covariance(distributions: list[Distribution]) -> Array:
    matrix = np.diag([distribution.std**2 for distribution in distributions])
    for group in _joint(distributions):
        matrix[np.ix_([*group], [*group])] = np.cov([s.values for s in group.values()], bias=True)
    return matrix


def _joint(distributions: list[Distribution]) -> list[dict[int, Samples]]:
    """Return the samples that are drawn together, by place. A name that recurs is drawn anew."""
    groups, seen = defaultdict[tuple[int, int], dict[int, Samples]](dict), Counter[str]()
    for i, samples in enumerate(distributions):
        if isinstance(samples, Samples) and samples.std:
            groups[len(samples.values), seen[samples.name]][i] = samples
            seen[samples.name] += 1
    return list(groups.values())


def _finite(*values: object) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)
