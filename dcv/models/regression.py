"""What the neural models share: least squares by Levenberg-Marquardt or Adam."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor

from dcv.models.levenberg_marquardt import LevenbergMarquardt
from dcv.models.network import Activation, Network

Optimizer = Literal["lm", "adam"]
Mapping = Callable[[Tensor], Tensor]


class Regression(LightningModule):
    """Minimises the squared `residuals` of a network, and ends on its best validation weights."""

    def __init__(
        self,
        features: int,
        outputs: int,
        width: int,
        depth: int,
        activation: Activation,
        optimizer: Optimizer,
        learning_rate: float,
        patience: int,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.automatic_optimization = optimizer == "adam"
        self.network = Network(features, outputs, width, depth, activation)
        self.history: dict[str, list[float]] = {"training": [], "validation": []}
        self._best: dict[str, Tensor] = {}
        self._losses: list[Tensor] = []

    def forward(self, features: Tensor) -> Tensor:
        return self.network(features)

    def residuals(self, h: Mapping, features: Tensor, target: Tensor, side: Tensor) -> Tensor:
        """Return the error of `h`, which is the network with some weights, on one or many rows."""
        return one_sided(h(features) - target, side)

    def configure_optimizers(self) -> Any:
        if self.hparams["optimizer"] == "lm":
            return LevenbergMarquardt(self.parameters())
        adam = torch.optim.Adam(self.parameters(), self.hparams["learning_rate"])
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.trainer.max_epochs or 1)
        return [adam], [cosine]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        optimizer: Any = self.optimizers()
        if self.automatic_optimization:
            loss = self._loss(batch)
        else:
            loss = optimizer.step(lambda: (self._residuals_with, batch))
            self.trainer.should_stop |= optimizer.optimizer.stalled
        self._losses.append(loss.detach())
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        losses = {"training": torch.stack(self._losses).mean(), "validation": self._loss(batch)}
        self._losses.clear()
        if losses["validation"] < min(self.history["validation"], default=math.inf):
            self._best = {name: value.clone() for name, value in self.state_dict().items()}
        for name, loss in losses.items():
            self.history[name].append(float(loss))
            self.log(f"loss/{name}", loss, batch_size=1)
        scores = self.history["validation"]
        self.trainer.should_stop |= (
            len(scores) - scores.index(min(scores)) > self.hparams["patience"]
        )

    def on_fit_end(self) -> None:
        self.load_state_dict(self._best or self.state_dict())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = {"history": self.history, "best": self._best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if progress := checkpoint.get("progress"):
            self.history, self._best = progress["history"], progress["best"]

    def _loss(self, batch: list[Tensor]) -> Tensor:
        blocks = zip(*(tensor.split(8192) for tensor in batch), strict=True)
        squares = [self.residuals(self.network, *block).square().sum() for block in blocks]
        return torch.stack(squares).sum() / len(batch[0])

    def _residuals_with(self, values: Sequence[Tensor], *rows: Tensor) -> Tensor:
        weights = dict(zip(dict(self.network.named_parameters()), values, strict=True))
        return self.residuals(lambda f: torch.func.functional_call(self.network, weights, f), *rows)


def one_sided(error: Tensor, side: Tensor) -> Tensor:
    """Count only errors that have the sign of `side`, or all of them where it is 0.

    Where the best input sits on a bound, a root anywhere beyond that bound gives the same input.
    """
    return error * (error * side >= 0)
