"""What a design asks of its matrices, judged whatever their units."""

import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array
from dcv.errors import DesignError

DEPENDENT = 1e-9  # The least ratio of singular values in a balanced matrix of full rank.
_SINGULAR = 1e-14  # The least ratio of eigenvalues in a definite matrix with a unit diagonal.


def as_matrix(
    name: str, values: ArrayLike, rows: int | None = None, columns: int | None = None
) -> Array:
    """Return a finite matrix with as many rows and columns as are asked for."""
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise DesignError(f"The {name} must be a matrix of numbers, not {values!r}.") from None
    if matrix.ndim < 2:
        matrix = matrix.reshape((1, -1) if rows == 1 else (-1, 1))
    if not matrix.size or matrix.shape != (rows or len(matrix), columns or matrix.shape[1]):
        raise DesignError(
            f"The {name} must have the shape ({rows or 'any'}, {columns or 'any'}), "
            f"not {np.shape(values)}."
        )
    if not np.isfinite(matrix).all():
        raise DesignError(f"The {name} has entries that are not finite.")
    return matrix


def as_sizes(name: str, values: ArrayLike, count: int) -> Array:
    """Return `count` magnitudes, given as one number for all, a vector or a diagonal matrix."""
    sizes = as_matrix(name, values)
    if sizes.shape == (count, count) and not (sizes - np.diag(sizes.diagonal())).any():
        sizes = sizes.diagonal()
    if sizes.size not in (1, count) or (sizes < 0).any():
        raise DesignError(f"The {name} must be {count} numbers, each 0 or more, not {values!r}.")
    return sizes.ravel() * np.ones(count)


def as_hessian(values: ArrayLike, size: int) -> Array:
    """Return a symmetric, positive definite matrix."""
    hessian = as_matrix("Hessian", values, size, size)
    if not is_positive_definite("Hessian", hessian):
        raise DesignError(
            "The Hessian is not positive definite, so the reference point is not a strict minimum. "
            "Check the optimum, and remove the inputs that active constraints use up."
        )
    return (hessian + hessian.T) / 2


def is_positive_definite(name: str, matrix: Array) -> bool:
    """Judge a matrix whatever the units of its rows, refusing one that is not symmetric."""
    if (matrix.diagonal() <= 0).any():
        return False
    scale = np.sqrt(matrix.diagonal())
    scaled = matrix / np.outer(scale, scale)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-6):
        raise DesignError(f"The {name} is not symmetric.")
    values = np.linalg.eigvalsh(scaled)
    return bool(values[0] > _SINGULAR * values[-1])


def balancing(matrix: Array) -> tuple[Array, Array]:
    """Return the units (rows, 1) and (columns,) in which each row and column peaks at about 1."""
    rows, columns = np.ones((len(matrix), 1)), np.ones(matrix.shape[1])
    for _ in range(20):  # Ruiz's iteration
        sizes = np.abs(matrix / rows / columns)
        for units, peaks in ((rows[:, 0], sizes.max(axis=1)), (columns, sizes.max(axis=0))):
            units *= np.sqrt(np.where(peaks > 0, peaks, 1.0))
    return rows, columns


def rank(matrix: Array) -> int:
    """Return the rank of a matrix once its units are balanced."""
    rows, columns = balancing(matrix)
    return int(np.linalg.matrix_rank(matrix / rows / columns, rtol=DEPENDENT))


def require_full_rank(gain: Array) -> None:
    """Raise a DesignError unless measurements with this gain (n_y, n_u) can steer every input."""
    n_y, n_u = gain.shape
    if n_y < n_u:
        raise DesignError(f"Too few measurements: {n_u} inputs need at least {n_u}, not {n_y}.")
    if rank(gain) < n_u:
        raise DesignError(
            f"The gain is rank-deficient: all {n_y} measurements together cannot tell the "
            f"{n_u} inputs apart. Add a measurement that responds differently to them."
        )


def unsteered(H: Array, gain: Array) -> bool:
    """Whether H G is singular, in which case no input can hold c = H y at zero."""
    product, terms = H @ gain, np.abs(H) @ np.abs(gain)
    return rank(product * (np.abs(product) > 1e-12 * terms)) < len(H)
