"""Evaluate a controller on the user's own simulator, which gives a cost but no optimum."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcv.control.controller import Controller
from dcv.data.scenarios import stream
from dcv.errors import ConfigError, SolveError
from dcv.estimation.signals import Signals
from dcv.evaluation.result import Evaluation, outcomes_table
from dcv.evaluation.risk import upper_bound
from dcv.evaluation.violations import Violations, violations_table
from dcv.process.variables import Constraint
from dcv.report import figures
from dcv.report.plot import Plot
from dcv.settings import plain, require_positive
from dcv.simulation.episodes import Runs
from dcv.simulation.simulator import Simulator, run_simulator

_PANELS, _DRAWN = 12, 5


@dataclass(frozen=True)
class SimulatorSettings:
    scenarios: int = 20
    steps: int | None = None
    seed: int = 0
    constraints: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_positive(self, "evaluation", "scenarios", "steps")
        require_positive(self, "evaluation", "seed", zero=True)
        if not all(isinstance(c, Constraint) and not c.penalty for c in self.constraints):
            raise ConfigError("constraints must be a list of dcv.Constraint(...), with no penalty.")


def evaluate_simulator(
    controller: Controller, simulator: Simulator, settings: SimulatorSettings
) -> Evaluation:
    """Close the loop in each scenario. Whatever the simulator raises is passed on.

    Raises:
        ConfigError: if the length of a run is not known, or the simulator's results do not fit.
        SolveError: if it gives NaN in every scenario.
    """
    signals = controller.signals
    if not (steps := settings.steps or signals.steps):
        raise ConfigError(
            "This controller runs on for ever, so give the length of a run: steps=..."
        )
    seeds = stream("test", settings.seed).integers(2**31, size=settings.scenarios).tolist()
    constraints = [entry for constraint in settings.constraints for entry in constraint.entries()]
    runs = run_simulator(controller, simulator, seeds, steps, constraints)
    good = np.flatnonzero([not failure for failure in runs.failures])
    if not good.size:
        raise SolveError(f"The closed loop failed in every test scenario: {runs.failures[0]}.")

    metrics: dict[str, Any] = {"scenarios": len(good), "failed_scenarios": len(seeds) - len(good)}
    evaluation = Evaluation(metrics, runs=runs)
    if np.isfinite(costs := runs.cost[good]).all():
        metrics |= plain({"cost_mean": costs.mean(), "cost_max": costs.max()})
        evaluation.add_interval("cost", costs)
        evaluation.scenarios = {"scenario": good.astype(np.float64), "cost": costs}
    if constraints:
        values = runs.constrained
        ranges = np.fmax.reduce(values, axis=(0, 1)) - np.fmin.reduce(values, axis=(0, 1))
        violations = Violations.of(constraints, runs, np.where(ranges > 0, ranges, 1.0))
        metrics |= plain(violations.metrics())
        if (table := violations_table(constraints, metrics))["rows"]:
            evaluation.tables["Constraint violations"] = table
        events = int(np.sum(~violations.kept | [bool(failure) for failure in runs.failures]))
        bound = upper_bound(events, len(seeds))
        metrics |= {"risk_bound": bound, "risk_events": events, "risk_trials": len(seeds)}
    evaluation.notes.append(
        "A simulator has no optimum to compare with, so there is no loss. Controllers that are "
        "evaluated with the same seed meet the same scenarios, if its reset() takes a seed."
    )
    if len(good) < len(seeds):
        evaluation.notes.append(
            f"{len(seeds) - len(good)} scenarios failed and are not in the means."
        )
    outcomes = Counter(failure or "evaluated" for failure in runs.failures)
    evaluation.tables["Test scenarios"] = outcomes_table(outcomes)
    evaluation.add_status(runs.status)
    caption = f"Inputs and measurements in the first {min(_DRAWN, len(seeds))} scenarios."
    evaluation.plots["trajectories"] = Plot("Trajectories", caption, lambda: _drawn(runs, signals))
    return evaluation


def _drawn(runs: Runs, signals: Signals) -> Figure:
    names = [*signals.inputs, *signals.measurements][:_PANELS]
    units = [*signals.input_units, *signals.measurement_units]
    values = np.concatenate([runs.inputs, runs.measurements], axis=2)[:_DRAWN]
    columns = 2 if len(names) in (2, 4) else 3
    figure, axes = figures.panels(len(names), columns, 2.3)
    for j, ax in enumerate(axes):
        style = "steps-post" if j < len(signals.inputs) else "default"
        ax.plot(runs.times[:_DRAWN, :-1].T, values[..., j].T, drawstyle=style, linewidth=1.1)
        ax.set_ylabel(figures.text(names[j], units[j]))
    for ax in axes[-columns:]:
        ax.set_xlabel("time" if signals.sample_time else "step")
    return figure
