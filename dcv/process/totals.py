"""Find the weighted sums of states that a model conserves, such as the mass in a closed vessel."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.symbolic.rowwise import Rowwise

_ROUNDING = 1e-12  # of their sizes, a weighted sum of rates that is zero
_SPARE = 16  # sampled points, beyond one for each equation


def conserved_totals(equations: ca.Function, centre: Array, n_states: int) -> dict[int, Array]:
    """Return the weights (n_states,) of each total, by a state whose rate follows from the others.

    `equations` gives the rates and then the algebraic residuals, from all the variables in one
    vector. They are sampled near `centre` and far from it, where a valve or weir may have opened.
    """
    rng, count = np.random.default_rng(0), equations.nnz_out(0) + _SPARE
    spread = np.repeat([0.1, 1, 4], count)[:, None]
    draws = spread * rng.normal(size=(len(spread), len(centre)))
    values = Rowwise(equations)(np.where(centre, centre, 1) * np.exp(draws))
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < count:
        return {}
    sizes = np.median(np.abs(values), axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    peaks = np.abs(values / sizes).max(axis=1, keepdims=True)
    _, strengths, directions = np.linalg.svd(values / sizes / np.where(peaks, peaks, 1), False)
    totals, found = directions[strengths <= _ROUNDING * strengths[0], :n_states], {}
    for k, total in enumerate(totals):  # Gaussian elimination gives each total a state of its own
        state = int(np.abs(total).argmax())
        if abs(total[state]) > np.sqrt(_ROUNDING):
            total /= total[state]
            totals[k + 1 :] -= np.outer(totals[k + 1 :, state], total)
            found[state] = np.where(np.abs(total) > 100 * _ROUNDING, total, 0) / sizes[:n_states]
    return found
