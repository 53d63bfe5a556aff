"""What the LightningModules share: a loss, an optimiser, and checkpoints that hold a controller."""

import logging
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from typing import Any, ClassVar

import lightning
import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.errors import ConfigError
from dcv.estimation.signals import Signals
from dcv.examples.datamodule import OptimalDataModule
from dcv.examples.scaling import Scaling
from dcv.guard.guard import Guard
from dcv.losses import Batch, LeastSquares
from dcv.losses.base import as_rows
from dcv.networks.seeding import seeded
from dcv.settings import plain
from dcv.training import parts
from dcv.training.jacobian import blocks, length, with_weights

log = logging.getLogger(__name__)

MOST_WEIGHTS_FOR_LM = 8000
_LM_EPOCHS_A_DRAW = 10  # new negatives free a ReLU that has caught on one of the old ones

Scheduler = Callable[[torch.optim.Optimizer], torch.optim.lr_scheduler.LRScheduler]


class CVModule(LightningModule, ABC):
    """A controlled variable that trains on an `OptimalDataModule`.

    Calling it gives c at standardised (u, observation): it is the h that a loss is given. It logs
    `loss/training`, `loss/validation` and `loss/test` for each epoch.
    """

    name: ClassVar[str]  # of the method that a controller of this module reports
    scaling: Scaling

    def __init__(
        self,
        loss: parts.Loss | None,
        optimizer: parts.Optimizer | None,
        learning_rate: float | None,
        scheduler: Scheduler | None,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.loss: Any = None if loss is None else parts.resolved("loss", loss)
        self.optimizer = None if optimizer is None else parts.resolved("optimizer", optimizer)
        self.learning_rate, self.scheduler = learning_rate, scheduler
        self.signals: Signals | None = None
        self.guard: Guard | None = None  # is handed on to its controller
        self.record = Record(self.name)
        self.seed = 0
        self.to(dtype)

    @abstractmethod
    def forward(self, u: Tensor, observation: Tensor) -> Tensor: ...

    @abstractmethod
    def cv(self, u: Tensor, observation: Tensor) -> Tensor:
        """Return c at rows in the case's units: the function that the controller holds at zero."""

    @abstractmethod
    def to_controller(self) -> Controller:
        """Return the controller of the present weights. Later changes to them do not reach it."""

    @abstractmethod
    def adapt(self, data: OptimalDataModule) -> None:
        """Make whatever depends on the data and does not exist yet, and choose a default loss."""

    def prepare(self, data: OptimalDataModule) -> None:
        """Get ready to train on this data. `Trainer.fit` calls it, if it is given the data module.

        A module that has weights keeps them and its scaling, so that it is fine-tuned.
        """
        if self.signals:
            data.observe_as(self.signals)
        self.seed = data.seed
        self.adapt(data)
        settings = {"data": plain(asdict(data.source.settings))}
        self.record = Record(
            self.name, data.case.name, data.seed, version("dcv"), settings, data.training.key
        )
        data.full_batch, data.rows_per_example = self.uses_lm, 1
        if isinstance(self.loss, LeastSquares) and not self.uses_lm:
            with self._scoring(0):
                rows = self.loss.sample(
                    batch := self.scaling.standardised(data.batch("validation"))
                )
            data.rows_per_example = max(length(rows) // len(batch.u), 1)
        if self.uses_lm and not isinstance(self.loss, LeastSquares | parts.Missing):
            raise ConfigError(
                "Levenberg-Marquardt needs a loss with residuals, a dcv.losses.LeastSquares. Use "
                "method.optimizer=adam."
            )
        if self.uses_lm and self._n_weights > MOST_WEIGHTS_FOR_LM:
            raise ConfigError(
                f"This network has {self._n_weights} weights, and Levenberg-Marquardt suits up to "
                f"{MOST_WEIGHTS_FOR_LM}. Make it smaller, or use method.optimizer=adam."
            )

    @property
    def uses_lm(self) -> bool:
        return parts.is_lm(self._optimizer())

    @property
    def quick_for_lm(self) -> int:
        """The most weights for which Levenberg-Marquardt is the default."""
        return 2000

    def score(self, batch: Batch) -> Tensor:
        """Return the loss that is reported for a loader's batch, with negatives that never vary."""
        with self._scoring(0), self.evaluating(), torch.inference_mode(False):
            batch = self.scaling.standardised(batch)
            if isinstance(self.loss, LeastSquares):
                with torch.no_grad():
                    return self._mean_norm(self.loss.sample(batch))
            with torch.enable_grad():  # the loss may take a gradient of its own
                return self.loss(self, batch).detach().mean()

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, OptimalDataModule) and (stage == "fit" or not self.signals):
            self.prepare(data)
        elif isinstance(data, OptimalDataModule) and self.signals:
            data.observe_as(self.signals)
        if not (self.signals and self.loss):
            raise ConfigError(
                "The module takes its sizes and scales from the data. Give the Trainer "
                "datamodule=dcv.OptimalDataModule(case), or call module.prepare(data) first."
            )
        self.automatic_optimization = not self.uses_lm and self._n_weights > 0
        tricks = self.trainer.gradient_clip_val or self.trainer.accumulate_grad_batches > 1
        if tricks and self.uses_lm:
            log.warning("Levenberg-Marquardt neither clips nor accumulates gradients.")

    def teardown(self, stage: str) -> None:
        self.automatic_optimization = True

    def configure_optimizers(self) -> Any:
        if not self._n_weights:
            return None
        weights = list(self._weights().values())
        if self.uses_lm:
            return self._optimizer()(weights)
        rate = {"lr": self.learning_rate} if self.learning_rate else {}
        optimizer = self._optimizer()(weights, **rate)
        epochs = self.trainer.max_epochs or -1

        def cosine(epoch: int) -> float:
            return (1 + math.cos(math.pi * epoch / epochs)) / 2 if epochs > 0 else 1.0

        schedule = self.scheduler or (lambda o: torch.optim.lr_scheduler.LambdaLR(o, cosine))
        scheduler = {"scheduler": schedule(optimizer), "monitor": "loss/validation"}
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def training_step(self, batch: Batch) -> Tensor:
        if not self.automatic_optimization:
            reported = loss = self._lm_step(batch) if self._n_weights else self.score(batch)
        else:
            with self._scoring(1 + self.global_step):
                terms = self.loss(self, self.scaling.standardised(batch))
            squares = isinstance(self.loss, LeastSquares) and self.loss.squared
            loss, reported = terms.mean(), (terms.sqrt() if squares else terms).detach().mean()
        self._report("training", reported, batch)
        return loss

    def validation_step(self, batch: Batch) -> None:
        self._report("validation", self.score(batch), batch)

    def test_step(self, batch: Batch) -> None:
        self._report("test", self.score(batch), batch)

    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain values."""
        own = {
            "loss": self.loss,
            "optimizer": self._optimizer() if self.signals else self.optimizer,
        }
        settings = {role: part and parts.described(part) for role, part in own.items()}
        return settings | {"learning_rate": self.learning_rate}

    def entries(self) -> dict[str, Any]:
        """Return a copy of what makes a file a Lightning checkpoint of this module."""
        state = {name: value.to("cpu", copy=True) for name, value in self.state_dict().items()}
        return self.checkpoint_of(state) | {
            "epoch": self.current_epoch,
            "global_step": self.global_step,
            "hyper_parameters": self.settings(),
        }

    @staticmethod
    def checkpoint_of(state: dict[str, Tensor]) -> dict[str, Any]:
        return {"pytorch-lightning_version": lightning.__version__, "state_dict": state}

    def _optimizer(self) -> Any:
        suits = isinstance(self.loss, LeastSquares) and self._n_weights <= self.quick_for_lm
        return self.optimizer or parts.resolved("optimizer", "lm" if suits else "adam")

    def _weights(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.named_parameters() if value.requires_grad}

    @property
    def _n_weights(self) -> int:
        return sum(weight.numel() for weight in self._weights().values())

    def _lm_step(self, batch: Batch) -> Tensor:
        """Take one step, on rows that stay the same for some epochs. Return the loss before it."""
        if not isinstance(loss := self.loss, LeastSquares):
            return self.score(batch)  # raises, naming the loss that is missing

        def residuals(values: Sequence[Tensor], rows: Any) -> Tensor:
            return loss.weighted(with_weights(self, values), rows)

        optimizer: Any = self.optimizers()
        draw = 1 + self.current_epoch // _LM_EPOCHS_A_DRAW
        with self._scoring(draw), self.evaluating(), torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            rows = loss.sample(self.scaling.standardised(batch))
            before = self._mean_norm(rows)
            try:
                optimizer.step(lambda: (residuals, rows))
            except RuntimeError as error:
                if "vmap" not in str(error):
                    raise
                raise ConfigError(
                    "Levenberg-Marquardt takes the residuals of each row by itself, so they may "
                    "not be random or branch on values. Draw negatives in the loss's sample(), or "
                    f"use method.optimizer=adam. PyTorch says: {str(error).partition('. ')[0]}."
                ) from error
        self.trainer.should_stop |= optimizer.optimizer.stalled
        return before

    def _mean_norm(self, rows: Any) -> Tensor:
        norms = [as_rows(self.loss.residuals(self, block)).norm(dim=1) for block in blocks(rows)]
        return torch.cat(norms).mean()

    def _report(self, split: str, loss: Tensor, batch: Batch) -> None:
        options: dict[str, Any] = {"on_step": False, "on_epoch": True, "sync_dist": True}
        self.log(f"loss/{split}", loss, batch_size=len(batch.u), prog_bar=True, **options)

    @contextmanager
    def _scoring(self, step: int) -> Iterator[None]:
        """Seed the negatives, and use attention in the form that has every derivative."""
        fast = torch.backends.mha.get_fastpath_enabled()
        seed = hash((self.seed, step, self.global_rank)) % 2**63
        try:
            torch.backends.mha.set_fastpath_enabled(False)
            with seeded(seed, self.scaling.basis.dtype), sdpa_kernel(SDPBackend.MATH):
                yield
        finally:
            torch.backends.mha.set_fastpath_enabled(fast)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Switch off dropout and batch statistics."""
        modes = [(module, module.training) for module in self.modules()]
        try:
            self.eval()
            yield
        finally:
            for module, mode in modes:
                module.training = mode
