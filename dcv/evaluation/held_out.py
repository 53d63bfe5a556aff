"""Judge a controller on optimal rows that it has not seen, with no closed loop."""

from dataclasses import replace
from functools import partial

import numpy as np

from dcv.control.controller import Controller
from dcv.data.dataset import Trajectory
from dcv.data.examples import Examples
from dcv.data.scenarios import stream
from dcv.data.solving import DataSettings, Solved
from dcv.data.table import TableCase
from dcv.evaluation.indices import Response, add_indices
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.report import figures
from dcv.report.plot import Plot
from dcv.symbolic.rowwise import Rowwise


def seen_by(
    controller: Controller, case: Case, runs: list[Trajectory], settings: EvaluationSettings
) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return the runs with the controller's measurements alone, without and with noise."""
    read = [names(case.measurements).index(name) for name in controller.measurements]
    rng = stream("test", settings.seed, 2)

    def narrowed(run: Trajectory) -> Trajectory:
        return replace(run, measurements=run.measurements[:, read])

    return [narrowed(run) for run in runs], [narrowed(run.noisy(case, rng)) for run in runs]


def best_runs(solved: Solved) -> list[Trajectory]:
    return [Trajectory.of(optimum) for optimum in solved.best]


def evaluate_table(
    controller: Controller, case: TableCase, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    """Report how near c = 0 comes to the table's held-out inputs."""
    signals, held_out = controller.signals, case.part("test")
    runs, noisy = seen_by(controller, case, best_runs(held_out), settings)
    exact = Examples.of(runs, signals.observations)
    # Only a law that feeds back reads the last input: its move away from u* is its error.
    last = exact.inputs if controller.law.kind == "feedback" else signals.start
    found = Rowwise(controller.law.move(signals))(exact.observations, last)
    evaluation = Evaluation({"scenarios": len(held_out.outcomes), "failed_scenarios": 0})
    evaluation.notes.append(
        "No closed loop was run, as a table has no model. These figures say how well the "
        "controlled variable fits held-out rows, and not what it loses in operation."
    )
    evaluation.notes.extend(case.notes)
    if not case.has_gradients:  # with gradients, the rows are not optima
        error = np.sqrt(np.mean((found - exact.inputs) ** 2, axis=0))
        evaluation.metrics["input_rmse"] = dict(zip(signals.inputs, error.tolist(), strict=True))
        evaluation.plots["held_out"] = Plot(
            "Held-out fit",
            "Each point is a row of the table that the fit has not seen.",
            partial(figures.parity, signals.inputs, exact.inputs, found),
        )
    read = [names(case.measurements).index(name) for name in signals.measurements]
    gain = np.zeros((len(read), len(signals.inputs))) if case.gain is None else case.gain[read]
    response = Response.at_once(np.tile(gain, (len(runs), 1, 1)), controller.law.lag)
    add_indices(evaluation, controller, runs, noisy, response)
    return evaluation
