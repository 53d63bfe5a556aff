"""The Trainer of `dcv.fit`: quiet, ending on the best weights, and resuming where it left off."""

import contextlib
import hashlib
import inspect
import json
import logging
import math
import shutil
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from dcv.checkpoint import is_whole
from dcv.errors import ConfigError, suggestion
from dcv.examples.datamodule import OptimalDataModule
from dcv.progress import progress
from dcv.settings import Auto, require_positive
from dcv.storage import cache_directory, writing
from dcv.training.module import CVModule

log = logging.getLogger(__name__)

_LM_EPOCHS, _OTHER_EPOCHS = 150, 400


@dataclass(frozen=True)
class TrainerSettings:
    """The `trainer` section. Any other argument of Lightning's Trainer may be set too."""

    accelerator: str = "cpu"
    """Lightning's accelerator. `auto` takes a CUDA device if there is one, and else the CPU."""
    devices: int = 1
    """The number of devices. Several train by DDP."""
    precision: str = "64-true"
    """`64-true` or `32-true`. A controller always computes in float64."""
    max_epochs: int | Auto = None
    """The most epochs of one training. By default 150 with Levenberg-Marquardt, and else 400."""
    checkpoint_seconds: float = 5.0
    """The time between the checkpoints that an interrupted run resumes from."""


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """When one training on the examples ends."""

    epochs: int | Auto = None
    """The most epochs of one training. By default `trainer.max_epochs`."""
    patience: int = 20
    """Levenberg-Marquardt stops once this many epochs gain less than `progress`."""
    progress: float = 0.01
    """That gain, as a share of the validation loss."""

    def __post_init__(self) -> None:
        require_positive(self, type(self).__name__, "epochs", "patience")
        require_positive(self, type(self).__name__, "progress", zero=True)


class Training:
    """Fits modules, each with a new Trainer of the same settings.

    Args:
        settings: any arguments of Lightning's Trainer, and `checkpoint_seconds`: the time between
            the checkpoints that an interrupted run resumes from.

    Raises:
        ConfigError: if Lightning refuses the settings.
    """

    def __init__(
        self,
        settings: Mapping[str, Any] | None = None,
        loggers: Sequence[Logger] = (),
        callbacks: Sequence[Callback] = (),
    ) -> None:
        given = dict(settings or {})
        known = [*list(inspect.signature(Trainer.__init__).parameters)[1:], "checkpoint_seconds"]
        for name in given.keys() - known:
            hint = suggestion(name, known).partition("The choices")[0]
            raise ConfigError(
                f"Unknown setting trainer.{name}. {hint}It takes a Trainer's arguments."
            )
        self.loggers = [*loggers, *listed(given.pop("logger", None))]
        self.callbacks = [*callbacks, *listed(given.pop("callbacks", None))]
        if given.get("max_epochs") == "auto":
            del given["max_epochs"]
        if given.get("accelerator") == "auto":  # Lightning would take Apple's MPS, with no float64
            given["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        self.settings = asdict(TrainerSettings()) | given
        epochs, seconds = self.settings["max_epochs"], self.settings["checkpoint_seconds"]
        if epochs is not None and not (isinstance(epochs, int) and (epochs > 0 or epochs == -1)):
            raise ConfigError(f"trainer.max_epochs must be a whole number above 0, not {epochs!r}.")
        if not (isinstance(seconds, int | float) and seconds >= 0):
            raise ConfigError(f"trainer.checkpoint_seconds must be 0 or more, not {seconds!r}.")
        try:
            with _quiet():
                self._trainer(1, self._checkpoints(Path()))  # so that nothing is solved in vain
        except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
            named = " ".join(f"trainer.{name}={value}" for name, value in given.items())
            raise ConfigError(f"{named}: {str(error).partition('. ')[0]}.") from error

    @property
    def dtype(self) -> torch.dtype:
        """The precision that modules are to have."""
        return torch.float64 if str(self.settings["precision"]).startswith("64") else torch.float32

    @property
    def recorded(self) -> dict[str, Any]:
        """The settings that repeat this training, wherever its files go."""
        settings = {k: v for k, v in self.settings.items() if k != "default_root_dir"}
        return settings | {"max_epochs": settings["max_epochs"] or "auto"}

    def unwatched(self) -> "Training":
        """Return the same training with no logger and no callback."""
        return Training(self.settings)

    def fit(
        self, module: CVModule, data: OptimalDataModule, stopping: Stopping
    ) -> dict[str, list[float]]:
        """Train, leave the module with its best validation weights, and return the losses by epoch.

        The last checkpoint is kept in the cache, under a key of the examples, the starting weights
        and the settings, so the same command finds it again.
        """
        module.to(self.dtype).prepare(data)
        usual = _LM_EPOCHS if module.uses_lm else _OTHER_EPOCHS
        epochs = stopping.epochs or self.settings["max_epochs"] or usual
        last = cache_directory() / "training" / f"{self._key(module, data, stopping)}.ckpt"
        with (
            _quiet(),
            writing(),
            tempfile.TemporaryDirectory() as folder,
            progress("Training", epochs if epochs > 0 else None) as advance,
        ):
            curves = Path(folder, "curves.json")
            own = [
                _KeepBest(curves),
                _Advance(advance),
                *self._checkpoints(last),
            ]
            if module.uses_lm and not self._has(EarlyStopping):
                own.append(
                    EarlyStopping("log_loss", stopping.progress, stopping.patience, strict=False)
                )
            trainer, resumed = self._trainer(epochs, own), _copied(last, Path(folder))
            with _interruptible():
                trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
            history = json.loads(curves.read_text()) if curves.exists() else {}
        last.unlink(missing_ok=True)
        module.cpu()
        return history

    def run(self, stage: LightningModule, epochs: int, label: str) -> None:
        """Train a module that makes its own data, on the CPU, with the loggers and no callbacks."""
        with _quiet(), writing(), progress(label, epochs) as advance, _interruptible():
            Trainer(
                accelerator="cpu",
                devices=1,
                max_epochs=epochs,
                max_time=self.settings.get("max_time"),
                logger=self.loggers or False,
                callbacks=[_Advance(advance)],
                plugins=[LightningEnvironment()],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            ).fit(stage)

    def _key(self, module: CVModule, data: OptimalDataModule, stopping: Stopping) -> str:
        """The loss at the start tells whether the user's own code has changed."""
        start = float(module.score(data.batch("validation")))
        settings = {
            k: v if isinstance(v, int | float | str) else "" for k, v in self.settings.items()
        }
        kinds = [type(part).__name__ for part in (module, *self.callbacks)]
        ends = stopping.epochs, stopping.patience, stopping.progress
        key = kinds, module.settings(), settings, ends, data.batch_size, data.batch_rows, start
        digest = hashlib.sha256(repr(key).encode())
        for tensor in (*module.parameters(), *data.batch()):
            digest.update(tensor.detach().cpu().double().numpy().tobytes())
        return digest.hexdigest()[:32]

    def _checkpoints(self, path: Path) -> list[Callback]:
        """Return what stands in for Lightning's default checkpoints, unless those are off."""
        enabled = self.settings.get("enable_checkpointing", True)
        return [_Resumable(path, self.settings["checkpoint_seconds"])] if enabled else []

    def _has(self, kind: type[Callback]) -> bool:
        return any(isinstance(callback, kind) for callback in self.callbacks)

    def _trainer(self, epochs: int, callbacks: Sequence[Callback]) -> Trainer:
        arguments: dict[str, Any] = {
            "num_sanity_val_steps": 0,
            "enable_progress_bar": self._has(ProgressBar),
            "enable_model_summary": False,
            "logger": self.loggers or False,
            "callbacks": [*callbacks, *map(_restarted, self.callbacks)],
        }
        if self.settings.get("num_nodes", 1) == 1:  # a Slurm job is then one process like any other
            arguments["plugins"] = [LightningEnvironment()]
        arguments |= self.settings | {"max_epochs": epochs}
        del arguments["checkpoint_seconds"]
        return Trainer(**arguments)


def listed(given: Any) -> list[Any]:
    """Return none, one or several loggers or callbacks as a list."""
    return list(given) if isinstance(given, list | tuple) else [given] if given else []


def _restarted(callback: Callback) -> Callback:
    """Let early stopping forget the last training, whose examples or weights were others."""
    if isinstance(callback, EarlyStopping):
        worst = math.inf if callback.mode == "min" else -math.inf
        callback.wait_count, callback.best_score = 0, torch.tensor(worst)
    return callback


class _KeepBest(Callback):
    """Ends training on the best validation weights, and writes the losses of every epoch.

    They go through a file, as training may run in other processes.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._state: dict[str, Any] = {"history": {"training": [], "validation": []}, "best": {}}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        history, loss = self._state["history"], float(trainer.callback_metrics["loss/validation"])
        if loss < min(filter(math.isfinite, history["validation"]), default=math.inf):
            self._state["best"] = {k: v.clone() for k, v in pl_module.state_dict().items()}
        history["validation"].append(loss)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        self._state["history"]["training"].append(float(metrics["loss/training"]))
        if "loss/validation" in metrics:  # Lightning's early stopping knows no relative gain
            pl_module.log("log_loss", metrics["loss/validation"].log(), logger=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._state["best"]:
            pl_module.load_state_dict(self._state["best"])
        if trainer.is_global_zero:
            self._path.write_text(json.dumps(self._state["history"]))

    def state_dict(self) -> dict[str, Any]:
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict


class _Advance(Callback):
    """Advances the progress bar, which stays in the process that shows it."""

    def __init__(self, advance: Callable[[int], None] | None = None) -> None:
        self._advance = advance or (lambda _: None)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Advance, ()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._advance(trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._advance(1)


class _Resumable(Checkpoint):
    """Saves the whole state of training every so often."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds, self._saved = path, seconds, time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        due = trainer.strategy.broadcast(time.monotonic() - self._saved >= self._seconds)
        if due and not trainer.should_stop:
            trainer.save_checkpoint(self._path, weights_only=False)
            self._saved = time.monotonic()


def _copied(last: Path, folder: Path) -> Path | None:
    """Return a private copy of the last checkpoint if it is whole: another run may delete it."""
    copy = folder / last.name
    with contextlib.suppress(OSError):
        shutil.copyfile(last, copy)
    if copy.exists() and is_whole(copy):
        log.info("Training resumes from its last checkpoint.")
        return copy
    if copy.exists():
        log.warning("The last training checkpoint is damaged, so training starts afresh.")
    return None


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C stay a KeyboardInterrupt, and SIGTERM a failure. Lightning would just exit."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop, SIGTERMException) and not isinstance(
            stop.__context__, KeyboardInterrupt
        ):
            raise
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if isinstance(stop, SIGTERMException):
            log.warning("Terminated. The same command resumes from the last checkpoint.")
            raise SystemExit(128 + signal.SIGTERM) from None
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
