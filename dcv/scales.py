"""The typical size and range of sampled values, which their bounds may overstate by any amount."""

import numpy as np

from dcv.arrays import Array

_MARGIN = (
    10.0  # variations beyond the optimal values, within which a controller is expected to work
)
_STILL = 1e-6  # a change by this share of a value's size is the solver's inaccuracy


def variation(optimal: Array, lower: Array, upper: Array) -> Array:
    """Return how far each column of optimal values (n, m) varies. It is never zero.

    One that stays put counts as varying by a hundredth of its size. If that is zero too, as for
    a valve that stays shut, it varies by 1, or less if its bounds are smaller or closer.
    """
    bounds = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)
    fallback = np.min([np.where(size > 0, size, 1.0) for size in (upper - lower, bounds)], axis=0)
    fallback = np.minimum(fallback, 1.0)
    spread, size = np.ptp(optimal, axis=0), np.abs(optimal).max(axis=0)
    spread = np.where(spread > _STILL * size, spread, 1e-2 * size)
    return np.where(spread > _STILL * fallback, spread, fallback)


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
