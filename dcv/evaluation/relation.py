"""Evaluate a controller of a relation: how far its answers are from the nearest branch."""

import copy
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from dcv.control.controller import Controller
from dcv.data.dataset import Trajectory, trajectories
from dcv.data.examples import Examples
from dcv.data.solving import DataSettings, solve_all
from dcv.evaluation.held_out import seen_by
from dcv.evaluation.indices import Response, add_indices
from dcv.evaluation.result import Evaluation, summarise
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.relation import RelationCase
from dcv.report import figures
from dcv.report.plot import Plot
from dcv.report.zero_set import CAPTION, draw_zero_set


def evaluate_relation(
    controller: Controller, case: RelationCase, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    solved = solve_all(data.problem(case), settings.test_scenarios(case), data, "test scenarios")
    exact, noisy = seen_by(
        controller, case, trajectories(case.with_optima("both"), solved), settings
    )
    probe = copy.deepcopy(controller)  # leaves the caller's state alone
    distances, matched, first = [], [], 0
    for optima in (outcome.optima for outcome in solved.outcomes if outcome.optima):
        y = (noisy if settings.noise else exact)[first].measurements[0]
        branches = np.vstack([optimum.inputs for optimum in optima])
        probe.reset()
        matched.append(len(probe.roots(y)) == len(optima))
        distances.append(np.linalg.norm(branches - probe.step(y), axis=1).min())
        first += len(optima)
    evaluation = summarise(solved, np.array(distances), [""] * len(distances))
    evaluation.metrics["all_branches_found"] = float(np.mean(matched))
    evaluation.notes.append("The loss of a relation is the distance to its nearest branch.")
    no_gain = np.zeros((len(exact), len(controller.measurements), len(controller.inputs)))
    add_indices(evaluation, controller, exact, noisy, Response.at_once(no_gain))
    evaluation.plots["zero_set"] = Plot(
        "The controlled variable and its roots", CAPTION, partial(_figure, probe, exact)
    )
    return evaluation


def _figure(controller: Controller, runs: list[Trajectory]) -> Figure:
    """Draw c, the true relation and the admissible roots."""
    figure, (ax,) = figures.panels(1, height=4.2)
    examples = Examples.of(runs, controller.signals.observations)
    draw_zero_set(ax, controller, examples, 0, 0)
    measurements = np.vstack([run.measurements for run in runs])
    found = np.array([[y[0], u[0]] for y in measurements for u in controller.roots(y)])
    truth = measurements[:, 0], examples.inputs[:, 0]
    ax.plot(*truth, "x", color=figures.COLOURS[2], markersize=5, label="relation")
    ax.plot(*found.reshape(-1, 2).T, ".", color="gold", markersize=3, label="roots")
    ax.legend(loc="upper center", fontsize="small")
    return figure
