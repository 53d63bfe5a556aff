"""Run the closed loop under the usual faults of each sensor."""

from functools import partial

import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.data.scenarios import noise, stream
from dcv.data.solving import Solved
from dcv.estimation.status import Status
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.violations import ROUNDING
from dcv.plant.dynamic import Plant
from dcv.process.variables import names
from dcv.report.plot import Plot
from dcv.report.service import faults_figure
from dcv.settings import plain
from dcv.simulation.closed_loop import simulate

FAULTS = ("spike", "dropout", "frozen")
_SPIKE = 3  # ranges of the sensor in training
_SHOWN = (Status.REJECTED, Status.SENSOR_FAILED, Status.UNEXPLAINED, Status.GUARDED)


def add_faults(
    evaluation: Evaluation,
    controller: Controller,
    plant: Plant,
    settings: EvaluationSettings,
    solved: Solved,
    spreads: Array,
    slow: bool,
) -> None:
    """Repeat the first test scenario with each fault, and with none, under the same noise.

    A fault starts a quarter of the way through the run. A spike lasts for one reading, and the
    others for another quarter. A `slow` controller meets the faults of its first sensor only.
    """
    case, signals = plant.case, controller.signals
    sensors = controller.measurements[: 1 if slow else None]
    columns = [names(case.measurements).index(name) for name in sensors]
    length = len(solved.paths[0].inputs)
    start, end = length // 4, max(length // 2, length // 4 + 1)
    widths = np.nan_to_num(signals.seen_upper - signals.seen_lower, posinf=1.0)
    errors = settings.noise * noise(
        case.measurements, (case.steps,), stream("test", settings.seed, 8)
    )
    shown = np.full((1 + len(FAULTS) * len(sensors), case.steps, len(case.measurements)), np.nan)

    def faulty(k: int, live: Indices, y: Array) -> Array:
        shown[live, k] = y + errors[k]
        for i, column in enumerate(columns if k >= start else ()):
            spike, dropout, frozen = (shown[1 + len(FAULTS) * i + j, :, column] for j in range(3))
            spike[k] += _SPIKE * widths[i] * (k == start + -start % case.measurements[column].every)
            if k < end:
                dropout[k], frozen[k] = np.nan, frozen[start]
        return np.asarray(shown[live, k])

    scenarios = np.tile(solved.scenarios[solved.usable[0]], (len(shown), 1))
    runs = simulate(controller, plant, scenarios, None, fault=faulty)
    labels = [("none", "none"), *((name, fault) for name in sensors for fault in FAULTS)]
    rows = []
    for i, label in enumerate(labels):
        flags = Status(int(np.bitwise_or.reduce(np.nan_to_num(runs.status[i]).astype(int))))
        broken = zip(case.constraints, runs.violations[i], ROUNDING * spreads, strict=True)
        rows.append(
            [
                *label,
                runs.failures[i] or runs.cost[i] - solved.best[0].cost,
                ", ".join(f"{c.title} by {size:.3g}" for c, size, least in broken if size > least),
                ", ".join(str(flag.name) for flag in _SHOWN if flag in flags),
            ]
        )
    header = ["Sensor", "Fault", "Loss", "Limits broken", "Flags"]
    evaluation.tables["Sensor faults"] = {"columns": header, "rows": plain(rows)}
    evaluation.metrics["faults"] = {
        "tried": len(rows) - 1,
        "harmful": sum(bool(row[3] or isinstance(row[2], str)) for row in rows[1:]),
    }
    evaluation.plots["faults"] = Plot(
        "Sensor faults",
        "The first test scenario with a fault of one sensor in the shaded time. The left shows the "
        "true value of what that sensor measures, and the right the input that is upset most.",
        partial(faults_figure, case, runs, columns, FAULTS, (start, end)),
    )
