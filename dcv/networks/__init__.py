"""Networks: each is made from two sizes, and maps standardised (u, observation) to c."""

from dcv.networks.gru import GRU
from dcv.networks.layout import Layout
from dcv.networks.mlp import MLP
from dcv.networks.monotone import Monotone

__all__ = ["GRU", "MLP", "Layout", "Monotone"]
