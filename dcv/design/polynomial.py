"""Least-squares polynomials, fitted in centred variables and given in the original ones."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy.special import comb

from dcv.arrays import Array, Indices
from dcv.design.checks import DEPENDENT
from dcv.errors import DesignError


@dataclass(frozen=True)
class Polynomial:
    """Each row of `coefficients` (m, p) weighs the monomials that `powers` (p, n) describe."""

    coefficients: Array
    powers: Indices

    @classmethod
    def fitted(cls, y: Array, targets: Array, degree: int) -> Self:
        """Return the polynomial in y (count, n) nearest to `targets` (count, m).

        Raises:
            DesignError: if the samples do not decide its coefficients.
        """
        n = y.shape[1]
        factors = (f for d in range(degree + 1) for f in combinations_with_replacement(range(n), d))
        powers = np.array([np.bincount(np.array(f, dtype=int), minlength=n) for f in factors])
        mean = y.mean(axis=0)
        scales = np.where(y.std(axis=0) > 1e-12 * np.abs(mean), y.std(axis=0), np.inf)
        terms = _monomials((y - mean) / scales, powers)
        weights, _, rank, _ = np.linalg.lstsq(terms, targets, rcond=DEPENDENT)
        if rank < len(powers):
            raise DesignError(
                f"The {len(y)} samples decide only {rank} of the {len(powers)} coefficients: they "
                "are too few, or some terms have zero noise and follow from the others. Use noisy "
                "samples, fewer measurements or a lower degree."
            )
        # The binomial theorem gives each centred monomial in terms of the plain ones.
        high, low = powers[:, None], powers[None]
        parts = comb(high, low) * (-mean) ** np.maximum(high - low, 0) / scales**high
        return cls(weights.T @ parts.prod(axis=2), powers)

    def __call__(self, y: Array) -> Array:
        return _monomials(y, self.powers) @ self.coefficients.T

    def slope(self, y: Array) -> Array:
        """Return the derivative (m, n) at one point."""
        lowered = np.maximum(self.powers[:, None] - np.eye(len(y), dtype=int), 0)
        return self.coefficients @ (self.powers * (y**lowered).prod(axis=2))


def _monomials(y: Array, powers: Indices) -> Array:
    return np.column_stack([(y[:, row > 0] ** row[row > 0]).prod(axis=1) for row in powers])
