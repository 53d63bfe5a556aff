"""What is known of the parameters before a log, in coordinates that a search can move freely in."""

from collections.abc import Sequence

import numpy as np

from dcv.arrays import Array
from dcv.process.distributions import SCORES, Normal, Samples, Tabulated
from dcv.process.variables import Parameter

_CERTAIN = 3.0  # the score up to which a prior must keep its sign, for a logarithm to be of use


class Priors:
    """Each parameter is the quantile at a score, which has the standard normal distribution."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        from scipy.special import ndtr  # slow to import

        self._tables = []
        for distribution in (parameter.distribution for parameter in parameters):
            if isinstance(distribution, Samples) or getattr(distribution, "discrete", False):
                distribution = Normal(distribution.mean, distribution.std)  # which has a density
            table = distribution.values if isinstance(distribution, Tabulated) else None
            self._tables.append(np.array(table or distribution.quantile(ndtr(SCORES))))
        ends = [self.values(np.full(len(parameters), score)) for score in (-_CERTAIN, _CERTAIN)]
        self.signs = np.sign(ends[0]) * (ends[0] * ends[1] > 0)  # or 0, if it may be either
        self.deviations = np.array([parameter.distribution.std for parameter in parameters])

    def values(self, scores: Array) -> Array:
        return np.array(
            [np.interp(s, SCORES, t) for s, t in zip(scores, self._tables, strict=True)]
        )

    def scores(self, values: Array) -> Array:
        return np.array(
            [np.interp(v, t, SCORES) for v, t in zip(values, self._tables, strict=True)]
        )

    def slopes(self, scores: Array) -> Array:
        half = (SCORES[1] - SCORES[0]) / 2
        return (self.values(scores + half) - self.values(scores - half)) / (2 * half)

    def log_density(self, values: Array) -> Array:
        """Return that of rows (n, parameters), but for a constant."""
        total = np.zeros(len(values))
        for column, table in zip(values.T, self._tables, strict=True):
            density = -(SCORES**2) / 2 - np.log(np.maximum(np.gradient(table), 1e-300))
            total += np.interp(column, table, density, left=-np.inf, right=-np.inf)
        return total
