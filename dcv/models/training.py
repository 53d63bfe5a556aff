"""Run the Lightning Trainer quietly, and resume where an interrupted run left off."""

import contextlib
import hashlib
import logging
import shutil
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from dcv.checkpoint import is_whole
from dcv.data.module import OptimalData
from dcv.errors import ConfigError
from dcv.progress import progress
from dcv.settings import require_positive
from dcv.storage import cache_directory, replacing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainerSettings:
    """The `trainer` section of the configuration; see docs/configuration.md."""

    accelerator: str = "cpu"
    max_epochs: int | None = None
    checkpoint_seconds: float = 5.0

    def __post_init__(self) -> None:
        require_positive(self, "trainer", "max_epochs")
        require_positive(self, "trainer", "checkpoint_seconds", zero=True)


class Training:
    """Fits modules with one set of trainer settings and loggers."""

    def __init__(self, settings: TrainerSettings, loggers: Sequence[Logger] = ()) -> None:
        self.settings, self._loggers = settings, list(loggers)
        self._epochs_done = 0
        with _quiet():
            self._trainer(1, [])  # refuse a missing accelerator before anything is solved

    def fit(self, module: LightningModule, data: OptimalData, epochs: int) -> None:
        """Train on the rows that `data` serves, for `epochs` unless the settings say otherwise.

        The last checkpoint is kept in the cache, under a key of the rows, the starting weights and
        the settings, so the same command finds it again.
        """
        epochs = self.settings.max_epochs or epochs
        digest = hashlib.sha256(f"{type(module).__name__}{module.hparams}{epochs}".encode())
        for tensor in (*module.state_dict().values(), *data.rows[0], *data.rows[1]):
            digest.update(tensor.cpu().numpy().tobytes())
        digest.update(str(len(data.train_dataloader())).encode())
        last = cache_directory() / "training" / f"{digest.hexdigest()[:32]}.ckpt"
        with _quiet(), progress("Training", epochs) as advance, _resumable(last) as resumed:
            keeper = _Keeper(last, self.settings.checkpoint_seconds, advance)
            trainer = self._trainer(epochs, [keeper])
            with _interruptible():
                trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
        last.unlink(missing_ok=True)
        self._epochs_done += trainer.current_epoch

    def entries(self, module: LightningModule) -> dict[str, Any]:
        """Return what makes a file a Lightning checkpoint of this module."""
        return {
            "epoch": self._epochs_done,
            "global_step": module.global_step,
            "pytorch-lightning_version": lightning.__version__,
            "state_dict": {name: value.cpu() for name, value in module.state_dict().items()},
            "hyper_parameters": dict(module.hparams),
        }

    def _trainer(self, epochs: int, callbacks: list[Callback]) -> Trainer:
        try:
            return Trainer(
                accelerator=self.settings.accelerator,
                devices=1,
                precision="64-true",
                max_epochs=epochs,
                logger=self._loggers or False,
                callbacks=callbacks,
                plugins=[LightningEnvironment()],  # one process, under Slurm too
                num_sanity_val_steps=0,
                inference_mode=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            cause = str(error).partition(". ")[0]
            raise ConfigError(
                f"trainer.accelerator={self.settings.accelerator}: {cause}."
            ) from error


class _Keeper(Callback):
    """Advances the progress bar, and saves the whole state of training every so often."""

    def __init__(self, path: Path, seconds: float, advance: Callable[[int], None]) -> None:
        self._path, self._seconds, self._advance = path, seconds, advance
        self._saved = time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._advance(trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._advance(1)
        if time.monotonic() - self._saved >= self._seconds and not trainer.should_stop:
            with replacing(self._path) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
            self._saved = time.monotonic()


@contextlib.contextmanager
def _resumable(last: Path) -> Iterator[Path | None]:
    """Yield a private copy of the last checkpoint if it is whole: another run may delete it."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, last.name)
        with contextlib.suppress(OSError):
            shutil.copyfile(last, copy)
        if copy.exists() and is_whole(copy):
            log.info("Training resumes from its last checkpoint.")
            yield copy
            return
        if copy.exists():
            log.warning("The last training checkpoint is damaged, so training starts afresh.")
        yield None


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C stay a KeyboardInterrupt. Lightning would exit, and ignore it from then on."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's banners and tips."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning|torch")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
