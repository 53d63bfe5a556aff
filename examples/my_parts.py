"""A network and a loss of one's own."""

import torch
from torch import Tensor, nn

from dcv.losses import CV, Batch, LeastSquares


class Gated(nn.Module):
    """c is u, plus a gated function of u and the observation."""

    def __init__(self, n_inputs: int, n_observation: int, width: int = 16) -> None:
        super().__init__()
        self.hidden = nn.Linear(n_inputs + n_observation, 2 * width)
        self.out = nn.Linear(width, n_inputs)

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        return u + self.out(nn.functional.glu(self.hidden(torch.cat([u, observation], dim=1))))


class Bracketing(LeastSquares):
    """c is to be u - u* at a random step to either side of u*, which brackets the root."""

    def __init__(self, step: float = 0.3) -> None:
        self.step = step

    def sample(self, batch: Batch) -> tuple[Batch, Tensor]:
        return batch, self.step * torch.randn_like(batch.u)

    def residuals(self, h: CV, rows: tuple[Batch, Tensor]) -> Tensor:
        batch, offset = rows
        errors = [h(batch.u + move, batch.observation) - move for move in (offset, -offset)]
        harmless = batch.target_interval()  # where u* is on a bound, a root beyond it will do
        return torch.cat([error - error.clamp(*harmless) for error in errors], dim=1)
