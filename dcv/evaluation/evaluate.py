"""Evaluate any controller on any case that it fits."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.data.scenarios import with_series
from dcv.data.solving import DataSettings
from dcv.errors import CheckpointError
from dcv.evaluation.dynamic import evaluate_dynamic
from dcv.evaluation.held_out import evaluate_table
from dcv.evaluation.overlap import seen_in_training
from dcv.evaluation.relation import evaluate_relation
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.static import evaluate_static
from dcv.evaluation.timing import step_seconds
from dcv.optimal.terminal_cost import continued
from dcv.process.case import Case
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.report import figures
from dcv.report.plot import Plot
from dcv.threads import one_thread

_TIMED = 100  # the most runs that steps are timed on
_BY_KIND: dict[str, Callable[..., Evaluation]] = {
    "dynamic": evaluate_dynamic,
    "relation": evaluate_relation,
    "static": evaluate_static,
    "table": evaluate_table,
}


@one_thread()
def evaluate_on(
    controller: Controller, case: Case, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    """Evaluate as the kind of case demands, and add what the controller says of its own fit."""
    require_match(controller, case := continued(case))
    if (
        isinstance(settings.scenarios, dict)
        and (series := with_series(case, settings.scenarios)) is not case
    ):
        # A given series says nothing of other scenarios, or of the time after it.
        case, settings = series, replace(settings, trials=0, duration=case.sample_time)
    evaluation = _BY_KIND[case.kind](controller, case, settings, data)
    evaluation.timer = partial(step_seconds, controller, _readings(controller, case, evaluation))
    if scenarios := evaluation.scenarios:
        evaluation.plots["losses"] = Plot(
            "Loss per scenario",
            _overlap(evaluation, controller.record, case, settings),
            partial(figures.losses, scenarios["scenario"], scenarios["loss"]),
        )
    return with_record(
        evaluation, controller.record, case.name, settings.seed, noise=settings.noise
    )


def with_record(
    evaluation: Evaluation, record: Record, plant: str, seed: int, **others: bool
) -> Evaluation:
    """Add what a controller says of its own fit."""
    evaluation.record = record
    evaluation.metrics = {
        "case": plant,
        "method": record.method,
        **evaluation.metrics,
        **({"design": record.metrics} if record.metrics else {}),
        "seed": record.seed,
        "evaluation_seed": seed,
        **others,
        "dataset_key": record.dataset,
        "version": record.version,
    }
    evaluation.notes += record.notes
    evaluation.notes.sort(key=lambda note: not note.startswith("Warning"))
    evaluation.tables |= record.tables
    for title, curve in record.curves.items():
        name = re.sub(r"\W+", "_", title.lower(), flags=re.ASCII)
        evaluation.plots[name] = Plot(
            title, curve.get("caption", ""), partial(figures.curves, curve)
        )
    return evaluation


def _readings(controller: Controller, case: Case, evaluation: Evaluation) -> list[Array]:
    """Return runs of the controller's measurements: those that it met, or else typical ones."""
    if evaluation.runs:
        read = [names(case.measurements).index(name) for name in controller.measurements]
        return list(evaluation.runs.measurements[:_TIMED, :, read])
    low, high = controller.signals.seen_lower, controller.signals.seen_upper
    low, high = np.where(np.isfinite(high - low), [low, high], 1.0)
    return list(np.linspace(low, high, _TIMED)[:, None])


def _overlap(
    evaluation: Evaluation, record: Record, case: Case, settings: EvaluationSettings
) -> str:
    """Count the evaluated scenarios that were trained on, and return what can be said of that."""
    tested = settings.test_scenarios(case)[evaluation.scenarios["scenario"].astype(int)]
    seen = seen_in_training(record, case, tested)
    if seen is None:
        return ""
    evaluation.metrics["scenarios_seen_in_training"] = int(seen.sum())
    if not seen.any():
        return "None of these scenarios was trained on."
    evaluation.notes.append(
        f"{seen.sum()} of the {len(seen)} test scenarios were trained on, so the loss on new ones "
        "may be higher. A number of evaluation.scenarios with random sampling gives new ones."
    )
    return f"{seen.sum()} of these scenarios were trained on."


def require_match(controller: Controller, case: Case) -> None:
    inputs, measurements = list(names(case.inputs)), list(names(case.measurements))
    readable = set(measurements)
    if isinstance(case, StaticCase):  # a benchmark is given what it declared that it needs
        readable |= set(case.readable) & set(controller.record.metrics.get("unmeasured", ()))
        if controller.law.kind == "cascade":
            inputs, readable = (
                list(names(case.all_inputs)),
                {*case.readable, *(h.name for h in case.held)},
            )
    if controller.inputs != inputs or not set(controller.measurements) <= readable:
        raise CheckpointError(
            f"This controller sets {controller.inputs} from {controller.measurements}, but "
            f"{case.name!r} has the inputs {inputs} and the measurements {measurements}."
        )
