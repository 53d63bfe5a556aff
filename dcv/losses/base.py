"""What a loss is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from dcv.losses.batch import Batch

CV = Callable[[Tensor, Tensor], Tensor]
"""h(u, observation) -> c, on standardised rows (n, ...)."""

_SMOOTHING = 1e-6  # rounds the tip of a norm, in standard deviations of u


class Loss(ABC):
    """Any differentiable loss. A plain function of (h, batch) serves as well.

    Draw negatives with torch's own random functions: the module seeds them for each step.
    """

    @abstractmethod
    def __call__(self, h: CV, batch: Batch) -> Tensor:
        """Return the loss, as one number or as terms that are to be averaged."""


class LeastSquares(Loss):
    """A loss that is made of residuals, which lets Levenberg-Marquardt minimise it.

    It is the mean squared norm of the residuals, or their mean norm unless `squared`. It is always
    reported as the mean norm, so that one row at a jump does not pick the weights.
    """

    squared: bool = True

    def sample(self, batch: Batch) -> Any:
        """Return the rows to take residuals of: a tuple or dict of tensors of one length.

        All that is random belongs here. By default the rows are the batch itself.
        """
        return batch

    @abstractmethod
    def residuals(self, h: CV, rows: Any) -> Tensor:
        """Return the residuals (n, m). Those of a row may depend on that row alone."""

    def weighted(self, h: CV, rows: Any) -> Tensor:
        """Return residuals whose squares sum to the loss: iteratively reweighted, for a norm."""
        residuals = as_rows(self.residuals(h, rows))
        if self.squared:
            return residuals
        squares = residuals.detach().square().sum(dim=1, keepdim=True)
        return residuals / (squares + _SMOOTHING**2) ** 0.25

    def __call__(self, h: CV, batch: Batch) -> Tensor:
        residuals = as_rows(self.residuals(h, self.sample(batch)))
        return residuals.square().sum(dim=1) if self.squared else residuals.norm(dim=1)


def as_rows(residuals: Tensor) -> Tensor:
    return residuals.reshape(len(residuals), -1)


def outside(value: Tensor, least: Tensor, greatest: Tensor) -> Tensor:
    """Return how far a value lies outside its target interval, which is mostly a single point."""
    return value - value.clamp(least, greatest)
