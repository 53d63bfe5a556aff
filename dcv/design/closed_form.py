"""Static designs with a closed form, on plain matrices.

The null space methods are Alstad and Skogestad's, and the exact local method is Halvorsen et al.'s.
Su et al. is "Lagrange-Based Global Self-Optimizing Control for Constraint Activeness Varying
Processes".

Throughout, `gain` is dy/du (n_y, n_u), `hessian` is d2J/du2 (n_u, n_u) and `sensitivity` is
F = dy*/dd (n_y, n_d), the change of the optimal measurements with the disturbances. Sizes of
disturbances and noise are the diagonals of Wd and Wn.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, polar

from dcv.arrays import Array
from dcv.design.checks import (
    DEPENDENT,
    as_hessian,
    as_matrix,
    as_sizes,
    balancing,
    rank,
    require_full_rank,
    unsteered,
)
from dcv.errors import DesignError


class LocalLoss(NamedTuple):
    """The loss near an optimum, with disturbances and noise measured in their given sizes."""

    worst: float
    """The largest, when together they have a 2-norm of at most 1."""
    average: float
    """The mean, when they are uncorrelated and the sizes are standard deviations."""


def optimal_sensitivity(
    gain: ArrayLike, disturbance_gain: ArrayLike, hessian: ArrayLike, cross_hessian: ArrayLike
) -> Array:
    """Return F = Gyd - Gy inv(Juu) Jud, which holds at an unconstrained optimum."""
    G = as_matrix("gain", gain)
    Gd = as_matrix("disturbance gain", disturbance_gain, len(G))
    Jud = as_matrix("cross Hessian", cross_hessian, G.shape[1], Gd.shape[1])
    return Gd - G @ np.linalg.solve(as_hessian(hessian, G.shape[1]), Jud)


def nullspace(sensitivity: ArrayLike, gain: ArrayLike) -> Array:
    """Return the H (n_u, n_y) with H F = 0 and H Gy = I.

    Raises:
        DesignError: unless there is exactly one measurement for each input and each independent
            disturbance, and they tell all of those apart.
    """
    G = as_matrix("gain", gain)
    needed = G.shape[1] + rank(as_matrix("sensitivity", sensitivity, len(G)))
    if len(G) > needed:
        raise DesignError(
            f"The null space method takes {needed} measurements here, one for each input and each "
            f"independent disturbance; {len(G)} leave H undecided. Choose among them, or let "
            "extended_nullspace spend the others on noise."
        )
    return extended_nullspace(sensitivity, G, 1.0)


def extended_nullspace(sensitivity: ArrayLike, gain: ArrayLike, noise: ArrayLike) -> Array:
    """Return the H (n_u, n_y) with H F = 0 and H Gy = I that passes the least noise.

    Raises:
        DesignError: if the measurements cannot tell the inputs and disturbances apart, or if
            there are some to spare and zero noise leaves their use undecided.
    """
    G = as_matrix("gain", gain)
    F = as_matrix("sensitivity", sensitivity, len(G))
    require_full_rank(G)
    units, columns = balancing(F)
    directions = units * np.linalg.svd(F / units / columns)[0][:, : rank(F)]
    both = np.hstack([G, directions])
    if rank(both) < both.shape[1]:
        cause = "Too few measurements" if len(G) < G.shape[1] + F.shape[1] else "Rank deficiency"
        raise DesignError(
            f"{cause}: these {len(G)} cannot tell the {G.shape[1]} inputs from the {F.shape[1]} "
            "disturbances, so no H has H F = 0. Add measurements, or use exact_local."
        )
    return _least_error(np.diag(as_sizes("noise", noise, len(G))), both)[: G.shape[1]]


def exact_local(
    sensitivity: ArrayLike, gain: ArrayLike, disturbances: ArrayLike, noise: ArrayLike
) -> Array:
    """Return the H (n_u, n_y) with H Gy = I that minimises both local losses.

    Raises:
        DesignError: if the measurements cannot tell the inputs apart, or zero noise leaves H
            undecided.
    """
    G = as_matrix("gain", gain)
    require_full_rank(G)
    return _least_error(_local_errors(sensitivity, disturbances, noise, len(G)), G)


def local_loss(
    H: ArrayLike,
    sensitivity: ArrayLike,
    gain: ArrayLike,
    hessian: ArrayLike,
    disturbances: ArrayLike,
    noise: ArrayLike,
) -> LocalLoss:
    """Return the local losses of holding H y (n_u,) at its nominal optimal value.

    With M = Juu^(1/2) inv(H Gy) H [F Wd, Wn], they are half the square of M's largest singular
    value and of its Frobenius norm.
    """
    G = as_matrix("gain", gain)
    errors = _local_errors(sensitivity, disturbances, noise, len(G))
    root = square_root(as_hessian(hessian, G.shape[1]))
    M = root @ decouple(as_matrix("H", H, G.shape[1], len(G)), G) @ errors.T
    return LocalLoss(float(np.linalg.norm(M, 2) ** 2 / 2), float(np.linalg.norm(M) ** 2 / 2))


def shortcut(samples: ArrayLike, gain: ArrayLike, hessian: ArrayLike, noise: ArrayLike) -> Array:
    """Return the H (n_u, 1 + n_y) of least average loss when the CV Hessian is taken as constant.

    Su et al., Eq. 26, which scales H so that H Gy = Juu^(1/2). `samples` is (n, n_y), one optimal
    measurement vector a row, and `noise` holds standard deviations. `gain` and `hessian` belong to
    the reference point. The first column of H multiplies the constant 1.

    Raises:
        DesignError: as `exact_local` does, or if the Hessian is not positive definite.
    """
    G = as_matrix("gain", gain)
    Y = as_matrix("samples", samples, columns=len(G))
    root = square_root(as_hessian(hessian, G.shape[1]))
    mean = Y.mean(axis=0)
    return centred(root @ exact_local((Y - mean).T, G, len(Y) ** -0.5, noise), mean)


def decouple(H: ArrayLike, gain: ArrayLike) -> Array:
    """Return inv(H Gy) H, which loses the same as H and gives each input a CV of its own.

    Su et al., Remark 6. H is (n_u, n_y), or has a first column more for the constant 1.

    Raises:
        DesignError: if H Gy is singular.
    """
    G = as_matrix("gain", gain)
    matrix = as_matrix("H", H, G.shape[1])
    if matrix.shape[1] - len(G) not in (0, 1):
        raise DesignError(f"H must have {len(G)} or {len(G) + 1} columns, not {matrix.shape[1]}.")
    if unsteered(matrix[:, -len(G) :], G):
        raise DesignError(
            "H times the gain is singular: the inputs cannot hold these CVs at zero, as some "
            "combination of them responds to no input."
        )
    return np.linalg.solve(matrix[:, -len(G) :] @ G, matrix).astype(float)


def centred(H: Array, measurements: Array) -> Array:
    """Put before H (n_u, n_y) the constant that makes c zero at these measurements."""
    return np.column_stack([-H @ measurements, H])


def square_root(hessian: Array) -> Array:
    """Return the symmetric root of a positive definite matrix.

    It is the Cholesky factor, rotated. Eigenvalues would lose the inputs that have small units.
    """
    factor = cholesky(hessian)
    return polar(factor)[0].T @ factor


def _local_errors(
    sensitivity: ArrayLike, disturbances: ArrayLike, noise: ArrayLike, n_y: int
) -> Array:
    """Return [F Wd, Wn] transposed: a row for each cause of error."""
    F = as_matrix("sensitivity", sensitivity, n_y)
    Wd, Wn = as_sizes("disturbances", disturbances, F.shape[1]), as_sizes("noise", noise, n_y)
    return np.vstack([(F * Wd).T, np.diag(Wn)])


def _least_error(errors: Array, gain: Array) -> Array:
    """Minimise |H errors'| subject to H gain = I, for a gain of full rank.

    The constraint is eliminated, so the errors need full rank only where the gain leaves a choice.
    The textbook formula inverts their moment, and fails as soon as one measurement is exact.
    """
    n = gain.shape[1]
    units, columns = balancing(np.column_stack([gain, np.linalg.norm(errors, axis=0)]))
    errors = errors / units.T / columns[n]
    Q, R = np.linalg.qr(gain / units / columns[:n], mode="complete")
    particular, free = np.linalg.solve(R[:n], Q[:, :n].T).T, Q[:, n:]
    choice, _, _, strengths = np.linalg.lstsq(errors @ free, -errors @ particular)
    if (strengths < DEPENDENT).any():
        raise DesignError(
            "H is undecided: some combination of the measurements has zero noise and responds to "
            "neither inputs nor disturbances. Give the measurements noise, or use fewer."
        )
    return ((particular + free @ choice) / units / columns[:n]).T
