"""How well a figure is known, and writing it with no more digits than that.

Losses are skewed, and most samples of them lack the largest ones, so Student's interval of their
mean is too short on that side. Each end of ours is a quantile of the Bayesian bootstrap (Rubin,
1981) of the sample and one more value, which stands for the tail that was not seen. With a known
bound for that value, this is the interval of Learned-Miller and Thomas (2019), "A new confidence
interval for the mean of a bounded random variable". A loss has no bound, so we extrapolate one.
"""

import math

import numpy as np

from dcv.arrays import Array

_QUANTILE = 0.975  # of each end of a 95 % interval
# The unseen value lies beyond the largest by up to this many times the largest's distance from the
# mean. Chosen by simulation: less fails on wide lognormal losses, and more is long for the rest.
_TAIL_REACH = 3
_FEWEST_VALUES = 59  # to show, 95 times in 100, what happens in one scenario of 20
_MOST_SKEWNESS = 0.5  # of the mean. It nears 1 when a single value makes up all the spread.
_MOST_DIGITS = 9


def mean_interval(values: Array) -> tuple[float, float]:
    """Return a 95 % confidence interval of the mean of two or more values, which may be skewed.

    It contains Student's interval. See `too_few` for when not to rely on it.
    """
    mean = float(values.mean())
    return mean - _margin(mean - values), mean + _margin(values - mean)


def half_width(values: Array) -> float:
    """Return the least h for which the mean ± h contains `mean_interval`."""
    deviations = values - values.mean()
    return max(_margin(deviations), _margin(-deviations))


def too_few(values: Array) -> bool:
    """Tell whether the sample is too small for its interval: short, or ruled by a few values."""
    skewness = _skewness(values) / math.sqrt(len(values))
    return len(values) < _FEWEST_VALUES or abs(skewness) > _MOST_SKEWNESS


def _margin(deviations: Array) -> float:
    """Return how far the true mean may lie above that of a sample, given less its mean."""
    from scipy.special import gammaincinv, stdtrit  # slow to import

    n = len(deviations)
    student = stdtrit(n - 1, _QUANTILE) * deviations.std(ddof=1) / math.sqrt(n)
    reach = 1 + _TAIL_REACH * max(_skewness(deviations), 0) / math.sqrt(n)
    extended = np.append(deviations, reach * deviations.max())
    # The bootstrap's mean has known moments, so a gamma distribution takes the place of draws.
    spread = extended.std() / math.sqrt(n + 2)
    skewness = 2 * _skewness(extended) * math.sqrt(n + 2) / (n + 3)
    shape = 4 / max(skewness, 1e-3) ** 2  # a normal distribution, if skewed the other way
    quantile = (gammaincinv(shape, _QUANTILE) - shape) / math.sqrt(shape)
    return float(max(student, extended.mean() + quantile * spread))


def _skewness(values: Array) -> float:
    return float(np.mean(((values - values.mean()) / (values.std() or 1.0)) ** 3))


def significant(value: float | None, digits: int = 3) -> float | None:
    """Round for a table."""
    return None if value is None else float(f"{value:.{digits}g}")


def duration(seconds: float | None) -> str:
    """Write a time to two digits, in a unit that suits it."""
    if seconds is None:
        return "-"
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{significant(seconds / size, 2):g} {unit}"


def to_within(value: float, error: float) -> str:
    """Write `value` down to the second digit of `error`, or to three digits if that is zero."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.3g}"
    place = math.floor(math.log10(error)) - 1
    if not (rounded := round(value, -place)):
        return "0"
    leading = math.floor(math.log10(abs(rounded)))
    digits = min(leading - place + 1, _MOST_DIGITS)
    if -5 < leading < 7:
        return f"{rounded:.{max(digits - leading - 1, 0)}f}"
    return f"{rounded:.{digits - 1}e}"


def with_interval(value: float, low: float, high: float) -> str:
    """Write a value and the ends of its interval to the same decimal place."""
    middle, first, last = (to_within(each, (high - low) / 2) for each in (value, low, high))
    return f"{middle} ({first} to {last})"
