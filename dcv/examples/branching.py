"""Find where examples lie on several branches, or jump, and how far apart the branches are."""

import numpy as np
from scipy.spatial import KDTree

from dcv.data.examples import Examples
from dcv.scales import column_scales

_NEIGHBOURS, _FEWEST = 24, 4  # of an example, and those that must share its branch
_CLEAR, _LEAST = 5, 0.1  # a gap is so many times the scatter within the branch, and this much more
_STEEP = 10  # the slope from which a change counts as a jump


def narrow_gap(examples: Examples) -> float | None:
    """Return a gap that nearly all those between branches exceed, in standard deviations of u.

    There is none if similar observations never have inputs in separate clusters.
    """
    if len(examples) <= _NEIGHBOURS:
        return None
    seen, u = (a / column_scales(a) for a in (examples.observations, examples.inputs))
    apart, similar = KDTree(seen).query(seen, _NEIGHBOURS)
    distances = np.linalg.norm(u[similar] - u[:, None], axis=2)
    order, rows = distances.argsort(axis=1), np.arange(len(u))
    distances, apart = (np.take_along_axis(a, order, axis=1) for a in (distances, apart))
    last = np.diff(distances, axis=1).argmax(axis=1)
    within, gaps = distances[rows, last], distances[rows, last + 1]
    clear = (gaps > _CLEAR * within + _LEAST) & (gaps > _STEEP * apart[rows, last + 1])
    gaps = gaps[clear & (last >= _FEWEST)]
    return float(np.quantile(gaps, 0.05)) if len(gaps) >= _FEWEST else None
