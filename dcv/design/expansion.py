"""The loss of a linear CV, expanded to second order around optimal operation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcv.arrays import Array
from dcv.design.checks import is_positive_definite
from dcv.errors import DesignError

_BLOCK = 2**20  # entries of the gains that are worked on at once, which bounds the temporaries


@dataclass(frozen=True)
class Expansion:
    """Optimal data for m inputs and p terms, the first term being the constant 1.

    A batch is the same as a steady state, once the inputs and terms of all its steps are stacked.
    Each of n points has its own derivatives, which k optima share. A global design has k = 1, and
    a local one n = 1.
    """

    optima: Array  # (n, k, p)
    gains: Array  # (n, p, m)
    hessians: Array  # (n, m, m)
    noise: Array  # (p,) standard deviations

    @property
    def samples(self) -> Array:
        """All the optima, a row each."""
        return self.optima.reshape(-1, len(self.noise))

    @property
    def extremes(self) -> Array:
        """The range (2, p) that the optima of a local design stand for."""
        return self.samples.mean(axis=0) + np.outer([-3, 3], self.samples.std(axis=0))

    def spread_by(self, changes: Array) -> Self:
        """Replace the one optimum by points with the covariance of `changes` (n_d, p) summed."""
        if not len(changes):
            return self
        steps = np.sqrt(len(changes)) * np.vstack([changes, -changes])
        return replace(self, optima=self.optima + steps)

    def reading(self, measurements: Sequence[int]) -> Self:
        """Keep the constant and these measurements, which count from 0 after it."""
        kept = np.append(0, np.add(measurements, 1))
        optima, gains = self.optima[..., kept], self.gains[:, kept]
        return replace(self, optima=optima, gains=gains, noise=self.noise[kept])

    def require_minima(self) -> None:
        """Raise a DesignError unless every Hessian is positive definite."""
        if bad := sum(not is_positive_definite("Hessian", hessian) for hessian in self.hessians):
            raise DesignError(
                f"The Hessian is not positive definite at {bad} of {len(self.hessians)} optima, so "
                "the loss has no quadratic form there. Either active constraints hold the inputs, "
                "or the cost does not depend on all of them."
            )

    def curvatures(self, H: Array) -> Array:
        """Return Jcc (n, m, m), the Hessian in terms of c. Zhou et al., Eq. 9."""
        return np.concatenate([K for _, _, K in self._blocks(H)])

    def loss(self, H: Array) -> float:
        """Return the average loss of H (m, p): Zhou et al., Eqs. 15 and 34; Su et al., Eq. 21."""
        return self.loss_and_slope(H)[0]

    def loss_and_slope(self, H: Array) -> tuple[float, Array]:
        """Return the loss and its derivative by H. The loss is infinite if H G is singular."""
        loss, slope = 0.0, np.zeros_like(H)
        noisy = (H * self.noise**2) @ H.T
        try:
            for part, inverse, K in self._blocks(H):
                c = part.optima @ H.T
                KM = K @ (c.mT @ c / c.shape[1] + noisy)
                loss += np.trace(KM, axis1=1, axis2=2).sum() / 2
                slope += len(K) * part.frozen_slope(H, K)
                slope -= np.tensordot(KM @ inverse.mT, part.gains, ([0, 2], [0, 2]))
        except np.linalg.LinAlgError:
            return np.inf, slope
        return float(loss) / len(self.gains), slope / len(self.gains)

    def frozen_slope(self, H: Array, curvatures: Array) -> Array:
        """Return the derivative of the loss by H if Jcc is frozen, which makes it quadratic."""
        weighted = (self.optima @ H.T @ curvatures).reshape(-1, len(H))
        noisy = curvatures.mean(axis=0) @ H * self.noise**2
        return weighted.T @ self.samples / len(weighted) + noisy

    def _blocks(self, H: Array) -> Iterator[tuple["Expansion", Array, Array]]:
        """Yield some points at a time, with inv(H G) and Jcc at each."""
        size = max(1, _BLOCK // H.size)
        for start in range(0, len(self.gains), size):
            rows = slice(start, start + size)
            part = Expansion(self.optima[rows], self.gains[rows], self.hessians[rows], self.noise)
            inverse = np.asarray(np.linalg.inv(H @ part.gains), dtype=float)
            yield part, inverse, inverse.mT @ part.hessians @ inverse
