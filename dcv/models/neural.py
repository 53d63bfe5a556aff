"""The neural models of Zhou et al., "Dynamic Controlled Variables Based Dynamic SOC".

Every row ends in the lowest and the highest value that is wanted, in standard deviations of u.
"""

import torch
from torch import Tensor

from dcv.models.regression import Mapping, Regression, outside


class ContrastiveDcv(Regression):
    """Eq. 19: on the features at some input u, the network is to give u - u*."""


class ExplicitPolicy(Regression):
    """The baseline: on the observation, the network is to give u*."""


class LocalDcv(Regression):
    """Eq. 18: on the features at u* and their derivatives by u, inv(G) c is to be zero."""

    def residuals(self, h: Mapping, *rows: Tensor) -> Tensor:
        """G is the total derivative of Remark 3, which passes through a forecast."""
        features, tangents, low, high = rows
        pairs = [torch.func.jvp(h, (features,), (t.contiguous(),)) for t in tangents.unbind(-2)]
        c, gain = pairs[0][0], torch.stack([pair[1] for pair in pairs], dim=-1)
        return outside((torch.linalg.inv(gain) @ c[..., None])[..., 0], low, high)
