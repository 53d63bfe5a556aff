"""Minimise a loss in the free parameters of a structured H."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf
from scipy.optimize import minimize

from dcv.arrays import Array
from dcv.design.checks import unsteered
from dcv.design.closed_form import decouple, square_root
from dcv.design.expansion import Expansion
from dcv.design.structure import Family, Structure
from dcv.errors import DesignError

Objective = Callable[[Array], tuple[float, Array]]  # H -> its loss and the derivative by H

_PIVOT = 1e-12  # The least share of a parameter's effect that the others cannot produce.
_RIDGE = 1e-10
_ITERATIONS = 300
_STARTS = 8


def batch_shortcut(structure: Structure, data: Expansion, reference: Array, units: Array) -> Array:
    """Return the H of least loss when Jcc is V Juu V, with V = `reference`^(-1/2).

    Zhou et al., Eqs. 42 to 45. V depends on how the inputs are scaled, so each is taken in its
    entry of `units` (m,).
    """
    V = units[:, None] * np.linalg.inv(square_root(reference * np.outer(units, units))) / units
    return nearest(structure, data, V.T @ data.hessians @ V, np.zeros(structure.index.shape))


def nearest(structure: Structure, data: Expansion, curvatures: Array, target: Array) -> Array:
    """Return the H for which H - `target` loses least, with Jcc frozen at `curvatures`.

    Raises:
        DesignError: if the data leave a parameter undecided.
    """
    family = structure.family()
    if not family.basis.shape[1]:
        return family.offset
    factor, scale, undecided = _factorised(family, data, curvatures, ridge=0)
    if undecided is not None:
        raise DesignError(
            f"Entry {structure.parameter_name(undecided)} of H is undecided: its term has zero "
            "noise, and in the optimal data it follows from the other terms. Give it noise, fix "
            "the entry, or choose fewer measurements or a simpler structure."
        )
    slope = family.slope(data.frozen_slope(family.offset - target, curvatures))
    return family.offset - family.step(cho_solve((factor, False), slope / scale) / scale)


def descend(
    family: Family,
    data: Expansion,
    start: Array,
    objective: Objective | None = None,
    tolerance: float = 1e-10,
) -> Array:
    """Go from `start` to a local minimum of the loss of `data`, or of an objective like it.

    L-BFGS runs in coordinates where the loss with Jcc frozen has a unit Hessian, so that it needs
    few iterations whatever the units. The result never loses more than `start`.
    """
    objective = objective or data.loss_and_slope
    first = objective(start)[0]
    if not (family.basis.shape[1] and 0 < first < np.inf):
        return start
    factor, scale, _ = _factorised(family, data, data.curvatures(start), _RIDGE)
    scale = scale / np.sqrt(first) * 4  # the first trial step then costs about 3 % of the loss
    best = (first, start)

    def scaled(z: Array) -> tuple[float, Array]:
        nonlocal best
        H = start + family.step(solve_triangular(factor, z, check_finite=False) / scale)
        with np.errstate(all="ignore"):
            loss, slope = objective(H)
        if not np.isfinite(loss + slope.sum()):
            return 2.0, np.zeros_like(z)  # worse than the start, so the line search backs off
        best = (loss, H) if loss < best[0] else best
        slope = solve_triangular(factor, family.slope(slope) / scale, "T", check_finite=False)
        return loss / first, slope / first

    options = {"maxfun": _ITERATIONS, "ftol": tolerance, "gtol": tolerance, "maxcor": 30}
    minimize(scaled, np.zeros(len(scale)), jac=True, method="L-BFGS-B", options=options)
    return best[1]


def restructured(structure: Structure, data: Expansion, H: Array) -> Array:
    """Return the static H of a structure that loses least, given the best one that has none.

    Any Q H loses the same as H, but comes nearer to the structure or less near. So several are
    brought into the structure, and descended from.

    Raises:
        DesignError: if the structure leaves the inputs no way to hold c at zero.
    """
    H, gain = decouple(H, data.gains[0, 1:]), data.gains[0]
    family, fixed = structure.family(), structure.values != 0
    # A little noise on every term makes the nearest matrix unique, and this is only a start.
    sizes = data.samples.std(axis=0) + 1e-2 * np.abs(data.samples).max(axis=0)
    blurred = replace(data, noise=np.hypot(data.noise, 1e-2 * np.where(sizes > 0, sizes, 1)))
    whitened = square_root(data.hessians[0]) @ H
    mixes = np.random.default_rng(0).normal(size=(_STARTS, len(H), len(H)))
    found = []
    for target in [H, *mixes @ whitened]:
        wanted, present = (structure.values * target).sum(axis=1), (fixed * target**2).sum(axis=1)
        target = target * np.divide(wanted, present, np.ones(len(H)), where=wanted != 0)[:, None]
        start = nearest(structure, blurred, blurred.curvatures(target), target)
        if not unsteered(start, gain):
            found.append(descend(family, data, start))
    if not found:
        raise DesignError(
            "With these fixed and tied entries, H times the gain is singular: the inputs cannot "
            "hold the CVs at zero. Leave more entries free."
        )
    return min(found, key=data.loss)


def _factorised(
    family: Family, data: Expansion, curvatures: Array, ridge: float
) -> tuple[Array, Array, int | None]:
    """Return R and s with normal matrix = (R s)' (R s), and the first undecided parameter."""
    normal = _normal_matrix(family, data, curvatures)
    scale = np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1.0))
    normal /= scale
    normal /= scale[:, None]
    normal[np.diag_indices_from(normal)] += ridge
    factor, failed = dpotrf(normal.T, overwrite_a=True)
    weak = np.flatnonzero(factor.diagonal()[: failed - 1 if failed else None] ** 2 < _PIVOT)
    return factor, scale, int(weak[0]) if weak.size else failed - 1 if failed else None


def _normal_matrix(family: Family, data: Expansion, curvatures: Array) -> Array:
    """Return the Hessian by the parameters of the loss with Jcc frozen.

    Entries (r, c) and (s, d) of H meet in the mean of Jcc[r, s] (y[c] y[d] + W2[c, d]). Only free
    entries are visited, a row of H at a time, so the Kronecker products of Eq. 38 never exist.
    """
    entries = np.flatnonzero(np.diff(family.basis.indptr))
    rows, columns = np.divmod(entries, len(data.noise))
    basis, terms = family.basis[entries], data.optima[..., columns]
    normal = np.zeros((basis.shape[1], basis.shape[1]))
    for row in np.unique(rows):
        own = np.flatnonzero(rows == row)
        weights = curvatures[:, row, rows]
        block = np.tensordot(terms[..., own], terms * weights[:, None], ([0, 1], [0, 1]))
        block /= len(data.samples)
        block += (columns[own, None] == columns) * data.noise[columns] ** 2 * weights.mean(axis=0)
        touched = np.unique(basis[own].indices)
        normal[touched] += basis[own][:, touched].T @ (block @ basis)
    return normal
