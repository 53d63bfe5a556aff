"""Log results to wandb."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from dcv.comparison.table import Comparison
from dcv.control.controller import Controller
from dcv.errors import ConfigError
from dcv.evaluation.result import Evaluation
from dcv.report.page import flattened, shown
from dcv.settings import Auto

_LONGEST_TAG = 64
_NOT_IN_PROJECTS = "/\\#?%:"


@dataclass(frozen=True)
class WandbSettings:
    """The keys of `logger=wandb` that start its run."""

    name: str | Auto = None
    """The run's name. By default, case-method-seed."""
    project: str = "dcv"
    """The wandb project."""
    entity: str | None = None
    """The team or user that the project belongs to."""
    group: str | Auto = None
    """The run's group. By default the jobs of a multirun share one."""
    tags: list[str] = field(default_factory=list)
    """The run's tags."""
    mode: Literal["online", "offline"] | Auto = None
    """`online` or `offline`. By default, as `WANDB_MODE` says."""

    def __post_init__(self) -> None:
        if set(self.project) & set(_NOT_IN_PROJECTS):
            raise ConfigError(
                f"logger.project cannot hold any of {_NOT_IN_PROJECTS}, as {self.project!r} does. "
                "A team's name goes in logger.entity."
            )
        for tag in self.tags:
            if not 0 < len(tag) <= _LONGEST_TAG:
                raise ConfigError(
                    f"A tag needs 1 to {_LONGEST_TAG} characters, and {tag!r} has not."
                )


def log_to_wandb(run: Any, controller: Controller, evaluation: Evaluation) -> None:
    """Log an evaluation's metrics, tables and figures, and the checkpoint as an artifact.

    Args:
        run: a wandb run, or Lightning's `WandbLogger`.
    """
    import wandb

    run = getattr(run, "experiment", run)
    media: dict[str, Any] = {
        f"figures/{name}": wandb.Image(figure) for name, figure in evaluation.figures().items()
    }
    for i, (title, table) in enumerate(evaluation.tables.items()):
        key = "".join(c if c.isalnum() else "_" for c in title.lower()) or str(i)
        rows = [list(map(shown, row)) for row in table["rows"]]
        media[f"tables/{key}"] = wandb.Table(columns=table["columns"], data=rows)
    if columns := evaluation.scenarios:
        rows = [list(row) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]
        media["tables/scenarios"] = wandb.Table(columns=list(columns), data=rows)
    run.log(flattened(evaluation.metrics, "/") | media)
    artifact = wandb.Artifact(f"controller-{run.id}", type="model")
    with tempfile.TemporaryDirectory() as folder:
        controller.save(path := Path(folder, "model.ckpt"))
        artifact.add_file(str(path))  # which takes a copy
    run.log_artifact(artifact)


def log_comparison(run: Any, sweep: Path, comparison: Comparison) -> None:
    """Log the table and the plot of a multirun."""
    import wandb

    rows = [list(row.values()) for row in comparison.rows]
    table = wandb.Table(columns=list(comparison.rows[0]), data=rows)
    run.log({"comparison": table, "plot": wandb.Image(str(sweep / "comparison.png"))})


@contextmanager
def wandb_run(settings: WandbSettings, folder: Path, **details: Any) -> Iterator[Any]:
    """Yield a quiet run, which is marked as failed if the block raises."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    try:
        quiet = wandb.Settings(quiet=True, console="off")
        run = wandb.init(**vars(settings), dir=folder, settings=quiet, **details)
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
