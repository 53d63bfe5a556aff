"""How to read a flat observation as a sequence."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Layout:
    """What an observation holds. A network whose constructor has a `layout` argument is given it.

    The columns are y(k), then (y, u) of steps k - 1 down to k - window + 1, and then the extras.

    Attributes:
        n_measurements: the columns of one y. A periodic measurement has two: cosine and sine.
        n_extra: the columns of the step number and of the forecast, where there are any.
    """

    n_measurements: int
    n_inputs: int
    window: int = 1
    n_extra: int = 0

    @property
    def n_channels(self) -> int:
        """The width of one step of the sequence."""
        return self.n_measurements + self.n_inputs

    def sequence(self, observation: Tensor, u: Tensor | None = None) -> Tensor:
        """Return (y, u) of each step, oldest first, as (batch, window, n_channels).

        The input of the present step is not set yet. Its place holds `u`, or else zeros.
        """
        n_y, end = self.n_measurements, observation.shape[1] - self.n_extra
        u = observation.new_zeros(len(observation), self.n_inputs) if u is None else u
        steps = torch.cat([observation[:, :n_y], u, observation[:, n_y:end]], dim=1)
        return steps.reshape(-1, self.window, self.n_channels).flip(1)

    def present(self, observation: Tensor) -> Tensor:
        """Return y(k) and the extras, as (batch, n_measurements + n_extra)."""
        end = observation.shape[1] - self.n_extra
        return torch.cat([observation[:, : self.n_measurements], observation[:, end:]], dim=1)
