"""Losses that set the optimal input against negatives."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dcv.losses.base import CV, LeastSquares, Loss, outside
from dcv.losses.batch import Batch
from dcv.settings import require_positive

_CONTESTED = 5.0  # the weight of c at an optimum that has another branch near it


class Targets(NamedTuple):
    """Points, the interval that c is to lie in at each, and the weight of a miss."""

    u: Tensor
    observation: Tensor
    least: Tensor
    greatest: Tensor
    weight: Tensor


@dataclass(frozen=True)
class Contrastive(LeastSquares):
    """c is to be u - u*, at u* and in a ball around it: Eq. 19 of Zhou et al. on dynamic CVs.

    The paper's own loss is `Contrastive(squared=False, guard=False)`.

    Attributes:
        negatives: drawn for each example, in opposite pairs.
        squared: whether to minimise the squares of the errors, or their norms.
        guard: adds one negative anywhere within the bounds. If it lies beyond the optimal inputs
            of all similar observations, c must point back to them, which keeps false roots out.
            It also accepts any root beyond a bound that u* sits on. And where another branch is
            near, u* counts more than its negatives, so that c's turn between them moves no root.
    """

    negatives: int = 2
    squared: bool = True
    guard: bool = True

    def __post_init__(self) -> None:
        require_positive(self, "method", "negatives")

    def sample(self, batch: Batch) -> Targets:
        offsets = batch.radius * ball(self.negatives, *batch.u.shape).to(batch.u)
        u, least, greatest = batch.u + offsets, offsets, offsets
        if self.guard:
            below, above = batch.target_interval()
            far = anywhere(batch, 1)
            too_high = far > batch.nearby_upper + batch.radius
            too_low = far < batch.nearby_lower - batch.radius
            u = torch.cat([u, far])
            least = torch.cat([offsets + below, torch.where(too_high, batch.radius, -torch.inf)])
            greatest = torch.cat([offsets + above, torch.where(too_low, -batch.radius, torch.inf)])
        observation, weight = batch.observation.expand(len(u), -1, -1), torch.ones_like(u)
        weight[0].masked_fill_(batch.contested & self.guard, _CONTESTED)
        return Targets(*(part.flatten(0, 1) for part in (u, observation, least, greatest, weight)))

    def residuals(self, h: CV, rows: Targets) -> Tensor:
        return rows.weight * outside(h(rows.u, rows.observation), rows.least, rows.greatest)


@dataclass(frozen=True)
class InfoNCE(Loss):
    """Pick u* out of the negatives by its energy E: Florence et al., implicit behavioural cloning.

    c stands for dE/du, so the minima of E are the rising roots of c. E(u) - E(u*) is the integral
    of c along the line from u* to u, which is estimated at two random points.

    Attributes:
        negatives: drawn for each example; half anywhere within the bounds, and half near u*.
        temperature: divides E.
    """

    negatives: int = 8
    temperature: float = 0.01

    def __post_init__(self) -> None:
        require_positive(self, "method", "negatives", "temperature")

    def __call__(self, h: CV, batch: Batch) -> Tensor:
        near = batch.u + batch.radius * ball(self.negatives // 2, *batch.u.shape)[1:].to(batch.u)
        near = near.clamp(batch.lower, batch.upper)
        moves = torch.cat([near, anywhere(batch, self.negatives - len(near))]) - batch.u
        share = torch.rand(*moves.shape[:2], 1).to(moves) / 2
        u = batch.u + torch.cat([share * moves, (1 - share) * moves])
        c = h(u.flatten(0, 1), batch.observation.repeat(len(u), 1)).reshape(2, *moves.shape)
        energy = (c.mean(dim=0) * moves).sum(dim=2)  # (negatives, n), above that of u*
        logits = torch.cat([torch.zeros_like(energy[:1]), -energy / self.temperature])
        return -logits.log_softmax(dim=0)[0]


def ball(negatives: int, n: int, n_u: int) -> Tensor:
    """Return offsets (1 + negatives, n, n_u): zero, then opposite pairs within the unit ball."""
    directions = torch.randn(-(-negatives // 2), n, n_u)
    lengths = torch.rand(*directions.shape[:2], 1) ** (1 / n_u)
    half = lengths * directions / directions.norm(dim=2, keepdim=True).clamp(min=1e-30)
    return torch.cat([torch.zeros(1, n, n_u), half, -half])[: 1 + negatives]


def anywhere(batch: Batch, count: int) -> Tensor:
    """Return inputs (count, n, n_u) drawn evenly within the bounds."""
    return torch.lerp(batch.lower, batch.upper, torch.rand(count, *batch.u.shape).to(batch.u))
