"""A network with exactly one root."""

import torch
from torch import Tensor, nn

from dcv.networks.mlp import Activation, Perceptron

_LEAST_SLOPE = 0.05


class Monotone(nn.Module):
    """c = D u + W' tanh(W u + b(observation)) + a(observation), with D diagonal and positive.

    That is the gradient of a function that is strongly convex in u, so c rises in every direction
    of u and its root is unique. a and b are one perceptron, and W has `units` rows.
    """

    def __init__(
        self,
        n_inputs: int,
        n_observation: int,
        *,
        width: int = 16,
        depth: int = 2,
        activation: Activation = "relu",
        units: int = 4,
    ) -> None:
        super().__init__()
        self.offsets = Perceptron(n_observation, n_inputs + units, width, depth, activation)
        self.log_slope = nn.Parameter(torch.zeros(n_inputs))
        self.W = nn.Parameter(0.1 * torch.randn(units, n_inputs))

    def initialise(self, u: Tensor, observation: Tensor) -> None:
        self.offsets.centre_on(observation)

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        a, b = self.offsets(observation).split([u.shape[1], len(self.W)], dim=1)
        return (_LEAST_SLOPE + self.log_slope.exp()) * u + torch.tanh(u @ self.W.T + b) @ self.W + a
