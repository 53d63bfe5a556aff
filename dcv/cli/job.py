"""One job of the command: fit or load, evaluate, and leave everything in its folder."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dcv.cli.cases import configured_case
from dcv.cli.config import CONF, changed, made, method_of, plain
from dcv.comparison.ranking import compare
from dcv.control.controller import Controller
from dcv.data.solving import DataSettings
from dcv.data.table import TableCase
from dcv.errors import DataError
from dcv.evaluation.evaluate import evaluate_on
from dcv.evaluation.settings import EvaluationSettings
from dcv.loading import load
from dcv.options import section_for
from dcv.process.case import Case
from dcv.report.page import headlines, shown
from dcv.run import fit
from dcv.settings import configured
from dcv.storage import replacing
from dcv.tracking import WandbSettings, log_comparison, log_to_wandb, wandb_run

_WANDB, _CSV = (f"lightning.pytorch.loggers.{name}" for name in ("WandbLogger", "CSVLogger"))


def run(composed: DictConfig) -> None:
    """Do what `dcv.fit` and `dcv.evaluate` do in Python, as the configuration says."""
    _speak()
    runtime, config = HydraConfig.get(), plain(composed)
    folder, home = Path(runtime.runtime.output_dir), Path(runtime.runtime.cwd)
    sources = [Path(s.path) for s in runtime.runtime.config_sources if s.schema == "file"]
    places = [place for s in sources if s != CONF for place in (s, s / "case", s.parent)]
    sys.path += map(str, (home, *places))
    sweep = home / runtime.sweep.dir if runtime.mode == RunMode.MULTIRUN else None
    chosen = changed(composed)
    with _tracked(config["logger"], folder, sweep, job_type="run", config=config) as tracker:
        case = configured_case(config["case"])
        data = section_for(case, DataSettings, "data", chosen["data"])
        tests = section_for(case, EvaluationSettings, "evaluation", chosen["evaluation"])
        if not isinstance(case, TableCase):
            tests.test_scenarios(case)  # a mistake in these should not wait for the fit
        if pretrained := chosen["method"].get("pretrained"):
            chosen["method"]["pretrained"] = home / pretrained
        if case.kind == "static" and config["method"].get("name") == "dcv" and not tests.cascade:
            chosen["method"].setdefault("cascade", False)  # train for the loop that is evaluated
        if config["checkpoint"]:
            own = made(chosen["method"].get("network"), partial=True)
            controller = load(home / config["checkpoint"], network=own)
        else:
            controller = _fitted(case, config, chosen, folder, tracker)
        if not _leads():
            return
        controller.save(folder / "model.ckpt")  # before the closed loop, which may fail
        evaluation, record = evaluate_on(controller, case, tests, data), controller.record
        evaluation.save(folder)
        config |= record.config | {"data": asdict(data), "evaluation": asdict(tests)}
        config["method"] = {"name": record.method, **record.config.get("method", {})}
        config["case"]["optima"] = case.optima
        with replacing(folder / "config.yaml") as partial:
            OmegaConf.save(config, partial)
        if tracker:
            tracker.config.update(config, allow_val_change=True)
            if config["logger"].get("name") in (None, "auto", "wandb"):
                tracker.name = f"{case.name}-{record.method}-{record.seed}"
            log_to_wandb(tracker, controller, evaluation)
    title = f"{record.method} on {case.name}"
    _print([title, ""], headlines(evaluation.metrics), [*evaluation.notes, f"Output: {folder}"])


def compare_jobs(folder: Path, since: float, logger: dict[str, Any]) -> None:
    """End a multirun with one table across its jobs."""
    try:
        comparison = compare(folder, since=since)
    except DataError as error:  # must not hide the error of a job, which is the cause
        print(f"There is no comparison. {error}", file=sys.stderr)
        return
    comparison.save(folder)
    with _tracked(logger | {"name": "comparison"}, folder, folder, job_type="comparison") as run:
        if run:
            log_comparison(run, folder, comparison)
    _print(*comparison.readable(), [*comparison.notes, f"Comparison: {folder}"])


def _fitted(
    case: Case, config: dict[str, Any], chosen: dict[str, Any], folder: Path, tracker: Any
) -> Controller:
    method, options = method_of(config["method"], chosen["method"])
    loggers = [made({"_target_": _CSV, "name": "", "version": "curves"}, save_dir=folder)]
    if tracker:
        starting = {field.name for field in fields(WandbSettings)}
        own = {key: value for key, value in config["logger"].items() if key not in starting}
        loggers.append(made(own | {"_target_": _WANDB}, partial=True)(experiment=tracker))
    elif config["logger"].get("_target_", _CSV) != _CSV:
        loggers.append(made(config["logger"]))
    trainer = {"default_root_dir": folder} | {k: made(v) for k, v in config["trainer"].items()}
    if isinstance(devices := trainer.get("devices"), int) and devices > 1:
        trainer.setdefault("strategy", "ddp_spawn")  # only training then runs more than once
    return fit(
        case,
        method,
        seed=config["seed"],
        data=chosen["data"],
        trainer=trainer,
        logger=loggers,
        callbacks=made(list(config["callbacks"].values())),
        export=config["export"],
        **options,
    )


@contextmanager
def _tracked(
    logger: dict[str, Any], folder: Path, sweep: Path | None, **details: Any
) -> Iterator[Any]:
    """Yield a wandb run, if the configuration asks for one. A multirun's share a group."""
    if not _leads() or (logger.get("_target_") != _WANDB and logger.get("name") != "wandb"):
        yield None
        return
    given = {field.name: logger.get(field.name) for field in fields(WandbSettings)}
    group = {"group": "-".join(sweep.parts[-2:]) if sweep else None}
    with wandb_run(configured(WandbSettings, "logger", group, given), folder, **details) as run:
        yield run


def _leads() -> bool:
    """Whether this is not one of the copies that `trainer.strategy=ddp` starts."""
    return all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "NODE_RANK"))


def _print(columns: list[str], rows: list[Any], lines: list[str]) -> None:

    console, table = Console(highlight=False), Table(box=None)
    if not console.is_terminal:
        console.width = 200
    for column in columns:
        table.add_column(Text(column), overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(cell)) for cell in row))
    console.print(table)
    for line in lines:
        console.print(Text(line), soft_wrap=True)


def _speak() -> None:
    """Show this package's own messages, and no one else's."""
    log = logging.getLogger("dcv")
    log.handlers, log.propagate = [logging.StreamHandler()], False
    log.setLevel(logging.INFO)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="casadi")
    warnings.filterwarnings("ignore", "Glyph")
