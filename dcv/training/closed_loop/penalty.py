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

    Its slope has grown to `price` one `width` further out. Both are by constraint.
    """

    price: float
    width: Array
    margin: Array

    def __call__(self, excess: Array) -> Array:
        beyond, penalties = (excess + self.margin) / self.width, np.zeros(excess.shape)
        depth = _hinge(beyond[near := beyond > -3])
        limited = np.minimum(depth, _FAR)
        penalties[near] = limited * (depth - limited / 2)
        return self.price * self.width * penalties

    def derivatives(self, excess: Array, usual: float) -> tuple[Array, Array]:
        """Return the slope, and a curvature with which a Newton step ends near the hinge.

        That holds from inside too, for a pull half as strong as the `usual` slope.
        """
        depth = _hinge(-(inside := -(excess + self.margin) / self.width))
        rising = expit(-inside / _ROUNDING)
        slope = self.price * np.minimum(depth, _FAR) * rising
        curvature = self.price * rising * _FAR / np.maximum(depth, _FAR)
        return slope, (curvature + usual / 2 / (_ROUNDING + np.abs(inside))) / self.width

    def usual_slope(self, excess: Array) -> float:
        """Return the median slope where the penalty bites, or 0 if it never does."""
        beyond = (excess + self.margin) / self.width
        biting = beyond[beyond > -_ROUNDING]
        slopes = self.price * np.minimum(_hinge(biting), _FAR) * expit(biting / _ROUNDING)
        return float(np.median(slopes)) if biting.size else 0.0


def _hinge(beyond: Array) -> Array:
    return np.asarray(_ROUNDING * np.logaddexp(0, beyond / _ROUNDING))
