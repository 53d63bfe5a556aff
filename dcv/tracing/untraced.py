"""A module that cannot be traced, which CasADi calls through torch."""

import numpy as np
import torch
from torch import Tensor, nn

from dcv.arrays import Array
from dcv.scales import column_scales
from dcv.symbolic.opaque import Opaque
from dcv.tracing.replica import converted, evaluated, replica

_BATCH = 4096  # rows in one forward pass, which bounds its memory
_TRIED = 64  # rows on which a batch is compared with its rows one by one


class Untraced(Opaque):
    """The function c(u, observation) of a copy of a module, in float64 and evaluation mode.

    Args:
        module: Maps (batch, n_u) and (batch, n_obs) to c (batch, n_u).
        u: Typical rows (n, n_u).
        observation: Typical rows (n, n_obs).
        reason: Why it cannot be traced, which a refused export repeats.
    """

    def __init__(self, module: nn.Module, u: Tensor, observation: Tensor, reason: str) -> None:
        points = torch.cat([converted(u), converted(observation)], dim=1).numpy()
        super().__init__(u.shape[1], column_scales(points), reason)
        self.module = replica(module)
        self._batch = _BATCH if self._rows_are_independent(points[:_TRIED]) else 1

    def values(self, points: Array) -> Array:
        return self._in_batches(points, self._batch)

    def _in_batches(self, points: Array, size: int) -> Array:
        batches, n_u = (points[i : i + size] for i in range(0, len(points), size)), self.sizes[0]
        return np.vstack([evaluated(self.module, rows[:, :n_u], rows[:, n_u:]) for rows in batches])

    def _rows_are_independent(self, points: Array) -> bool:
        """Tell whether a batch gives what its rows do alone. An `if` on the data may prevent it."""
        alone = self._in_batches(points, 1)
        try:
            together = self._in_batches(points, _TRIED)
        except (RuntimeError, TypeError, ValueError):
            return False
        return np.allclose(together, alone, rtol=1e-10, atol=1e-12)
