"""The neural models of Zhou et al., "Dynamic Controlled Variables Based Dynamic SOC"."""

import torch
from torch import Tensor

from dcv.models.regression import Mapping, Regression, one_sided


class ContrastiveDcv(Regression):
    """Eq. 19: rows are (features at some u, tau (u - u*), side), with u in standard deviations."""


class ExplicitPolicy(Regression):
    """The baseline u = policy(observation): rows are (observation, u*, side)."""


class LocalDcv(Regression):
    """Eq. 18: rows are (features at u*, their derivatives by u, side)."""

    def residuals(self, h: Mapping, features: Tensor, tangents: Tensor, side: Tensor) -> Tensor:
        """Return inv(G) c, the distance to the root. G is the total derivative of Remark 3."""
        pairs = [torch.func.jvp(h, (features,), (t.contiguous(),)) for t in tangents.unbind(-2)]
        c, gain = pairs[0][0], torch.stack([pair[1] for pair in pairs], dim=-1)
        return one_sided((torch.linalg.inv(gain) @ c[..., None])[..., 0], side)
