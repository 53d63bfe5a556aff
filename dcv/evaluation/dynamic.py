"""Evaluate a controller in closed loop on a dynamic case."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcv.arrays import Array
from dcv.control.closed_loop import Runs, simulate
from dcv.control.controller import Controller
from dcv.control.signals import Status
from dcv.data.dataset import trajectories
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.errors import CheckpointError
from dcv.evaluation import figures
from dcv.evaluation.held_out import ZERO_SET, seen_by
from dcv.evaluation.indices import add_indices
from dcv.evaluation.result import Evaluation, Plot, summarise
from dcv.evaluation.settings import EvaluationSettings
from dcv.optimal.outcome import DynamicOptimum
from dcv.process.dynamic import DynamicCase
from dcv.process.plant import Plant
from dcv.process.variables import limits, names


def evaluate_dynamic(
    controller: Controller, case: DynamicCase, settings: EvaluationSettings, data: DataSettings
) -> Evaluation:
    signals = controller.signals
    if not np.isclose(signals.sample_time, case.sample_time) or 0 < signals.steps < case.steps:
        length = f" for {signals.steps} steps" if signals.steps else ""
        raise CheckpointError(
            f"This controller was made to act every {signals.sample_time:g}{length}, but "
            f"{case.name!r} samples every {case.sample_time:g} for {case.steps} steps."
        )
    solved = solve_all(data.problem(case), settings.test_scenarios(case), data, "test scenarios")
    plant = Plant(case)
    runs = simulate(controller, plant, solved.scenarios[solved.usable], settings.noise_stream())
    violations = dict(zip((c.title for c in case.constraints), runs.violations.T, strict=True))
    evaluation = summarise(solved, runs.cost, violations, runs.failures)

    flags = runs.status[np.isfinite(runs.status)].astype(int)
    counts = {"steps": len(flags), "ok": int((flags == 0).sum())}
    for flag in (Status.SATURATED, Status.NOT_CONVERGED, Status.OUT_OF_RANGE):
        counts[str(flag.name).lower()] = int((flags & flag > 0).sum())
    evaluation.metrics["controller_status"] = counts
    evaluation.tables["Controller status"] = {
        "columns": [key.replace("_", " ") for key in counts],
        "rows": [list(counts.values())],
    }

    exact, noisy = seen_by(
        controller, case, trajectories(case.with_optima("global"), solved), settings
    )
    response = (
        _response(controller, plant, solved, np.bincount(exact.runs))
        if controller.law.lag
        else None
    )
    add_indices(
        evaluation, controller, exact.inputs, exact.observations, noisy.observations, response
    )
    evaluation.plots["trajectories"] = Plot(
        "Trajectories",
        "The closed loop (solid) beside the optimum (dashed), in the scenarios with the median and "
        "the largest loss. Dotted lines are limits.",
        partial(_trajectories, case, runs, solved.paths),
    )
    evaluation.plots["zero_set"] = Plot(
        "The controlled variable", ZERO_SET, partial(figures.zero_set, controller, exact)
    )
    return evaluation


def _response(controller: Controller, plant: Plant, solved: Solved, counts: np.ndarray) -> Array:
    """Return dy(k + 1)/du(k) along the first `counts` rows of each optimum, by differences."""
    case, parts = plant.case, []
    for scenario, optimum, n in zip(
        solved.scenarios[solved.usable], solved.paths, counts, strict=True
    ):
        rows = optimum.states, optimum.algebraics, optimum.inputs
        parts.append([*(array[:n] for array in rows), *case.schedule(scenario, n)])
    x, z, u, d, t = map(np.concatenate, zip(*parts, strict=True))

    def after(u: Array) -> Array:
        path = plant.advance(x, z, u, d, t)
        return plant.measure(path.states[:, -1], path.algebraics[:, -1], u, d, t + case.sample_time)

    low, high = limits(case.inputs)
    nudges = np.diag(1e-4 * (high - low))
    slopes = np.stack([(after(u + h) - after(u - h)) / (2 * h.sum()) for h in nudges], axis=2)
    return slopes[:, [names(case.measurements).index(name) for name in controller.measurements]]


def _trajectories(case: DynamicCase, runs: Runs, optima: list[DynamicOptimum]) -> Figure:
    loss = runs.cost - [optimum.cost for optimum in optima]
    order = np.argsort(loss)[: np.isfinite(loss).sum()]
    shown = {"median loss": order[len(order) // 2], "largest loss": order[-1]}
    outputs = [(j, c) for j, c in enumerate(case.constraints) if c.name not in names(case.states)]
    variables = [*case.inputs, *case.states, *(c for _, c in outputs)]
    figure, axes = figures.panels(len(variables), 3 if len(variables) in (3, 5, 6, 9) else 2)
    for colour, (label, i) in zip(figures.COLOURS, shown.items(), strict=False):
        n, best = runs.lengths[i], optima[i]
        for style, t, u, x, g in (
            (
                "-",
                runs.times[i, : n + 1],
                runs.inputs[i, :n],
                runs.states[i, : n + 1],
                runs.constrained[i, :n],
            ),
            ("--", best.times, best.inputs, best.states, best.constrained),
        ):
            look: dict[str, Any] = {
                "color": colour,
                "linestyle": style,
                "alpha": 0.55 if style == "-" else 1.0,
            }
            look |= {"linewidth": 2.4 if style == "-" else 1.2, "label": label * (style == "-")}
            lines = [
                *((t, c, "steps-post") for c in np.vstack([u, u[-1]]).T),
                *((t, c, "default") for c in x.T),
            ]
            lines += [(t[1:], g[:, j], "default") for j, _ in outputs]
            for ax, (times, values, steps) in zip(axes, lines, strict=True):
                ax.plot(times, values, drawstyle=steps, **look)
    for ax, variable in zip(axes, variables, strict=True):
        low, high = ax.get_ylim()
        for bound in (variable.lower, variable.upper):
            if 2 * low - high < bound < 2 * high - low:
                ax.axhline(bound, color="black", linestyle=":", linewidth=1)
        ax.set(xlabel=figures.text("time", case.time_unit), ylabel=figures.text(variable.label))
    axes[0].legend(frameon=False, fontsize="small")
    return figure
