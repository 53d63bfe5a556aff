"""One job of the command: fit or load, evaluate, and leave everything in its folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from dcv.cli.cases import configured_case
from dcv.cli.config import CONF, REPLAY, is_set, made, method_of, options_for, targets
from dcv.cli.replay import copy_sources, save_config
from dcv.cli.terminal import print_table, speak
from dcv.comparison.ranking import compare
from dcv.data.solving import DataSettings
from dcv.data.table import TableCase
from dcv.errors import DataError
from dcv.evaluation.evaluate import evaluate_on
from dcv.evaluation.settings import EvaluationSettings
from dcv.loading import load
from dcv.methods import Dcv
from dcv.process.case import Case
from dcv.process.defaults import section_for
from dcv.report.headlines import headlines
from dcv.run import fit
from dcv.settings import configured, plain, spelt_out
from dcv.tracking import WandbSettings, log_comparison, log_to_wandb, wandb_run

T = TypeVar("T")

_WANDB, _CSV = (f"lightning.pytorch.loggers.{name}" for name in ("WandbLogger", "CSVLogger"))


def run(composed: DictConfig) -> None:
    """Do what `dcv.fit` and `dcv.evaluate` do in Python, as the configuration says."""
    speak()
    runtime = HydraConfig.get()
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    folder, home = Path(runtime.runtime.output_dir), Path(runtime.runtime.cwd)
    places = _importable(runtime)
    sweep = home / runtime.sweep.dir if runtime.mode == RunMode.MULTIRUN else None
    for section, key in (
        (config, "checkpoint"),
        (config["method"], "pretrained"),
        (config["case"], "calibration"),
    ):
        if section.get(key):  # so that the saved configuration finds it from any folder
            section[key] = str(home / section[key])
    with _tracked(config["logger"], folder, sweep, job_type="run", config=config) as tracker:
        case = configured_case(config["case"])
        data = _section(case, DataSettings, "data", config)
        tests = _section(case, EvaluationSettings, "evaluation", config)
        if not isinstance(case, TableCase):
            tests.test_scenarios(case)  # a mistake in these should not wait for the fit
        elif "path" in config["case"]:
            config["case"]["path"] = str(Path(config["case"]["path"]).absolute())
        method, options = method_of(case, config)
        if _leads():
            copy_sources(folder, config, places)
        if case.kind == "static" and issubclass(method, Dcv) and not is_set("method.cascade"):
            options["cascade"] = tests.cascade  # train for the loop that is evaluated
        if config["checkpoint"]:
            own = options.get("network") if targets(config["method"].get("network")) else None
            controller, settled = load(config["checkpoint"], network=own), {}
        else:
            arguments = _arguments(config, folder, tracker)
            arguments["data"] = spelt_out(data)
            controller = fit(case, method, **arguments, **options)
            settled = controller.record.config
        if not _leads():
            return
        controller.save(folder / "model.ckpt")  # before the closed loop, which may fail
        evaluation, record = evaluate_on(controller, case, tests, data), controller.record
        evaluation.save(folder)
        config["case"] |= {"optima": case.optima, "local_share": case.local_share}
        sections = plain({"data": spelt_out(data), "evaluation": spelt_out(tests)})
        config = save_config(folder, config, settled | sections)
        if tracker:
            tracker.config.update(config, allow_val_change=True)
            if config["logger"].get("name", "auto") == "auto":
                tracker.name = f"{case.name}-{record.method}-{record.seed}"
            log_to_wandb(tracker, controller, evaluation)
    title = f"{record.method} on {case.name}"
    print_table(
        [title, ""], headlines(evaluation.metrics), [*evaluation.notes, f"Output: {folder}"]
    )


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
    print_table(*comparison.readable(), [*comparison.notes, f"Comparison: {folder}"])


def _section(case: Case, kind: type[T], name: str, config: dict[str, Any]) -> T:
    return section_for(case, kind, name, options_for(case, kind, name, config))


def _importable(runtime: Any) -> list[Path]:
    """Let Python import from the user's folders, and return them. A replay's copies come first."""
    sources = [Path(s.path) for s in runtime.runtime.config_sources if s.schema == "file"]
    sources = [source for source in sources if source != CONF]
    if runtime.job.config_name == REPLAY:
        sys.path[:0] = map(str, sources)
    beside = (place for source in sources for place in (source, source / "case", source.parent))
    sys.path += map(str, places := [Path(runtime.runtime.cwd), *beside])
    return places


def _arguments(config: dict[str, Any], folder: Path, tracker: Any) -> dict[str, Any]:
    """Return the arguments of `dcv.fit` that are the same for every method."""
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
    own = {"trainer": trainer, "callbacks": made(list(config["callbacks"].values()))}
    return own | {"logger": loggers, "seed": config["seed"], "export": config["export"]}


@contextmanager
def _tracked(
    logger: dict[str, Any], folder: Path, sweep: Path | None, **details: Any
) -> Iterator[Any]:
    """Yield a wandb run, if the configuration asks for one. A multirun's share a group."""
    if not _leads() or logger.get("_target_") != _WANDB:
        yield None
        return
    given = {f.name: logger[f.name] for f in fields(WandbSettings) if f.name in logger}
    group = {"group": "-".join(sweep.parts[-2:]) if sweep else "auto"}
    with wandb_run(configured(WandbSettings, "logger", group, given), folder, **details) as run:
        yield run


def _leads() -> bool:
    """Whether this is not one of the copies that `trainer.strategy=ddp` starts."""
    return all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "NODE_RANK"))
