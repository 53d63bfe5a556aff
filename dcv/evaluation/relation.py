"""Evaluate a controller of a relation: how far its answers are from the nearest branch."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcv.control.controller import Controller
from dcv.data.dataset import trajectories
from dcv.data.examples import Examples
from dcv.data.solving import DataSettings, solve_all
from dcv.evaluation import figures
from dcv.evaluation.held_out import ZERO_SET, seen_by
from dcv.evaluation.indices import add_indices
from dcv.evaluation.result import Evaluation, Plot, summarise
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.relation import RelationCase


def evaluate_relation(
    controller: Controller, case: RelationCase, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    solved = solve_all(data.problem(case), settings.test_scenarios(case), data, "test scenarios")
    exact, noisy = seen_by(
        controller, case, trajectories(case.with_optima("both"), solved), settings
    )
    probe = Controller(controller.signals, controller.law)  # leaves the caller's state alone
    observations = (noisy if settings.noise else exact).observations
    distances, matched, first = [], [], 0
    for count in (len(outcome.optima) for outcome in solved.outcomes if outcome.optima):
        y, branches = observations[first], exact.inputs[first : first + count]
        probe.reset()
        matched.append(len(probe.roots(y)) == count)
        distances.append(np.linalg.norm(branches - probe.step(y), axis=1).min())
        first += count
    evaluation = summarise(solved, np.array(distances), {}, [""] * len(distances))
    evaluation.metrics["all_branches_found"] = float(np.mean(matched))
    evaluation.notes.append("The loss of a relation is the distance to its nearest branch.")
    add_indices(evaluation, controller, exact.inputs, exact.observations, noisy.observations)
    evaluation.plots["zero_set"] = Plot(
        "The controlled variable and its roots", ZERO_SET, partial(_figure, probe, exact)
    )
    return evaluation


def draw_roots(ax: Axes, controller: Controller, examples: Examples) -> None:
    """Draw c, the true relation and the admissible roots."""
    figures.draw_zero_set(ax, controller, examples, 0, 0)
    found = np.array([[y[0], u[0]] for y in examples.observations for u in controller.roots(y)])
    truth = examples.observations[:, 0], examples.inputs[:, 0]
    ax.plot(*truth, "x", color=figures.COLOURS[2], markersize=5, label="relation")
    ax.plot(*found.reshape(-1, 2).T, ".", color="gold", markersize=3, label="roots")
    ax.legend(loc="upper center", fontsize="small")


def _figure(controller: Controller, examples: Examples) -> Figure:
    figure, (ax,) = figures.panels(1, height=4.2)
    draw_roots(ax, controller, examples)
    return figure
