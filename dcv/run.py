"""The one pipeline: case, optimal data, fitted module, controller, closed loop, report."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Unpack

from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.data.dataset import Dataset, training_case, trajectories
from dcv.data.solving import DataSettings
from dcv.data.source import Source
from dcv.data.table import TableCase
from dcv.errors import ConfigError
from dcv.options import DataOptions, EvaluationOptions, MethodOptions, section_for
from dcv.process.case import Case
from dcv.settings import checked_seed, plain, recordable
from dcv.tables import table_path

if TYPE_CHECKING:
    from lightning import Callback
    from lightning.pytorch.loggers import Logger

    from dcv.evaluation.result import Evaluation
    from dcv.methods.base import Method


def fit(
    case: Case,
    method: "str | type[Method] | Method" = "dcv",
    *,
    seed: int = 0,
    data: DataOptions | None = None,
    trainer: Mapping[str, Any] | None = None,
    logger: "Logger | Sequence[Logger] | None" = None,
    callbacks: "Callback | Sequence[Callback] | None" = None,
    export: str | os.PathLike[str] | None = None,
    **options: Unpack[MethodOptions],
) -> Controller:
    """Solve for optimal operation, fit a controlled variable and return its controller.

    Args:
        method: the name of a built-in method, or a `dcv.Method` of your own.
        seed: of the training and validation scenarios, and of the first weights.
        data: how many scenarios there are, and how they are solved.
        trainer: any arguments of Lightning's Trainer.
        logger: Lightning's loggers. One that takes images, as wandb's does, also gets the
            closed-loop loss and the zero set as training goes on.
        callbacks: Lightning's callbacks.
        export: a table to write the training data to.
        options: the method's, such as `network`, `loss` and `optimizer`.

    Raises:
        ConfigError: before any solve, if a setting is wrong or the method does not suit the case.
        SolveError, DesignError: if there is no usable data, or no CV can be designed from it.
    """
    settings, seed = section_for(case, DataSettings, "data", data), checked_seed(seed)
    export = table_path(export) if export else None

    # Lightning takes seconds to import, and evaluating does not need it.
    from dcv.callbacks import ClosedLoopLoss, ZeroSet
    from dcv.evaluation.result import outcomes_table
    from dcv.methods import method_for
    from dcv.methods.base import Job
    from dcv.training.data import OptimalDataModule
    from dcv.training.trainer import Training, listed

    chosen = method_for(case, method, options)
    training = Training(trainer, listed(logger), listed(callbacks))
    if any(hasattr(logger, "log_image") for logger in training.loggers):
        kinds = {type(callback) for callback in training.callbacks}
        training.callbacks += [kind() for kind in (ClosedLoopLoss, ZeroSet) if kind not in kinds]
    config = {
        "method": {field.name: getattr(chosen, field.name) for field in fields(chosen)},
        "data": asdict(settings),
        "trainer": training.settings,
    }
    record = Record(chosen.name, case.name, seed, version("dcv"), recordable(config))
    job = Job(case, OptimalDataModule(case, seed, data=settings), training, seed, record)

    controller = chosen.fit(job)
    if not isinstance(controller, Controller):
        raise ConfigError(f"fit() of {chosen.name!r} must return a controller, not {controller!r}.")
    if job.data.was_solved:
        record.dataset = job.data.training.key
        record.tables["Training scenarios"] = outcomes_table(job.data.training.tally())
    else:
        record.dataset = settings.problem(case).key()
    if export:
        Dataset(case, job.data.learnt_from()).save(export)
    controller.record = replace(record, **plain(asdict(record)))
    return controller


def evaluate(
    controller: Controller,
    case: Case,
    *,
    data: DataOptions | None = None,
    **options: Unpack[EvaluationOptions],
) -> "Evaluation":
    """Run the closed loop on test scenarios, and compare it with their optima.

    The controller's state is kept. `data` sets the solver of the optima, and its workers.
    """
    from dcv.evaluation.evaluate import evaluate_on  # Matplotlib is slow to import
    from dcv.evaluation.settings import EvaluationSettings

    if not isinstance(controller, Controller):
        raise ConfigError(
            f"evaluate() takes a controller first, and then a case; not {controller!r}."
        )
    settings = section_for(case, EvaluationSettings, "evaluation", options)
    return evaluate_on(controller, case, settings, section_for(case, DataSettings, "data", data))


def dataset(case: Case, *, seed: int = 0, **data: Unpack[DataOptions]) -> Dataset:
    """Return a case's optimal training scenarios without noise, or all the rows of a table."""
    settings = section_for(case, DataSettings, "data", data)
    source = Source(training_case(case), settings, checked_seed(seed))
    solved = case.part() if isinstance(case, TableCase) else source.solved("training")
    return Dataset(case, trajectories(source.case, solved))
