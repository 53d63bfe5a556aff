"""What a loader yields, and what a loss is given."""

from typing import NamedTuple

import torch
from torch import Tensor


class Batch(NamedTuple):
    """Examples of optimal operation, one a row; all but the first two fields are (n, n_inputs).

    A loader yields them in the case's units. A loss gets them standardised.

    Attributes:
        observation: what the controller would see, with noise, as (n, n_observation).
        cost_to_go: the optimal cost from here to the end of the run, as (n,).
        u: the optimal input.
        lower, upper: the input bounds, drawn in if they are far wider than the optimal inputs.
        at_lower, at_upper: whether u is on its bound, where a root beyond it is as good.
        radius: how far from u the inputs are surely worse, and yet on no other branch.
        nearby_lower, nearby_upper: the range of the optimal inputs of similar observations.
        contested: whether the data has several branches, and that range reaches beyond `radius`.
    """

    observation: Tensor
    cost_to_go: Tensor
    u: Tensor
    lower: Tensor
    upper: Tensor
    at_lower: Tensor
    at_upper: Tensor
    radius: Tensor
    nearby_lower: Tensor
    nearby_upper: Tensor
    contested: Tensor

    def target_interval(self) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest c that is right at u: zero, except on a bound."""
        zero = torch.zeros_like(self.u)
        least = zero.masked_fill(self.at_upper, -torch.inf)
        return least, zero.masked_fill(self.at_lower, torch.inf)
