"""How wrong the plant can be before a limit breaks or the loss doubles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.data.solving import DataSettings, Solved, solve_all
from dcv.evaluation.result import Evaluation
from dcv.process.case import Case

_SIZES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.9)  # that are tried, by bisection
_LAG = 10  # samples, at the size 1
_STEPS, _FEWEST, _MOST = 20_000, 2, 16  # of all runs in a round; and the scenarios of an error
_SMALL = 0.01  # of the spread of the optimal costs: a loss that grows by less has not doubled

# From scenarios, which repeat after the first so many, and the rows of errors by kind: the cost of
# each run, and whether it kept the limits.
Loop = Callable[[Array, int, dict[str, Array]], tuple[Array, Mask]]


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
    case: Case,
    data: DataSettings,
    solved: Solved,
    widths: Mapping[str, float],
    loop: Loop,
) -> None:
    """Give the first test scenarios one error at a time, in each direction, under the same noise.

    `widths` has the range of each sensor that the controller reads.
    """
    if not (errors := _errors(case, widths)):
        return
    sides = [
        (error, sign) for error in errors for sign in (1, -1)[: 1 if error.kind == "lag" else 2]
    ]
    count = min(int(np.clip(_STEPS // (case.steps * len(sides)), _FEWEST, _MOST)), len(solved.best))
    (loss,), (broken,) = _tried(case, data, solved, count, loop, [(errors[0], 0.0)])
    spread = np.std([optimum.cost for optimum in solved.best])
    most = loss + max(loss, _SMALL * spread, evaluation.metrics["loss_accuracy"])
    holds, fails = np.full(len(sides), -1), np.full(len(sides), len(_SIZES))
    causes = np.full(len(sides), "", dtype=object)
    while (left := np.flatnonzero(fails - holds > 1)).size:
        middle = (holds + fails)[left] // 2
        sized = [(sides[i][0], sides[i][1] * _SIZES[m]) for i, m in zip(left, middle, strict=True)]
        losses, counts = _tried(case, data, solved, count, loop, sized)
        bad = (counts > broken) | (losses > most)
        holds[left[~bad]], fails[left[bad]] = middle[~bad], middle[bad]
        causes[left[bad]] = np.where(
            counts > broken, "a limit breaks, or a run fails", "the loss doubles"
        )[bad]

    rows, margins, shares = list[list[Any]](), dict[str, float](), list[float]()
    for error in errors:
        i = min((i for i, side in enumerate(sides) if side[0] is error), key=lambda i: holds[i])
        shares.append(size := (0.0, *_SIZES)[holds[i] + 1])
        failing = error.spelt(sides[i][1] * _SIZES[fails[i]]) if causes[i] else None
        rows.append(
            [f"{error.kind} of {error.name}", error.spelt(size), failing, causes[i] or None]
        )
        margins[rows[-1][0]] = size * (1 if error.suffix == "%" else error.unit)
    evaluation.tables["Robustness"] = {
        "columns": ["Error", "Holds up to", "Not at", "Where"],
        "rows": rows,
    }
    name, _, failing, cause = rows[np.argmin(shares)]
    evaluation.metrics["robustness"] = {"scenarios": count, "weakest": name, "margins": margins}
    if cause:
        evaluation.notes.append(f"The loop is weakest against the {name}. At {failing}, {cause}.")


def _errors(case: Case, widths: Mapping[str, float]) -> list[_Error]:
    """At steady state, integral action makes up for any gain or lag."""
    errors = []
    for j, u in enumerate(case.inputs if case.sample_time else ()):
        errors += [_Error("gain", u.name, j, 1, "%"), _Error("lag", u.name, j, _LAG, "samples")]
    for j, y in enumerate(case.measurements):
        if 0 < widths.get(y.name, 0) < np.inf:
            errors.append(_Error("bias", y.name, j, widths[y.name], y.unit))
    for p in case.parameters:
        unit, suffix = (
            (abs(p.nominal_value), "%") if p.nominal_value else (p.distribution.std, p.unit)
        )
        errors.append(_Error("value", p.name, case.uncertain.index(p.name), unit, suffix))
    return errors


def _tried(
    case: Case,
    data: DataSettings,
    solved: Solved,
    n: int,
    loop: Loop,
    errors: list[tuple[_Error, float]],
) -> tuple[Array, Indices]:
    """Return the mean loss under each error of its size, and how many of its runs are not safe.

    With a wrong parameter, the loss is against the optimum of that plant.
    """
    m, first = len(errors), solved.scenarios[solved.usable][:n]
    groups = {
        "gain": case.inputs,
        "lag": case.inputs,
        "bias": case.measurements,
        "value": case.uncertain,
    }
    rows = {kind: np.zeros((m * n, len(group))) for kind, group in groups.items()}
    for i, (error, size) in enumerate(errors):
        rows[error.kind][i * n : (i + 1) * n, error.place] = size * error.unit
    scenarios = np.tile(first, (m, 1)) + rows["value"]
    optimal = np.tile([optimum.cost for optimum in solved.best[:n]], m)
    if (other := np.flatnonzero(rows["value"].any(axis=1))).size:
        given = np.vstack(
            [first[:1], scenarios[other]]
        )  # a solve with no optimum at all is an error
        found = solve_all(data.problem(case), given, data, "wrong parameters").outcomes[1:]
        optimal[other] = [outcome.optima[0].cost if outcome.optima else np.nan for outcome in found]
    costs, safe = loop(scenarios, n, rows)
    losses = np.ma.masked_invalid((costs - optimal).reshape(m, n)).mean(axis=1).filled(np.inf)
    return losses, np.sum((~safe & np.isfinite(optimal)).reshape(m, n), axis=1)
