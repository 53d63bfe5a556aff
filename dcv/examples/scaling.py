"""Standardised coordinates, in which networks and losses work."""

import torch
from torch import Tensor, nn

from dcv.arrays import Array
from dcv.losses import Batch
from dcv.scales import column_scales


class Standardiser(nn.Module):
    """Maps each column to zero mean and unit variance."""

    centre: Tensor
    scale: Tensor

    def __init__(self, size: int, persistent: bool = True) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(size, dtype=torch.float64), persistent)
        self.register_buffer("scale", torch.ones(size, dtype=torch.float64), persistent)

    def fit(self, samples: Array) -> None:
        self.centre[:] = torch.as_tensor(samples.mean(axis=0))
        self.scale[:] = torch.as_tensor(column_scales(samples))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) * (1 / self.scale)


class Scaling(nn.Module):
    """The scales of the observation, and the inputs as u = centre + basis @ standardised u."""

    centre: Tensor
    basis: Tensor
    inverse: Tensor

    def __init__(self, n_inputs: int, n_observation: int, persistent: bool = True) -> None:
        super().__init__()
        self.observation = Standardiser(n_observation, persistent)
        self.register_buffer("centre", torch.zeros(n_inputs, dtype=torch.float64), persistent)
        self.register_buffer("basis", torch.eye(n_inputs, dtype=torch.float64), persistent)
        self.register_buffer("inverse", torch.eye(n_inputs, dtype=torch.float64), persistent)

    def set_inputs(self, centre: Array, basis: Array) -> None:
        self.centre[:], self.basis[:] = torch.as_tensor(centre), torch.as_tensor(basis)
        self.inverse[:] = torch.linalg.inv(self.basis.double())

    def inputs(self, u: Tensor) -> Tensor:
        return (u - self.centre) @ self.inverse.T.to(u)

    def physical(self, u: Tensor, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Return standardised values in the case's units."""
        seen = self.observation.centre + self.observation.scale * observation
        return self.centre + u @ self.basis.T, seen

    def standardised(self, batch: Batch) -> Batch:
        """Return a loader's batch as a loss gets it, in this module's precision."""
        points = ("u", "lower", "upper", "nearby_lower", "nearby_upper")
        batch = batch._replace(
            observation=self.observation(batch.observation),
            radius=batch.radius / self.basis.norm(dim=1),
            **{name: self.inputs(getattr(batch, name)) for name in points},
        )
        # Copies, as autograd cannot use what was made in Lightning's inference mode.
        return Batch(
            *(t.to(self.basis, copy=True) if t.is_floating_point() else t.clone() for t in batch)
        )
