"""Lightning callbacks that show what a controlled variable would do, while it trains."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer

from dcv.control.controller import Controller
from dcv.errors import ConfigError
from dcv.evaluation.validation import validate
from dcv.examples.datamodule import OptimalDataModule
from dcv.report.zero_set import zero_set
from dcv.settings import require_positive
from dcv.storage import replacing

__all__ = ["ClosedLoopLoss", "ZeroSet"]


class _OfController(Callback, ABC):
    """Looks at the module's controller after the first epoch, and then every so often."""

    def __init__(self, every_n_epochs: int = 10) -> None:
        self.every_n_epochs = every_n_epochs
        require_positive(self, "callbacks", "every_n_epochs")

    @abstractmethod
    def look(self, trainer: Trainer, controller: Controller, data: OptimalDataModule) -> None: ...

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch, module = trainer.current_epoch, pl_module
        if trainer.sanity_checking or (epoch and (epoch + 1) % self.every_n_epochs):
            return
        data: Any = trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, OptimalDataModule):
            raise ConfigError(f"{type(self).__name__} needs datamodule=dcv.OptimalDataModule(...).")
        self.look(trainer, module.to_controller(), data)  # type: ignore[operator]


class ClosedLoopLoss(_OfController):
    """Logs `loss/closed_loop`: the mean economic loss on the validation scenarios, with noise.

    It is infinite if any of them fails, so that early stopping and checkpoints can monitor it. A
    table has no closed loop, and logs nothing.
    """

    def look(self, trainer: Trainer, controller: Controller, data: OptimalDataModule) -> None:
        if data.case.kind == "table":
            return
        validation = validate(controller, data.case, data.validation, data.seed, cascade=None)
        loss = np.inf if validation.failed else validation.loss
        trainer.lightning_module.log("loss/closed_loop", loss, batch_size=1, sync_dist=True)


class ZeroSet(_OfController):
    """Draws c and its zero set: for a logger that takes images, such as wandb, or else as files.

    Those go to `zero_set/` in the logger's folder.
    """

    def look(self, trainer: Trainer, controller: Controller, data: OptimalDataModule) -> None:
        if data.case.kind == "static" or not trainer.is_global_zero:  # at rest c does not read u
            return
        figure = zero_set(controller, data.examples("validation"))
        shown = [logger for logger in trainer.loggers if hasattr(logger, "log_image")]
        for logger in shown:
            logger.log_image("zero_set", [figure], step=trainer.global_step)
        if not shown:
            home = (trainer.logger and trainer.logger.log_dir) or trainer.default_root_dir
            with replacing(Path(home, "zero_set", f"{trainer.current_epoch:04d}.png")) as partial:
                figure.savefig(partial, dpi=80)
