"""The one pipeline: case, optimal data, fitted model, controller, closed loop, report."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcv.control.controller import Controller, load
from dcv.control.record import Record
from dcv.data.dataset import Dataset, trajectories
from dcv.data.solving import DataSettings
from dcv.data.source import Source
from dcv.data.table import TableCase
from dcv.errors import ConfigError, suggestion
from dcv.evaluation.evaluate import evaluate_on
from dcv.evaluation.result import Evaluation, outcomes_table
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.case import Case
from dcv.settings import configured, plain
from dcv.tables import table_path

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

Options = Mapping[str, Any] | None


def fit(
    case: Case,
    method: str = "dcv",
    *,
    seed: int = 0,
    data: Options = None,
    trainer: Options = None,
    export: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Controller:
    """Solve for optimal operation, fit a controlled variable and return its controller.

    `options`, `data` and `trainer` are the `method`, `data` and `trainer` sections of the
    configuration. `export` names a table to write the training data to.

    Raises:
        ConfigError: before any solve, if a setting is wrong or the method does not suit the case.
        SolveError, DesignError: if there is no usable data, or no CV can be designed from it.
    """
    return _fit(case, {"name": method, **options}, seed, data, trainer, export, ())


def evaluate(
    controller: Controller, case: Case, *, data: Options = None, **options: Any
) -> Evaluation:
    """Run the closed loop on test scenarios, and compare it with their optima.

    `options` are the `evaluation` section of the configuration. The controller's state is kept.
    """
    if not isinstance(controller, Controller):
        raise ConfigError(
            f"evaluate() takes a controller first, and then a case; not {controller!r}."
        )
    return evaluate_on(controller, case, _evaluation(case, options), _data(case, data))


def dataset(case: Case, *, seed: int = 0, **data: Any) -> Dataset:
    """Return a case's optimal training scenarios without noise, or all the rows of a table."""
    source = Source(case, _data(case, data), _seed(seed))
    solved = case.part() if isinstance(case, TableCase) else source.solved("training")
    return Dataset(case, trajectories(case, solved))


def run(
    case: Case, config: Mapping[str, Any], folder: Path, loggers: Sequence["Logger"]
) -> tuple[Evaluation, dict[str, Any]]:
    """Do what the command does: fit or load, evaluate, and leave everything in `folder`.

    Returns the evaluation, and the sections of `config` with every default filled in.
    """
    settings, data = _evaluation(case, config["evaluation"]), _data(case, config["data"])
    if not isinstance(case, TableCase):
        settings.test_scenarios(case)  # a mistake in these should not wait for the fit
    if config["checkpoint"]:
        controller = load(config["checkpoint"])
    else:
        sections = (config[key] for key in ("method", "seed", "data", "trainer", "export"))
        controller = _fit(case, *sections, loggers)  # type: ignore[call-arg]
    controller.save(folder / "model.ckpt")  # before the closed loop, which may fail
    evaluation = evaluate_on(controller, case, settings, data)
    evaluation.save(folder)
    record = controller.record
    method = {"name": record.method, **record.config.get("method", {})}
    used = {"method": method, "data": asdict(data), "evaluation": asdict(settings)}
    return evaluation, record.config | used


def _fit(
    case: Case,
    options: Mapping[str, Any],
    seed: int,
    data: Options,
    trainer: Options,
    export: str | os.PathLike[str] | None,
    loggers: Sequence["Logger"],
) -> Controller:
    data_settings, seed = _data(case, data), _seed(seed)
    export = table_path(export) if export else None

    # Lightning takes seconds to import, and evaluating does not need it.
    from dcv.data.module import OptimalData
    from dcv.methods import method_for, registry
    from dcv.methods.base import Job
    from dcv.models.training import TrainerSettings, Training

    for section in set(case.defaults) - set(known := ["data", "evaluation", *registry()]):
        raise ConfigError(
            f"{case.name!r} has defaults for {section!r}. {suggestion(section, known)}"
        )
    name, given = options["name"], {key: value for key, value in options.items() if key != "name"}
    method = configured(method_for(name, case), "method", case.defaults.get(name), given).adapted(
        case
    )
    training = Training(configured(TrainerSettings, "trainer", trainer), loggers)
    sections: dict[str, Any] = {
        "method": method,
        "data": data_settings,
        "trainer": training.settings,
    }
    config = {section: plain(asdict(settings)) for section, settings in sections.items()}
    record = Record(name, case.name, seed, version("dcv"), config)
    job = Job(case, OptimalData(Source(case, data_settings, seed)), training, seed, record)

    fitted = method.fit(job)
    if not job.data.was_used:
        record.dataset = data_settings.problem(case).key()
    else:
        record.dataset = job.data.training.key
        record.tables["Training scenarios"] = outcomes_table(job.data.training.tally())
    if export:
        Dataset(case, fitted.runs or trajectories(case, job.data.training)).save(export)
    record = Record(**plain(asdict(record)))
    return Controller(fitted.signals, fitted.law, record, training.entries(fitted.module))


def _data(case: Case, options: Options) -> DataSettings:
    if not isinstance(case, Case):
        raise ConfigError(f"Expected a case, such as dcv.cases.cstr(), not {case!r}.")
    return configured(DataSettings, "data", case.defaults.get("data"), options)


def _evaluation(case: Case, options: Options) -> EvaluationSettings:
    defaults = case.defaults.get("evaluation") if isinstance(case, Case) else None
    return configured(EvaluationSettings, "evaluation", defaults, options)


def _seed(given: int) -> int:
    if not isinstance(seed := plain(given), int) or seed < 0:
        raise ConfigError(f"seed must be a whole number, 0 or more, not {given!r}.")
    return seed
