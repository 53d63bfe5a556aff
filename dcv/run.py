"""The one pipeline: case, optimal data, fitted module, controller, closed loop, report."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, Unpack

from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.data.dataset import Dataset
from dcv.data.solving import DataSettings
from dcv.errors import ConfigError, DesignError
from dcv.options import DataOptions, EvaluationOptions, MethodOptions
from dcv.process.case import Case
from dcv.process.defaults import section_for
from dcv.process.static import StaticCase
from dcv.settings import checked_seed, configured, given, plain, recordable, spelt_out
from dcv.tables import table_path
from dcv.threads import one_thread

if TYPE_CHECKING:
    from lightning import Callback
    from lightning.pytorch.loggers import Logger

    from dcv.evaluation.result import Evaluation
    from dcv.methods.base import Method
    from dcv.simulation.simulator import Simulator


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
        options: the method's, such as `stages`, `network`, `loss` and `optimizer`.

    Warns:
        RiskWarning: if the controller breaks a limit in more scenarios than `risk` allows.

    Raises:
        ConfigError: before any solve, if a setting is wrong or the method does not suit the case.
        SolveError, DesignError: if there is no usable data, or no CV can be designed from it.
    """
    settings, seed = section_for(case, DataSettings, "data", data), checked_seed(seed)
    export = table_path(export) if export else None

    # Lightning takes seconds to import, and evaluating does not need it.
    from dcv.callbacks import ClosedLoopLoss, ZeroSet
    from dcv.evaluation.result import outcomes_table
    from dcv.examples.datamodule import OptimalDataModule
    from dcv.methods import method_for
    from dcv.methods.limits import keeping_limits, with_integral_action
    from dcv.training.job import Job
    from dcv.training.trainer import Training, listed

    chosen = method_for(case, method, options)
    training = Training(trainer, listed(logger), listed(callbacks))
    if any(hasattr(logger, "log_image") for logger in training.loggers):
        kinds = {type(callback) for callback in training.callbacks}
        training.callbacks += [kind() for kind in (ClosedLoopLoss, ZeroSet) if kind not in kinds]
    config = {
        "method": spelt_out(chosen),
        "data": spelt_out(settings),
        "trainer": training.recorded,
    }
    record = Record(chosen.name, case.name, seed, version("dcv"), recordable(config))
    record.time_unit = getattr(case, "time_unit", "")
    optimal = OptimalDataModule(case, seed, data=settings)
    job = Job(optimal.case, optimal, training, seed, record)

    started = time.perf_counter()
    with one_thread():
        controller = chosen.fit(job)
        if not isinstance(controller, Controller):
            raise ConfigError(
                f"fit() of {chosen.name!r} must return a controller, not {controller!r}."
            )
        if chosen.integral_action:
            controller = with_integral_action(job, controller)
        if chosen.risk and case.constraints and getattr(chosen, "cascade", True):
            controller = keeping_limits(job, controller, chosen.risk)
    record.seconds = time.perf_counter() - started
    if job.data.was_solved:
        record.dataset = job.data.training.key
        record.tables["Training scenarios"] = outcomes_table(job.data.training.tally())
        if counts := job.data.training.attempts.counts():
            record.tables["The solver's attempts"] = job.data.training.attempts.table()
            record.metrics["solver"] = counts
    else:
        record.dataset = settings.problem(job.case).key()
    if export:
        Dataset(job.case, job.data.learnt_from()).save(export)
    controller.record = replace(record, **plain(asdict(record)))
    return controller


def evaluate(
    controller: Controller | Any,
    case: "Case | Simulator",
    *,
    data: DataOptions | None = None,
    **options: Unpack[EvaluationOptions],
) -> "Evaluation":
    """Run the closed loop on test scenarios, and compare it with their optima.

    The controller's state is kept. `data` sets the solver of the optima, and its workers.

    In place of a controller, a dynamic case takes any policy of what `dcv.Environment` shows: a
    function, a torch module, a model of Stable-Baselines3, or an object with `reset` and `step`.

    In place of a case, an object with `reset` and `step` gives the closed loop and its cost. Its
    options are `scenarios`, `steps`, `seed` and `constraints`.
    """
    from dcv.evaluation.evaluate import evaluate_on, with_record  # Matplotlib is slow to import
    from dcv.evaluation.policies import controller_of
    from dcv.evaluation.settings import EvaluationSettings
    from dcv.evaluation.simulator import SimulatorSettings, evaluate_simulator
    from dcv.simulation.simulator import Simulator

    if not isinstance(controller, Controller):
        controller = controller_of(controller, case)
    if isinstance(case, Simulator):
        runs = configured(SimulatorSettings, "evaluation", options)
        evaluation = evaluate_simulator(controller, case, runs)
        return with_record(evaluation, controller.record, type(case).__name__, runs.seed)
    settings = section_for(case, EvaluationSettings, "evaluation", options)
    return evaluate_on(controller, case, settings, section_for(case, DataSettings, "data", data))


def with_cascade(
    controller: Controller,
    case: StaticCase,
    sample_time: float | None = None,
    *,
    backoff: Mapping[str, float] | None = None,
    pairing: Mapping[str, str] | None = None,
    tuning: Mapping[str, float | Sequence[float]] | None = None,
    data: DataOptions | None = None,
) -> Controller:
    """Return the controller that holds a static CV on the plant, and guards the constraints.

    It has a PI loop for each CV, each guarded constraint and each held variable, and sets every
    input. The arguments are those of `evaluate`, whose run in time uses the same controller.

    Raises:
        DesignError: if a constraint cannot be guarded, or the loops cannot be tuned.
    """
    from dcv.cascade.installation import Installation
    from dcv.evaluation.evaluate import require_match
    from dcv.evaluation.settings import EvaluationSettings

    if not (isinstance(controller, Controller) and isinstance(case, StaticCase)):
        raise ConfigError(
            f"with_cascade() takes a controller and a static case, not {controller!r}, {case!r}."
        )
    if (reason := controller.law.untraced()) is not None:
        raise ConfigError(f"A cascade needs a network that can be traced. {reason}")
    require_match(controller, case)
    options = given(sample_time=sample_time, backoff=backoff, pairing=pairing, tuning=tuning)
    settings = section_for(case, EvaluationSettings, "evaluation", options)
    solving, risk = (
        section_for(case, DataSettings, "data", data),
        controller.record.metrics.get("risk"),
    )
    installed = Installation(controller, case, settings, solving, risk)
    if installed.obstacle:
        raise DesignError(installed.obstacle)
    return installed.controller
