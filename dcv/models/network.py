"""The multilayer perceptron, in PyTorch for training and in CasADi for control."""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal

import casadi as ca
import torch
from torch import Tensor, nn

from dcv.arrays import Array
from dcv.data.examples import column_scales

Activation = Literal["relu", "tanh", "softplus"]

_TORCH: dict[str, Callable[[Tensor], Tensor]] = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "softplus": lambda z: torch.relu(z) + torch.log1p(torch.exp(-z.abs())),
}
_CASADI: dict[str, Callable[[ca.SX], ca.SX]] = {
    "relu": lambda z: z * (z > 0),  # fmax would be a library call in C
    "tanh": ca.tanh,
    "softplus": lambda z: z * (z > 0) + ca.log1p(ca.exp(-ca.fabs(z))),
}


class Network(nn.Module):
    """An MLP on standardised features, beside a linear map that spares it the linear part."""

    centre: Tensor
    span: Tensor

    def __init__(
        self, features: int, outputs: int, width: int, depth: int, activation: Activation
    ) -> None:
        super().__init__()
        self.activation = activation
        sizes = pairwise([features, *[width] * depth, outputs])
        self.layers = nn.ModuleList(nn.Linear(*size, dtype=torch.float64) for size in sizes)
        self.linear = nn.Linear(features, outputs, bias=False, dtype=torch.float64)
        self.register_buffer("centre", torch.zeros(features, dtype=torch.float64))
        self.register_buffer("span", torch.ones(features, dtype=torch.float64))

    @torch.no_grad()
    def initialise(self, features: Array, generator: torch.Generator, inputs: int = 0) -> None:
        """Fit the scaling to the features, and start each unit with its bend inside the data.

        The first `inputs` features are u. The network starts out as u minus a function of the
        rest, and learns another shape in u only where the data asks for one.
        """
        self.centre[:] = torch.as_tensor(features.mean(axis=0))
        self.span[:] = torch.as_tensor(column_scales(features))
        self.linear.weight[:] = 0
        self.linear.weight[:inputs, :inputs] = torch.eye(inputs)
        h = (torch.as_tensor(features).to(self.centre) - self.centre) / self.span
        layers: list[nn.Linear] = list(self.layers)  # type: ignore[arg-type]
        for layer in layers:
            weight = torch.randn(layer.weight.shape, generator=generator, dtype=torch.float64)
            weight[:, : inputs if layer is layers[0] else 0] *= 0.1
            z = h @ weight.T.to(h)
            size = z.std(dim=0, correction=0).clamp(min=1e-3) * (10 if layer is layers[-1] else 1)
            shares = 0.1 + 0.8 * torch.rand(len(size), generator=generator, dtype=torch.float64)
            bends = z.sort(dim=0).values[(shares * len(z)).long(), torch.arange(len(size))]
            layer.weight[:], layer.bias[:] = weight.to(h) / size[:, None], -bends / size
            h = _TORCH[self.activation](layer(h))

    def forward(self, features: Tensor) -> Tensor:
        h = scaled = (features - self.centre) / self.span
        for layer in self.layers[:-1]:
            h = _TORCH[self.activation](layer(h))
        return self.layers[-1](h) + self.linear(scaled)

    def symbolic(self, features: ca.SX) -> ca.SX:
        """Return the same function as an expression."""
        weights = {name: ca.DM(value.cpu().numpy()) for name, value in self.state_dict().items()}
        h = scaled = (features - weights["centre"]) * (1 / weights["span"])
        for i in range(len(self.layers)):
            h = _CASADI[self.activation](h) if i else h
            h = weights[f"layers.{i}.weight"] @ h + weights[f"layers.{i}.bias"]
        return h + weights["linear.weight"] @ scaled
