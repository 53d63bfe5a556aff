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

    Its slope has grown to `price` one `width` further out. All three are by constraint.
    """

    price: Array
    width: Array
    margin: Array

    def __call__(self, excess: Array) -> Array:
        beyond, penalties = (excess + self.margin) / self.width, np.zeros(excess.shape)
        depth = _hinge(beyond[near := beyond > -3])
        limited = np.minimum(depth, _FAR)
        penalties[near] = limited * (depth - limited / 2)
        return self.price * self.width * penalties

    def derivatives(self, excess: Array, usual: Array) -> tuple[Array, Array]:
        """Return the slope, and a curvature with which a Newton step ends near the hinge.

        That holds from inside too, for a pull half as strong as the `usual` slope.
        """
        depth = _hinge(-(inside := -(excess + self.margin) / self.width))
        rising = expit(-inside / _ROUNDING)
        slope = self.price * np.minimum(depth, _FAR) * rising
        curvature = self.price * rising * _FAR / np.maximum(depth, _FAR)
        return slope, (curvature + usual / 2 / (_ROUNDING + np.abs(inside))) / self.width

    def usual_slope(self, excess: Array) -> Array:
        """Return each constraint's median slope where the penalty bites, or 0 if it never does."""
        columns = np.moveaxis((excess + self.margin) / self.width, -1, 0)
        biting = (beyond[beyond > -_ROUNDING] for beyond in columns)
        slopes = (np.minimum(_hinge(beyond), _FAR) * expit(beyond / _ROUNDING) for beyond in biting)
        return self.price * [np.median(some) if some.size else 0.0 for some in slopes]


def _hinge(beyond: Array) -> Array:
    return np.asarray(_ROUNDING * np.logaddexp(0, beyond / _ROUNDING))
