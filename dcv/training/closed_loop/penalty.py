"""What a violation is penalised in closed-loop training."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dcv.arrays import Array

_ROUNDING = 0.1  # of the hinge, in widths
_FAR = 10  # widths, beyond which the penalty grows only in proportion


@dataclass(frozen=True)
class Penalty:
    """A squared hinge on each scaled excess, which starts a `margin` inside the bound.

    Its slope has grown to `price` one `width` further out.
    """

    price: float
    width: float
    margin: float = 0.0

    def __call__(self, excess: Array) -> Array:
        near, penalties = excess > -self.margin - 3 * self.width, np.zeros(excess.shape)
        depth = self._depth(excess[near])
        limited = np.minimum(depth, _FAR)
        penalties[near] = self.price * self.width * limited * (depth - limited / 2)
        return penalties

    def derivatives(self, excess: Array, usual: float) -> tuple[Array, Array]:
        """Return the slope, and a curvature with which a Newton step ends near the hinge.

        That holds from inside too, for a pull half as strong as the `usual` slope.
        """
        depth, inside = self._depth(excess), -(excess + self.margin) / self.width
        rising = expit(-inside / _ROUNDING)
        slope = self.price * np.minimum(depth, _FAR) * rising
        curvature = self.price * rising * _FAR / np.maximum(depth, _FAR)
        return slope, (curvature + usual / 2 / (_ROUNDING + np.abs(inside))) / self.width

    def usual_slope(self, excess: Array) -> float:
        """Return the median slope where the penalty bites, or 0 if it never does."""
        biting = excess[excess > -self.margin - _ROUNDING * self.width]
        return float(np.median(self.derivatives(biting, 0)[0])) if biting.size else 0.0

    def _depth(self, excess: Array) -> Array:
        return _ROUNDING * np.logaddexp(0, (excess + self.margin) / (_ROUNDING * self.width))
