"""Find runs that are only locally optimal, from the data alone.

The optimal cost varies smoothly with where a run starts, and a local optimum lies above it. So a
run stands out if similar starts agree on another input, and reach a clearly lower cost with it.
"""

import numpy as np
from scipy.spatial import KDTree

from dcv.arrays import Array, Indices
from dcv.data.examples import Examples
from dcv.scales import column_scales

_CLEAR = 6  # a gap is clear if it is so many times the scatter
_OTHER_INPUT = 0.4  # and, in standard deviations, this large
_COSTLIER = 0.5  # or this share of how much the cost varies over the similar starts


def dominated_runs(examples: Examples) -> Indices:
    """Return the numbers of the runs that similar ones show not to be the best."""
    starts = examples.picked(np.unique(examples.runs, return_index=True)[1])
    points = starts.observations / column_scales(starts.observations)
    values = np.column_stack([starts.cost_to_go, starts.inputs / column_scales(starts.inputs)])
    count = max(24, 6 * (1 + points.shape[1]))
    if len(points) <= count:
        return np.empty(0, dtype=np.intp)
    similar = KDTree(points).query(points, count + 1)[1]
    terms = np.insert(points[similar] - points[:, None], 0, 1, axis=2)
    plane, scatter = _lower_plane(terms, values[similar])
    fitted = terms @ plane
    above = np.sort((values[similar] - fitted)[..., 0], axis=1)
    gap = values - plane[:, 0]
    # Curvature lifts the costs off the plane by degrees, and another branch in one jump.
    jump = np.where(above[:, 1:] <= gap[:, :1] * (1 + 1e-9), np.diff(above, axis=1), 0).max(axis=1)
    least = np.maximum(_CLEAR * scatter[:, 0], _COSTLIER * np.ptp(fitted[..., 0], axis=1))
    other = np.abs(gap[:, 1:]) > np.maximum(_CLEAR * scatter[:, 1:], _OTHER_INPUT)
    return starts.runs[(jump > np.maximum(least, gap[:, 0] / 2)) & other.any(axis=1)]


def _lower_plane(terms: Array, values: Array) -> tuple[Array, Array]:
    """Fit (cost, inputs) in each neighbourhood to the half that costs least, beside the fit.

    `terms` are (n, k, 1 + d) and `values` (n, k, m). Returns coefficients (n, 1 + d, m), and the
    scatter (n, m) of that half.
    """
    residuals = values
    for _ in range(4):
        half = np.argsort(residuals[..., 0], axis=1)[:, : terms.shape[1] // 2, None]
        kept_terms, kept = (np.take_along_axis(a, half, axis=1) for a in (terms, values))
        plane = np.linalg.pinv(kept_terms, rcond=1e-6) @ kept
        residuals = values - terms @ plane
    return plane, np.take_along_axis(residuals, half, axis=1).std(axis=1)
