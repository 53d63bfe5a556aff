"""Where a run is logged: in its own folder, or to wandb as well."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from dcv.errors import ConfigError
from dcv.evaluation.comparison import Comparison
from dcv.evaluation.report import flattened, shown
from dcv.evaluation.result import Evaluation
from dcv.settings import configured

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger


@dataclass(frozen=True)
class LoggerSettings:
    """The `logger` section of the configuration."""

    name: Literal["local", "wandb"] = "local"
    project: str = "dcv"
    entity: str | None = None
    group: str | None = None
    tags: list[str] | None = None
    mode: Literal["online", "offline"] | None = None


@dataclass
class Tracker:
    folder: Path
    run: Any  # the wandb run, or None

    @cached_property
    def loggers(self) -> list["Logger"]:
        from lightning.pytorch.loggers import CSVLogger, WandbLogger

        local = CSVLogger(self.folder, name="", version="curves")
        return [local, WandbLogger(experiment=self.run)] if self.run else [local]

    def log(self, config: dict[str, Any], evaluation: Evaluation) -> None:
        """Log a finished run, whose files are in the folder."""
        if not self.run:
            return
        import wandb

        metrics = evaluation.metrics
        self.run.config.update(config, allow_val_change=True)
        self.run.name = f"{metrics['case']}-{metrics['method']}-{metrics['seed']}"
        media: dict[str, Any] = {
            f"figures/{name}": wandb.Image(str(self.folder / "figures" / f"{name}.png"))
            for name in evaluation.plots
        }
        for i, (title, table) in enumerate(evaluation.tables.items()):
            key = "".join(c if c.isalnum() else "_" for c in title.lower()) or str(i)
            rows = [list(map(shown, row)) for row in table["rows"]]
            media[f"tables/{key}"] = wandb.Table(columns=table["columns"], data=rows)
        if columns := evaluation.scenarios:
            rows = [list(row) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]
            media["tables/scenarios"] = wandb.Table(columns=list(columns), data=rows)
        self.run.log(flattened(metrics, "/") | media)
        artifact = wandb.Artifact(f"model-{self.run.id}", type="model")
        artifact.add_file(str(self.folder / "model.ckpt"))
        self.run.log_artifact(artifact)


@contextmanager
def tracked(config: dict[str, Any], folder: Path, sweep: Path | None) -> Iterator[Tracker]:
    """Track one job. Its wandb run, if it has one, is marked as failed if the block raises."""
    with _wandb_run(config["logger"], folder, sweep, job_type="run", config=config) as run:
        yield Tracker(folder, run)


def log_comparison(logger: dict[str, Any], sweep: Path, comparison: Comparison) -> None:
    """Log a multirun's table and plot, as one more run in the group of its jobs."""
    with _wandb_run(logger, sweep, sweep, job_type="comparison", name="comparison") as run:
        if run:
            import wandb

            table = wandb.Table(
                columns=list(comparison.rows[0]), data=[list(r.values()) for r in comparison.rows]
            )
            run.log({"comparison": table, "plot": wandb.Image(str(sweep / "comparison.png"))})


@contextmanager
def _wandb_run(
    logger: dict[str, Any], folder: Path, sweep: Path | None, **details: Any
) -> Iterator[Any]:
    settings = configured(LoggerSettings, "logger", logger)
    if settings.name != "wandb":
        yield None
        return
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    try:
        run = wandb.init(
            project=settings.project,
            entity=settings.entity,
            group=settings.group or ("-".join(sweep.parts[-2:]) if sweep else None),
            tags=settings.tags,
            mode=settings.mode,
            dir=folder,
            settings=wandb.Settings(quiet=True, console="off"),
            **details,
        )
    except wandb.Error as error:
        raise ConfigError(
            f"wandb did not start ({error}). Log in, or use logger.mode=offline."
        ) from error
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code)
