"""Levenberg-Marquardt as a PyTorch optimiser, for small networks on many rows."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

Residuals = Callable[..., Tensor]  # (parameters, *rows) -> residuals

_ROWS, _ENTRIES = 8192, 2**20  # rows, and entries of the Jacobian, that are held at once
_STIFFEST = 1e8


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises the mean squared residual.

    The normal equations are summed over blocks of rows, so memory grows with the square of the
    number of weights and not with the number of rows.
    """

    def __init__(self, parameters: Iterable[Tensor], damping: float = 1e-2) -> None:
        super().__init__(parameters, {"damping": damping})

    @property
    def stalled(self) -> bool:
        """Whether no step, however short, lowers the loss."""
        return bool(self.param_groups[0]["damping"] > _STIFFEST)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """Take one step that lowers the loss, and return the loss.

        `closure` returns the residual function and the rows that it is to be applied to.
        """
        residuals, rows = closure()
        group = self.param_groups[0]
        parameters = [parameter.detach() for parameter in group["params"]]
        sizes, count = [parameter.numel() for parameter in parameters], len(rows[0])
        blocks = list(zip(*(row.split(_ROWS) for row in rows), strict=True))

        def loss_of(values: Sequence[Tensor]) -> Tensor:
            squares = [residuals(values, *block).square().sum() for block in blocks]
            return torch.stack(squares).sum() / count

        slopes = torch.func.vmap(torch.func.jacrev(residuals), (None, *[0] * len(rows)))
        identity = torch.eye(sum(sizes)).to(rows[0])
        normal, gradient = torch.zeros_like(identity), torch.zeros_like(identity[0])
        loss, edges = torch.zeros_like(identity[0, 0]), [sum(sizes) * i // 4 for i in range(5)]
        for block in blocks:
            errors = residuals(parameters, *block)
            loss += errors.square().sum() / count
            unmet = errors.any(dim=1).nonzero()[:, 0]  # a row within its range has no slope
            length = max(_ENTRIES // (sum(sizes) * errors.shape[1]), 64)
            for some in unmet.split(length) if len(unmet) else ():
                parts = slopes(parameters, *(row[some] for row in block))
                jacobian = torch.cat([p.reshape(errors[some].numel(), -1) for p in parts], dim=1)
                gradient.addmv_(jacobian.T, errors[some].flatten(), alpha=1 / count)
                for start, stop in pairwise(edges):  # Cholesky reads the lower triangle only
                    strip = jacobian[:, start:stop].T @ jacobian[:, :stop]
                    normal[start:stop, :stop] += strip / count

        while not self.stalled:
            factor, failed = torch.linalg.cholesky_ex(normal + group["damping"] * identity)
            change = torch.cholesky_solve(gradient[:, None], factor)[:, 0].split(sizes)
            trial = [p - c.view_as(p) for p, c in zip(parameters, change, strict=True)]
            if not failed and (lower := loss_of(trial)) < loss:
                group["damping"] = max(group["damping"] / 3, 1e-14)
                for parameter, value in zip(parameters, trial, strict=True):
                    parameter.copy_(value)
                return lower
            group["damping"] *= 4
        return loss
