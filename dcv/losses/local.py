"""Losses that look at the optimal input alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcv.losses.base import CV, LeastSquares, outside
from dcv.losses.batch import Batch


@dataclass(frozen=True)
class Regression(LeastSquares):
    """c is to be zero at u*. For c = u - policy(observation), that is the policy's error."""

    squared: bool = True

    def residuals(self, h: CV, rows: Batch) -> Tensor:
        return outside(h(rows.u, rows.observation), *rows.target_interval())


@dataclass(frozen=True)
class GainNormalised(LeastSquares):
    """inv(G) c is to be zero at u*, where G = dc/du: Eq. 18 of Zhou et al. on dynamic CVs.

    G is the total derivative of their Remark 3, which passes through a forecast.
    """

    squared: bool = True

    def residuals(self, h: CV, rows: Batch) -> Tensor:
        u = rows.u
        pairs = [
            torch.func.jvp(lambda u: h(u, rows.observation), (u,), (torch.zeros_like(u) + e,))
            for e in torch.eye(u.shape[1]).to(u)
        ]
        c, G = pairs[0][0], torch.stack([pair[1] for pair in pairs], dim=-1)
        return outside((torch.linalg.inv(G) @ c[..., None])[..., 0], *rows.target_interval())
