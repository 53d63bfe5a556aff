"""Keep the costate of a run from exploding where its loop is unstable or chatters."""

import numpy as np

from dcv.arrays import Array, Indices


class Clipping:
    """Scales a costate back, as one that has grown far holds for no step of a useful length.

    Sizes are measured in the spreads of `points`: the states and inputs of all runs, side by side.
    `growth` is the most that a slope may grow to, over the sum of those of the costs themselves.
    """

    def __init__(self, points: Array, growth: float) -> None:
        rows = points[np.isfinite(points).all(axis=2)]
        self._scale = rows.std(axis=0) if len(rows) else np.zeros(points.shape[2])
        self._totals, self._growth = np.zeros(len(points)), growth

    def add(self, runs: Indices, slope: Array, curvature: Array) -> None:
        """Count a cost that enters the recursion of these runs."""
        self._totals[runs] += self._sizes(slope, curvature).sum(axis=0)

    def limit(self, runs: Indices, V_s: Array, V_ss: Array) -> None:
        """Scale the slopes and curvatures of these runs, in place."""
        allowed = np.outer([self._growth, self._growth**2], self._totals[runs])
        sizes = self._sizes(V_s[runs], V_ss[runs])
        shares = np.divide(allowed, sizes, out=np.ones_like(sizes), where=sizes > allowed)
        share = np.minimum(shares[0], np.sqrt(shares[1]))
        V_s[runs] *= share[:, None]
        V_ss[runs] *= share[:, None, None] ** 2

    def _sizes(self, slope: Array, curvature: Array) -> Array:
        n = len(self._scale)
        bends = np.abs(curvature.diagonal(axis1=1, axis2=2)[:, :n]) @ self._scale**2
        return np.array([np.abs(slope[:, :n]) @ self._scale, bends])
