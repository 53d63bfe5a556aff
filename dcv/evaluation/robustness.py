"""How wrong the plant can be before a limit breaks or the loss doubles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.control.controller import Controller
from dcv.data.scenarios import noise, stream
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.violations import Violations
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits, names
from dcv.simulation.closed_loop import simulate

_SIZES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.9)  # that are tried, by bisection
_LAG = 10  # samples, at the size 1
_STEPS, _FEWEST, _MOST = 20_000, 2, 16  # of all runs in a round; and the scenarios of an error
_SMALL = 0.01  # of the spread of the optimal costs: a loss that grows by less has not doubled


@dataclass(frozen=True)
class _Error:
    """Of the input, the sensor or the entry of a scenario at `place`. Its size 1 is `unit`."""

    kind: str
    name: str
    place: int
    unit: float
    suffix: str

    def spelt(self, size: float) -> str:
        return f"{size * (100 if self.suffix == '%' else self.unit):.2g} {self.suffix}".strip()


def add_robustness(
    evaluation: Evaluation,
    controller: Controller,
    plant: Plant,
    settings: EvaluationSettings,
    data: DataSettings,
    solved: Solved,
    spreads: Array,
) -> None:
    """Give the first test scenarios one error at a time, in each direction, under the same noise.

    The loss is against the optimum of the plant with that error.
    """
    case, errors = plant.case, _errors(controller, plant.case)
    sides = [
        (error, sign) for error in errors for sign in (1, -1)[: 1 if error.kind == "lag" else 2]
    ]
    count = int(np.clip(_STEPS // (case.steps * len(sides)), _FEWEST, _MOST))
    scenarios = solved.scenarios[solved.usable][:count]
    optimal = np.array([optimum.cost for optimum in solved.best])
    trial = _Trial(controller, plant, settings, data, scenarios, optimal[:count], spreads)
    (loss,), (broken,) = trial.run([(errors[0], 0.0)])
    most = max(2 * loss, loss + _SMALL * optimal.std(), loss + evaluation.metrics["loss_accuracy"])
    holds, fails = np.full(len(sides), -1), np.full(len(sides), len(_SIZES))
    causes = np.full(len(sides), "", dtype=object)
    while (open_ := np.flatnonzero(fails - holds > 1)).size:
        middle = (holds + fails)[open_] // 2
        losses, counts = trial.run(
            [(sides[i][0], sides[i][1] * _SIZES[m]) for i, m in zip(open_, middle, strict=True)]
        )
        bad = (counts > broken) | (losses > most)
        holds[open_[~bad]], fails[open_[bad]] = middle[~bad], middle[bad]
        causes[open_[bad]] = np.where(
            counts > broken, "a limit breaks, or a run fails", "the loss doubles"
        )[bad]

    rows, margins, weakest = list[list[Any]](), dict[str, float](), dict[str, float]()
    for error in errors:
        i = min((i for i, side in enumerate(sides) if side[0] is error), key=lambda i: holds[i])
        label, size = f"{error.kind} of {error.name}", (0.0, *_SIZES)[holds[i] + 1]
        failing = error.spelt(sides[i][1] * _SIZES[fails[i]]) if causes[i] else None
        rows.append([label, error.spelt(size), failing, causes[i] or None])
        margins[label], weakest[label] = size * (1 if error.suffix == "%" else error.unit), size
    columns = ["Error", "Holds up to", "Not at", "Where"]
    evaluation.tables["Robustness"] = {"columns": columns, "rows": rows}
    name = min(weakest, key=lambda label: weakest[label])
    evaluation.metrics["robustness"] = {
        "scenarios": len(scenarios),
        "weakest": name,
        "margins": margins,
    }
    _, size, failing, cause = rows[list(weakest).index(name)]
    if cause:
        evaluation.notes.append(f"The loop is weakest against the {name}. At {failing}, {cause}.")


def _errors(controller: Controller, case: DynamicCase) -> list[_Error]:
    signals, errors = controller.signals, []
    for j, u in enumerate(case.inputs):
        errors += [_Error("gain", u.name, j, 1, "%"), _Error("lag", u.name, j, _LAG, "samples")]
    for name, width in zip(
        signals.measurements, signals.seen_upper - signals.seen_lower, strict=True
    ):
        if np.isfinite(width):
            column = names(case.measurements).index(name)
            errors.append(_Error("bias", name, column, width, case.measurements[column].unit))
    for p in case.parameters:
        unit = abs(p.nominal_value) or p.distribution.std
        errors.append(
            _Error(
                "value",
                p.name,
                case.uncertain.index(p.name),
                unit,
                "%" if p.nominal_value else p.unit,
            )
        )
    return errors


@dataclass(frozen=True)
class _Trial:
    controller: Controller
    plant: Plant
    settings: EvaluationSettings
    data: DataSettings
    scenarios: Array
    optimal: Array
    spreads: Array

    def run(self, errors: list[tuple[_Error, float]]) -> tuple[Array, Indices]:
        """Return the mean loss under each error of its size, and how many runs are not safe."""
        case, n, m = self.plant.case, len(self.scenarios), len(errors)
        sizes = {"gain": len(case.inputs), "lag": len(case.inputs), "bias": len(case.measurements)}
        moved = {
            kind: np.zeros((m, size))
            for kind, size in (sizes | {"value": len(case.nominal)}).items()
        }
        for i, (error, size) in enumerate(errors):
            moved[error.kind][i, error.place] = size * error.unit
        gain, lag, bias, value = (np.repeat(rows, n, axis=0) for rows in moved.values())
        scenarios, optimal = np.tile(self.scenarios, (m, 1)) + value, np.tile(self.optimal, m)
        if (
            other := np.flatnonzero(value.any(axis=1))
        ).size:  # one that is known to solve goes first
            found = solve_all(
                self.data.problem(case),
                np.vstack([self.scenarios[:1], scenarios[other]]),
                self.data,
                "wrong parameters",
            )
            optimal[other] = [o.optima[0].cost if o.optima else np.nan for o in found.outcomes[1:]]

        shown = self.settings.noise * noise(
            case.measurements, (n, case.steps), stream("test", self.settings.seed, 9)
        )
        origin, valve = np.clip(0, *limits(case.inputs)), np.tile(case.nominal_point.u, (n * m, 1))
        left = np.exp(-1 / np.maximum(lag, 1e-300))

        def sensors(k: int, live: Indices, y: Array) -> Array:
            return np.asarray(y + shown[live % n, k] + bias[live])

        def actuators(live: Indices, u: Array) -> Array:
            """A lag gives its mean over the sample."""
            gap = valve[live] - u
            valve[live] = u + left[live] * gap
            return np.asarray(
                origin + (1 + gain[live]) * (u + gap * lag[live] * (1 - left[live]) - origin)
            )

        runs = simulate(
            self.controller, self.plant, scenarios, None, fault=sensors, actuators=actuators
        )
        safe: Mask = Violations.of(case.constraints, runs, self.spreads).safe & np.isfinite(
            runs.cost
        )
        losses = (
            np.ma.masked_invalid((runs.cost - optimal).reshape(m, n)).mean(axis=1).filled(np.inf)
        )
        return losses, np.sum((~safe & np.isfinite(optimal)).reshape(m, n), axis=1)
