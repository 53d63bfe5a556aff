"""Levenberg-Marquardt as a PyTorch optimiser, for small networks on many rows.

Marquardt (1963), "An algorithm for least-squares estimation of nonlinear parameters", as Hagan and
Menhaj (1994) apply it to networks.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, distributed

from dcv.training.jacobian import Jacobian, Residuals, blocks, length, picked

_ENTRIES = 2**20  # entries of the Jacobian that are in memory at once
_MOST_DAMPING = 1e8  # beyond which a step is too short to change the loss


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises the mean squared residual.

    The normal equations are summed over blocks of rows, so memory grows with the square of the
    number of weights and not with the number of rows. Under DDP they are summed over the processes.
    """

    def __init__(self, params: Iterable[Tensor], damping: float = 1e-2) -> None:
        super().__init__(params, {"damping": damping})

    @property
    def stalled(self) -> bool:
        """Whether no step, however short, lowers the loss."""
        return bool(self.param_groups[0]["damping"] > _MOST_DAMPING)

    @torch.no_grad()
    def step(self, closure: Callable[[], tuple[Residuals, Any]]) -> Tensor:  # type: ignore[override]
        """Take one step that lowers the loss, and return the loss.

        `closure` returns the residual function, and the rows that it is to be applied to: a tuple
        or dict of tensors of one length.
        """
        residuals, rows = closure()
        group = self.param_groups[0]
        weights = [parameter.detach() for parameter in group["params"]]
        sizes = [weight.numel() for weight in weights]
        count = _summed(weights[0].new_tensor(length(rows)))

        def loss_of(values: Sequence[Tensor]) -> Tensor:
            squares = [residuals(values, block).square().sum() for block in blocks(rows)]
            return _summed(torch.stack(squares).sum()) / count

        normal, gradient, loss = (
            _summed(total) / count for total in normal_equations(residuals, weights, rows)
        )
        identity = torch.eye(len(normal)).to(normal)
        group["damping"] = min(group["damping"], _MOST_DAMPING)  # new rows may end a stall
        while not self.stalled:
            factor, failed = torch.linalg.cholesky_ex(normal + group["damping"] * identity)
            change = torch.cholesky_solve(gradient[:, None], factor)[:, 0].split(sizes)
            trial = [w - c.view_as(w) for w, c in zip(weights, change, strict=True)]
            if not failed and (lower := loss_of(trial)) < loss:
                group["damping"] = max(group["damping"] / 3, 1e-14)
                for weight, value in zip(weights, trial, strict=True):
                    weight.copy_(value)
                return lower
            group["damping"] *= 4
        return loss


def normal_equations(
    residuals: Residuals, weights: list[Tensor], rows: Any
) -> tuple[Tensor, Tensor, Tensor]:
    """Return J'J, of which Cholesky needs the lower triangle only, J'r and r'r."""
    size = sum(weight.numel() for weight in weights)
    normal, gradient, squares = (weights[0].new_zeros([size] * n) for n in (2, 1, 0))
    edges = [size * i // 4 for i in range(5)]
    slopes = None
    for block in blocks(rows):
        errors = residuals(weights, block)
        squares += errors.square().sum()
        unmet = errors.any(dim=1).nonzero()[:, 0]  # a loss in its dead zone has no slope
        at_once = max(_ENTRIES // (size * errors.shape[1]), 64)
        for some in unmet.split(at_once) if len(unmet) else ():
            slopes = slopes or Jacobian(residuals, weights, picked(block, some))
            jacobian = slopes(picked(block, some))
            gradient.addmv_(jacobian.T, errors[some].T.flatten())
            for start, stop in pairwise(edges):
                normal[start:stop, :stop].addmm_(jacobian[:, start:stop].T, jacobian[:, :stop])
    return normal, gradient, squares


def _summed(total: Tensor) -> Tensor:
    if distributed.is_available() and distributed.is_initialized():
        distributed.all_reduce(total)
    return total
