"""The result of an evaluation, and the figures that every kind of case shares."""

import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dcv.arrays import Array
from dcv.cascade.transient import Transient
from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.data.solving import Solved
from dcv.errors import SolveError
from dcv.estimation.status import Status
from dcv.evaluation.violations import Violations, violations_table
from dcv.plant.steady import SteadyState
from dcv.report.headlines import headlines, mean_loss
from dcv.report.page import Page
from dcv.report.plot import Plot
from dcv.report.precision import half_width, mean_interval, too_few
from dcv.settings import plain
from dcv.simulation.episodes import Runs
from dcv.storage import replacing
from dcv.tables import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
Rows = TypeVar("Rows", Runs, SteadyState)


@dataclass
class Evaluation:
    """How a controller did.

    Attributes:
        metrics: what `metrics.json` holds.
        scenarios: a column each for the number, cost, optimal cost and loss of the test scenarios.
        notes: what the figures alone would not tell.
        runs: the closed loop of a dynamic case, with a row for every test scenario.
        steady_states: where that of a static case comes to rest, likewise.
        transient: the run of a static case in time, if there was one.
        cascade: the controller of that run, with its PI loops.
    """

    metrics: dict[str, Any]
    scenarios: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)  # as in Record
    plots: dict[str, Plot] = field(default_factory=dict, repr=False)  # by file name
    record: Record = field(default_factory=Record, repr=False)
    runs: Runs | None = field(default=None, repr=False)
    steady_states: SteadyState | None = field(default=None, repr=False)
    transient: Transient | None = field(default=None, repr=False)
    cascade: Controller | None = field(default=None, repr=False)
    timer: Callable[[], float] | None = field(default=None, repr=False)  # of one step

    @cached_property
    def timing(self) -> dict[str, float | None]:
        """`fit_seconds`, and the median `step_seconds` from Python, which is measured on first use.

        They differ from run to run, so they are no part of `metrics`.
        """
        step = self.timer() if self.timer else None
        return {"fit_seconds": self.record.seconds, "step_seconds": step}

    def __repr__(self) -> str:
        loss = f", mean loss {mean_loss(self.metrics)}" if "loss_mean" in self.metrics else ""
        return f"<evaluation: {self.metrics.get('scenarios', 0)} scenarios{loss}>"

    def statement(self) -> list[str]:
        """Return sentences on what was tested and with what result, for an export to carry."""
        figures = [f"{label}: {figure}." for label, figure in headlines(self.metrics)]
        warnings = [n for n in self.notes if n.startswith("Warning") and n not in self.record.notes]
        return [f"It was tested in simulation on {self.metrics.get('case')}.", *figures, *warnings]

    def add_status(self, status: Array) -> None:
        """Count the controller's flags, given those of every step or else NaN."""
        flags = status[np.isfinite(status)].astype(int)
        counts = {"steps": len(flags), "ok": int((flags == 0).sum())}
        for flag in (flag for flag in Status if flag != Status.ENDED):
            counts[str(flag.name).lower()] = int((flags & flag > 0).sum())
        self.metrics["controller_status"] = counts
        counts = {key: count for key, count in counts.items() if count}
        self.tables["Controller status"] = {
            "columns": [key.replace("_", " ") for key in counts],
            "rows": [list(counts.values())],
        }

    def add_interval(self, name: str, values: Array) -> None:
        """Add the 95 % interval of the mean loss or cost, and a note if it rests on too little."""
        if len(values) < 2:
            return
        low, high = mean_interval(values)
        key = f"{name}_ci95"
        self.metrics |= {key: half_width(values), f"{key}_low": low, f"{key}_high": high}
        resolved = max(-low, high) > self.metrics.get("loss_accuracy", 0.0)
        self.metrics["too_few_scenarios"] = bool(resolved) and too_few(values)
        if self.metrics["too_few_scenarios"]:
            self.notes.append(
                f"{len(values)} scenarios are too few to rely on the interval of the mean {name}, "
                "as a few rare ones can decide that mean. Evaluate more."
            )

    def figures(self) -> dict[str, "Figure"]:
        """Draw the figures, by name."""
        return {name: plot.draw() for name, plot in self.plots.items()}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the metrics, timing, `scenarios.csv`, `figures/`, the report and any cascade."""
        folder = Path(folder)
        for name, values in (("timing", self.timing), ("metrics", self.metrics)):
            with replacing(folder / f"{name}.json") as partial:
                partial.write_text(json.dumps({"format": FORMAT, **plain(values)}, indent=2) + "\n")
        if self.scenarios:
            write_table(folder / "scenarios.csv", self.scenarios)
        if self.cascade and self.cascade.law.untraced() is None:
            self.cascade.save(folder / "cascade" / "model.ckpt")
            self.cascade.export(folder / "cascade" / "sheet.html")
        metrics = self.metrics
        summary = f"Seed {metrics.get('seed')}, dcv {metrics.get('version')}."
        if "loss_mean" in metrics:
            summary += " Loss is the closed-loop cost minus the optimal cost of the same scenario."
        details = {"All metrics": metrics, "Settings of the fit": self.record.config}
        title = f"{metrics.get('method')} on {metrics.get('case')}"
        Page(title, summary, headlines(metrics), self.notes, self.tables, self.plots, details).save(
            folder
        )


def summarise(
    solved: Solved,
    costs: Array,
    failures: Sequence[str],
    accuracy: float = 0.0,
    violations: Violations | None = None,
) -> Evaluation:
    """Compare the closed loop with the optimum, on the usable scenarios of `solved`.

    A scenario whose entry in `failures` names a reason is counted and listed, and left out of the
    mean costs. `accuracy` is that of the optimal costs.

    Raises:
        SolveError: if the closed loop failed in every scenario.
    """
    good = np.array([not reason for reason in failures])
    if not good.any():
        raise SolveError(f"The closed loop failed in every test scenario: {failures[0]}.")
    optimal = np.array([optimum.cost for optimum in solved.best])[good]
    costs = costs[good]
    loss = costs - optimal
    statuses = Counter(outcome.status for outcome in solved.outcomes)
    metrics: dict[str, Any] = {
        "cost_mean": costs.mean(),
        "optimal_cost_mean": optimal.mean(),
        "loss_mean": loss.mean(),
        "loss_max": loss.max(),
        "loss_std": loss.std(ddof=int(len(loss) > 1)),
        "loss_accuracy": accuracy,
    }
    if optimal.mean():
        metrics["excess_percent"] = 100 * loss.mean() / abs(optimal.mean())
    if optimal.std() > accuracy:
        metrics["loss_percent_of_spread"] = 100 * loss.mean() / optimal.std()
    metrics |= violations.metrics() if violations else {"violation_max": {}}
    metrics |= {
        "scenarios": good.sum(),
        "infeasible_scenarios": statuses["infeasible"],
        "failed_scenarios": statuses["failed"] + statuses["lost"] + (~good).sum(),
        "test_key": solved.key,
    }
    tally = solved.tally() + Counter(f"closed loop failed: {why}" for why in failures if why)
    tally["evaluated"], tally["optimal"] = int(good.sum()), 0
    columns = {
        "scenario": solved.usable[good],
        "cost": costs,
        "optimal_cost": optimal,
        "loss": loss,
    }
    evaluation = Evaluation(plain(metrics), columns)
    evaluation.add_interval("loss", loss)
    if violations and (table := violations_table(violations.constraints, metrics))["rows"]:
        evaluation.tables["Constraint violations"] = table
    evaluation.tables["Test scenarios"] = outcomes_table(tally)
    if max(abs(loss.mean()), evaluation.metrics.get("loss_ci95", 0)) < accuracy:
        evaluation.notes.append(
            f"The mean loss is below the accuracy of the optimal costs, about {accuracy:.1g}, so "
            "it cannot be told from zero."
        )
    if left_out := metrics["failed_scenarios"]:
        evaluation.notes.append(
            f"{left_out} test scenarios failed and are not in the means; the report gives reasons."
        )
    return evaluation


def for_every_scenario(rows: Rows, solved: Solved) -> Rows:
    """Given rows for the usable scenarios, add one of NaN in the place of each that is not."""

    def padded(values: Any) -> Any:
        if isinstance(values, list):
            reasons = iter(values)
            return [next(reasons) if o.optima else f"not run: {o.status}" for o in solved.outcomes]
        blank = np.nan if values.dtype.kind == "f" else 0
        full = np.full((len(solved.outcomes), *values.shape[1:]), blank, values.dtype)
        full[solved.usable] = values
        return full

    return replace(rows, **{f.name: padded(getattr(rows, f.name)) for f in fields(rows)})


def outcomes_table(tally: Counter[str]) -> dict[str, Any]:
    return {"columns": ["Outcome", "Count"], "rows": [list(row) for row in (+tally).most_common()]}
