"""The multilayer perceptron."""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from dcv.errors import ConfigError, suggestion

Activation = Literal["relu", "tanh", "softplus"]

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "softplus": nn.functional.softplus,
}


class Perceptron(nn.Module):
    """`depth` hidden layers of `width`, beside a linear map that spares them the linear part."""

    def __init__(
        self, n_features: int, n_outputs: int, width: int, depth: int, activation: Activation
    ) -> None:
        super().__init__()
        if activation not in _ACTIVATIONS:
            hint = suggestion(activation, _ACTIVATIONS)
            raise ConfigError(f"Unknown activation {activation!r}. {hint}")
        self.activation = _ACTIVATIONS[activation]
        sizes = pairwise([n_features, *[width] * depth, n_outputs])
        self.layers = nn.ModuleList(nn.Linear(*size) for size in sizes)
        self.linear = nn.Linear(n_features, n_outputs, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        h = features
        *hidden, last = self.layers
        for layer in hidden:
            h = self.activation(layer(h))
        return last(h) + self.linear(features)

    @torch.no_grad()
    def centre_on(self, features: Tensor, n_inputs: int = 0) -> None:
        """Draw weights that give each unit unit variance, and its bend within these features.

        The first `n_inputs` features are u. The network starts out as u plus a small function of
        the others, and learns another shape in u only where the data asks for one.
        """
        self.linear.weight.zero_()
        self.linear.weight[:n_inputs, :n_inputs] = torch.eye(n_inputs)
        h, layers = features, [layer for layer in self.layers if isinstance(layer, nn.Linear)]
        for layer in layers:
            weight = torch.randn(layer.weight.shape).to(h)
            weight[:, : n_inputs if layer is layers[0] else 0] *= 0.1
            z = h @ weight.T
            size = z.std(dim=0, correction=0).clamp(min=1e-3) * (10 if layer is layers[-1] else 1)
            ranks = ((0.1 + 0.8 * torch.rand(len(size))) * len(z)).long()
            bends = z.sort(dim=0).values[ranks, torch.arange(len(size))]
            layer.weight[:], layer.bias[:] = weight / size[:, None], -bends / size
            h = self.activation(layer(h))

    @torch.no_grad()
    def widen(self, width: int) -> None:
        """Add units that nothing reads yet, so the function stays. Each mixes two old ones."""
        last = len(self.layers) - 1
        for i, old in enumerate(self.layers):
            assert isinstance(old, nn.Linear)
            rows = torch.column_stack([old.bias, old.weight])
            a, b = torch.randint(len(rows), (2, 0 if i == last else width - len(rows)))
            angle = 2 * torch.pi * torch.rand(len(a), 1)
            rows = torch.cat([rows, angle.cos() * rows[a] + angle.sin() * rows[b]])
            new = self.layers[i] = nn.Linear(width if i else old.in_features, len(rows)).to(rows)
            new.bias[:], new.weight[:] = rows[:, 0], 0
            new.weight[:, : old.in_features] = rows[:, 1:]


class MLP(Perceptron):
    """A perceptron of u and the observation together, so c may have several roots."""

    def __init__(
        self,
        n_inputs: int,
        n_observation: int,
        *,
        width: int = 16,
        depth: int = 2,
        activation: Activation = "relu",
    ) -> None:
        super().__init__(n_inputs + n_observation, n_inputs, width, depth, activation)

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(torch.cat([u, observation], dim=1))

    def initialise(self, u: Tensor, observation: Tensor) -> None:
        """Start from weights that suit the points at which the loss looks."""
        self.centre_on(torch.cat([u, observation], dim=1), u.shape[1])
