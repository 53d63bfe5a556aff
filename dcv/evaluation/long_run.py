"""Run an endless case for far longer than its steps, beside its best steady operation."""

from functools import partial
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, stream
from dcv.data.solving import Solved
from dcv.errors import ConfigError
from dcv.evaluation.result import Evaluation
from dcv.evaluation.settings import EvaluationSettings
from dcv.evaluation.violations import ROUNDING
from dcv.optimal.orbit import Orbits, nominal_orbit
from dcv.plant.dynamic import Plant, Segments
from dcv.process.dynamic import DynamicCase
from dcv.report.plot import Plot
from dcv.report.service import long_run_figure
from dcv.settings import plain
from dcv.simulation.closed_loop import simulate

_LENGTH, _LOOPS = 50, 4  # in runs of the case; and how many, of which a slow controller gets one
_MOST_STEPS = 1_000_000
_MOMENTS = 8  # of a run whose disturbances drift, at which the best steady operation is found
_OFTEN = 0.01  # the share of the time from which a broken limit is warned of


def add_long_run(
    evaluation: Evaluation,
    controller: Controller,
    case: DynamicCase,
    settings: EvaluationSettings,
    solved: Solved,
    spreads: Array,
    slow: bool,
) -> None:
    """Go on from the first test scenarios. The averages leave out the start, up to `steps`.

    Raises:
        ConfigError: if `settings.duration` holds too many samples.
    """
    asked = settings.duration and round(settings.duration / case.sample_time)
    if asked and asked > _MOST_STEPS:
        raise ConfigError(
            f"evaluation.duration holds {asked:,} samples; the limit is {_MOST_STEPS:,}."
        )
    steps = min(_LENGTH * case.steps, _MOST_STEPS) if asked is None else int(asked)
    if steps <= case.steps:
        return
    long = case.extended(steps)
    scenarios = _continued(
        case, long, solved.scenarios[solved.usable][: 1 if slow else _LOOPS], settings.seed
    )
    plant, costs, excesses = Plant(long), list[Array](), list[Array]()

    def watch(_: int, path: Segments) -> None:
        costs.append(path.cost[:, -1])
        excesses.append(np.maximum(plant.excess(path.constrained[:, 1:]), 0))

    rng = stream("test", settings.seed, 7) if settings.noise else None
    runs = simulate(controller, plant, scenarios, rng, watch=watch)
    metrics: dict[str, Any] = {"duration": steps * case.sample_time, "loops": len(scenarios)}
    evaluation.plots["long_run"] = Plot(
        "Long runs",
        f"The first test scenarios, continued for {steps} samples. Dotted lines are limits.",
        partial(long_run_figure, long, runs),
    )
    if failed := [i for i, reason in enumerate(runs.failures) if reason]:
        evaluation.metrics["long_run"] = metrics | {"failed": len(failed)}
        evaluation.notes.append(
            f"Warning: {len(failed)} of {len(scenarios)} long runs failed, the first after "
            f"{runs.lengths[failed].min()} samples: {runs.failures[failed[0]]}."
        )
        return

    unit = 1.0 if case.discrete else case.sample_time
    metrics |= {"failed": 0, "average_cost": np.mean(costs[case.steps :]) / unit}
    metrics["average_costs"] = np.mean(costs[case.steps :], axis=0) / unit
    if (best := _best_steady(case, long, scenarios)) is not None:
        metrics["best_steady_cost"] = best / unit
    excess = np.array(excesses)  # (steps, loops, points, constraints)
    path = [(j, c.title) for j, c in enumerate(case.constraints) if not c.terminal]
    figures = {
        "violation_max": excess.max(axis=(0, 1, 2)),
        "violation_integral": excess.mean(axis=(1, 2)).sum(axis=0) * case.sample_time,
        "violation_time_share": (excess > ROUNDING * spreads).mean(axis=(0, 1, 2)),
    }
    metrics |= {key: {name: values[j] for j, name in path} for key, values in figures.items()}
    evaluation.metrics["long_run"] = metrics = plain(metrics)
    if rows := [
        [n, *(metrics[k][n] for k in figures)]
        for _, n in path
        if metrics["violation_time_share"][n]
    ]:
        columns = ["Constraint", "Largest violation", "Its integral in a run", "Share of the time"]
        evaluation.tables["Violations in the long runs"] = {"columns": columns, "rows": rows}
    if often := [name for name, share in metrics["violation_time_share"].items() if share > _OFTEN]:
        evaluation.notes.append(
            f"Warning: the long runs break the limits of {', '.join(often)} for over "
            f"{100 * _OFTEN:g} % of the time."
        )


def _continued(case: DynamicCase, long: DynamicCase, scenarios: Array, seed: int) -> Array:
    """Return scenarios of the long case that start as these do."""
    drawn = draw(long, len(scenarios), "random", stream("test", seed, 6), test=True)
    first, later = np.array(case.uncertain), np.array(long.uncertain)
    for name in set(case.uncertain):
        drawn[:, np.flatnonzero(later == name)[: np.sum(first == name)]] = scenarios[
            :, first == name
        ]
    return drawn


def _best_steady(case: DynamicCase, long: DynamicCase, scenarios: Array) -> float | None:
    """Return the mean cost of a sample in the best steady or periodic operation, if it is found."""
    orbits, varies = Orbits(case), any(d.drift or d.hold for d in case.disturbances)
    cycles = long.steps // orbits.period
    starts = orbits.period * np.linspace(0, cycles - 1, _MOMENTS if varies else 1).astype(int)
    near = nominal_orbit(case)
    cycles_met = [d[k : k + orbits.period] for d in long.unpack(scenarios)[1] for k in starts]
    found = [orbits.best(d, near) for d in cycles_met]
    return float(np.mean([orbit.cost for orbit in found if orbit])) if all(found) else None
