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

_PROGRESS = 0.99  # training ends once `patience` epochs gain less than this factor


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
        self._errors: list[Tensor] = []

    def forward(self, features: Tensor) -> Tensor:
        return self.network(features)

    def residuals(self, h: Mapping, *rows: Tensor) -> Tensor:
        """Return the error of `h`, which is the network with some weights, on one or many rows."""
        features, low, high = rows
        return outside(h(features), low, high)

    def configure_optimizers(self) -> Any:
        if self.hparams["optimizer"] == "lm":
            return LevenbergMarquardt(self.parameters())
        adam = torch.optim.Adam(self.parameters(), self.hparams["learning_rate"])
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(adam, self.trainer.max_epochs or 1)
        return [adam], [cosine]

    def training_step(self, batch: list[Tensor]) -> Tensor:
        with torch.set_grad_enabled(self.automatic_optimization):
            errors = self._norms(batch)
        self._errors.append(errors.detach())
        if self.automatic_optimization:
            return errors.square().mean()
        optimizer: Any = self.optimizers()
        loss = optimizer.step(lambda: (self.residuals_with, batch))
        self.trainer.should_stop |= optimizer.optimizer.stalled
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        """Score by the mean norm, as Eq. 19 does: one row at a jump must not pick the weights."""
        errors = {"training": torch.cat(self._errors), "validation": self._norms(batch)}
        losses = {name: norms.mean() for name, norms in errors.items()}
        self._errors.clear()
        if losses["validation"] < min(self.history["validation"], default=math.inf):
            self._best = {name: value.clone() for name, value in self.state_dict().items()}
        for name, loss in losses.items():
            self.history[name].append(float(loss))
            self.log(f"loss/{name}", loss, batch_size=1)
        scores, patience = self.history["validation"], self.hparams["patience"]
        self.trainer.should_stop |= min(scores) > _PROGRESS * min(
            scores[:-patience], default=math.inf
        )

    def on_fit_end(self) -> None:
        self.load_state_dict(self._best or self.state_dict())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"] = {"history": self.history, "best": self._best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if progress := checkpoint.get("progress"):
            self.history, self._best = progress["history"], progress["best"]

    def _norms(self, batch: list[Tensor]) -> Tensor:
        blocks = zip(*(tensor.split(8192) for tensor in batch), strict=True)
        return torch.cat([self.residuals(self.network, *block).norm(dim=1) for block in blocks])

    def residuals_with(self, values: Sequence[Tensor], *rows: Tensor) -> Tensor:
        weights = dict(zip(dict(self.network.named_parameters()), values, strict=True))
        return self.residuals(lambda f: torch.func.functional_call(self.network, weights, f), *rows)


def outside(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return how far a value lies outside its wanted range, which is mostly a single point."""
    return (value - high) * (value >= high) + (value - low) * (value < low)
