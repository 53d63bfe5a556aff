"""Levenberg-Marquardt as a PyTorch optimiser, for small networks on many rows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

Residuals = Callable[..., Tensor]  # (parameters, *rows) -> residuals

_BLOCK = 2**19  # entries of the Jacobian that are held at once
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
        sizes = [parameter.numel() for parameter in parameters]
        count, outputs = len(rows[0]), residuals(parameters, *(row[:1] for row in rows)).numel()
        length = max(_BLOCK // (sum(sizes) * outputs), 256)
        blocks = list(zip(*(row.split(length) for row in rows), strict=True))

        def loss_of(values: Sequence[Tensor]) -> Tensor:
            squares = [residuals(values, *block).square().sum() for block in blocks]
            return torch.stack(squares).sum() / count

        def one_row(values: Sequence[Tensor], *row: Tensor) -> tuple[Tensor, Tensor]:
            return (residual := residuals(values, *row)), residual

        slopes = torch.func.vmap(torch.func.jacrev(one_row, has_aux=True), (None, *[0] * len(rows)))
        identity = torch.eye(sum(sizes)).to(rows[0])
        normal, gradient = torch.zeros_like(identity), torch.zeros_like(identity[0])
        loss = torch.zeros_like(identity[0, 0])
        for block in blocks:
            parts, residual = slopes(parameters, *block)
            jacobian = torch.cat([part.reshape(residual.numel(), -1) for part in parts], dim=1)
            normal.addmm_(jacobian.T, jacobian, alpha=1 / count)
            gradient.addmv_(jacobian.T, residual.flatten(), alpha=1 / count)
            loss += residual.square().sum() / count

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
