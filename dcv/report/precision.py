"""How well a figure is known, and writing it with no more digits than that."""

import math

import numpy as np

from dcv.arrays import Array

_MOST_DIGITS = 9


def half_width(values: Array) -> float:
    """Return half of Student's 95 % confidence interval of the mean of two or more values."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))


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


def with_error(value: float, error: float) -> str:
    """Write a value and its error to the same decimal place."""
    return f"{to_within(value, error)} ± {to_within(error, error)}"
