"""A recurrent network over the window."""

import torch
from torch import Tensor, nn

from dcv.networks.layout import Layout
from dcv.networks.mlp import Activation, Perceptron


class GRU(nn.Module):
    """A perceptron of u, the present measurements and a GRU's summary of the window.

    The GRU has `hidden` states. Its size does not grow with the window.
    """

    def __init__(
        self,
        n_inputs: int,
        n_observation: int,
        *,
        layout: Layout,
        width: int = 16,
        depth: int = 2,
        activation: Activation = "relu",
        hidden: int = 4,
    ) -> None:
        super().__init__()
        self.layout = layout
        self.gru = nn.GRU(layout.n_channels, hidden, batch_first=True)
        n_features = n_inputs + layout.n_measurements + layout.n_extra + hidden
        self.head = Perceptron(n_features, n_inputs, width, depth, activation)

    def initialise(self, u: Tensor, observation: Tensor) -> None:
        self.head.centre_on(torch.cat([u, self._summary(observation)], dim=1), u.shape[1])

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        return self.head(torch.cat([u, self._summary(observation)], dim=1))

    def _summary(self, observation: Tensor) -> Tensor:
        states, _ = self.gru(self.layout.sequence(observation))
        return torch.cat([self.layout.present(observation), states[:, -1]], dim=1)
