"""The result of an evaluation, and the figures that every kind of case shares."""

import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dcv.arrays import Array
from dcv.control.record import Record
from dcv.data.solving import Solved
from dcv.errors import SolveError
from dcv.evaluation.report import write_report
from dcv.settings import plain
from dcv.storage import replacing
from dcv.tables import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1


@dataclass(frozen=True)
class Plot:
    """A figure that is drawn only when it is asked for."""

    title: str
    caption: str
    draw: Callable[[], "Figure"]


@dataclass
class Evaluation:
    """How a controller did.

    Attributes:
        metrics: what `metrics.json` holds.
        scenarios: a column each for the number, cost, optimal cost and loss of the test scenarios.
        notes: what the figures alone would not tell.
    """

    metrics: dict[str, Any]
    scenarios: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)  # as in Record
    plots: dict[str, Plot] = field(default_factory=dict, repr=False)  # by file name
    record: Record = field(default_factory=Record, repr=False)

    def __repr__(self) -> str:
        shown = [key for key in ("loss_mean", "scenarios") if key in self.metrics]
        return f"<evaluation: {', '.join(f'{key} {self.metrics[key]:.4g}' for key in shown)}>"

    def figures(self) -> dict[str, "Figure"]:
        """Draw the figures, by name."""
        return {name: plot.draw() for name, plot in self.plots.items()}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `metrics.json`, `scenarios.csv`, `figures/` and `report.html`."""
        folder = Path(folder)
        with replacing(folder / "metrics.json") as partial:
            partial.write_text(
                json.dumps({"format": FORMAT, **plain(self.metrics)}, indent=2) + "\n"
            )
        if self.scenarios:
            write_table(folder / "scenarios.csv", self.scenarios)
        pictures = []
        for name, plot in self.plots.items():
            with replacing(path := folder / "figures" / f"{name}.png") as partial:
                plot.draw().savefig(partial, dpi=110)
            pictures.append((plot.title, plot.caption, path))
        write_report(
            folder / "report.html", self.metrics, self.notes, self.tables, pictures, self.record
        )


def summarise(
    solved: Solved, costs: Array, violations: dict[str, Array], failures: Sequence[str]
) -> Evaluation:
    """Compare the closed loop with the optimum, on the usable scenarios of `solved`.

    Each argument has an entry for each of those scenarios. One whose `failures` entry names a
    reason is counted and listed, and left out of the means.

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
    }
    if optimal.mean():
        metrics["excess_percent"] = 100 * loss.mean() / abs(optimal.mean())
    metrics |= {
        "violation_max": {name: np.nanmax(v, initial=0.0) for name, v in violations.items()},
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
    evaluation.tables["Test scenarios"] = outcomes_table(tally)
    if left_out := metrics["failed_scenarios"]:
        evaluation.notes.append(
            f"{left_out} test scenarios failed and are not in the means; the report gives reasons."
        )
    return evaluation


def outcomes_table(tally: Counter[str]) -> dict[str, Any]:
    return {"columns": ["Outcome", "Count"], "rows": [list(row) for row in (+tally).most_common()]}
