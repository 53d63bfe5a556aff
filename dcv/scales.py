"""The typical size and range of sampled values, which their bounds may overstate by any amount."""

import numpy as np

from dcv.arrays import Array

_MARGIN = 10.0


def variation(optimal: Array, lower: Array, upper: Array) -> Array:
    """Return how far each column of optimal values (n, m) varies. It is never zero.

    One that stays put counts as varying by a hundredth of its size. If that is zero too, as for
    a valve that stays shut, it varies by 1, or less if its bounds are closer.
    """
    fallback = np.where(upper > lower, np.minimum(upper - lower, 1.0), 1.0)
    size = np.maximum(np.ptp(optimal, axis=0), 1e-2 * np.abs(optimal).max(axis=0))
    return np.where(size > 1e-6 * fallback, size, fallback)


def working_range(
    optimal: Array, lower: Array, upper: Array, margin: float = _MARGIN
) -> tuple[Array, Array]:
    """Return the bounds, drawn in to `margin` variations beyond the optimal values (n, m)."""
    room = margin * variation(optimal, lower, upper)
    return (
        np.maximum(lower, optimal.min(axis=0) - room),
        np.minimum(upper, optimal.max(axis=0) + room),
    )


def column_scales(samples: Array) -> Array:
    """Return each column's standard deviation, or a harmless scale if the column is constant."""
    deviation, size = samples.std(axis=0), np.abs(samples).max(axis=0)
    return np.where(deviation > 1e-7 * size, deviation, np.where(size > 0, size, 1.0))
