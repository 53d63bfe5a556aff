"""Evaluate a controller on the user's own simulator, which gives a cost but no optimum."""

import copy
import inspect
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
from matplotlib.figure import Figure

from dcv.arrays import Array
from dcv.control.closed_loop import Runs
from dcv.control.controller import Controller
from dcv.control.signals import Signals
from dcv.data.scenarios import stream
from dcv.errors import ConfigError, ControlError, SolveError
from dcv.evaluation import figures
from dcv.evaluation.precision import half_width
from dcv.evaluation.result import Evaluation, Plot, outcomes_table
from dcv.progress import progress
from dcv.settings import plain, require_positive

_PANELS, _DRAWN = 12, 5


@runtime_checkable
class Simulator(Protocol):
    """A plant of the user's own; see docs/deployment.md."""

    def reset(self) -> Any:
        """Start a run, and return the first measurements. It may take a `seed`."""

    def step(self, u: Array, /) -> Any:
        """Hold the inputs for a sample. Return y, (y, cost), (y, cost, done), or as Gymnasium."""


@dataclass(frozen=True)
class SimulatorSettings:
    scenarios: int = 20
    steps: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive(self, "evaluation", "scenarios", "steps")
        require_positive(self, "evaluation", "seed", zero=True)


@dataclass
class _Run:
    measurements: list[Array] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    status: list[int] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    failure: str = ""


def evaluate_simulator(
    controller: Controller, simulator: Simulator, settings: SimulatorSettings
) -> Evaluation:
    """Close the loop in each scenario. Whatever the simulator raises is passed on.

    Raises:
        ConfigError: if the length of a run is not known, or the simulator's results do not fit.
        SolveError: if it gives NaN in every scenario.
    """
    signals, controller = controller.signals, copy.deepcopy(controller)
    if not (steps := settings.steps or signals.steps):
        raise ConfigError(
            "This controller runs on for ever, so give the length of a run: steps=..."
        )
    seeds = stream("test", settings.seed).integers(2**31, size=settings.scenarios).tolist()
    done = []
    with progress("Closing the loop", len(seeds)) as advance:
        for seed in seeds:
            done.append(_run(controller, simulator, seed, steps))
            advance(1)
    runs = _gathered(done, signals)
    good = np.flatnonzero([not run.failure for run in done])
    if not good.size:
        raise SolveError(f"The closed loop failed in every test scenario: {done[0].failure}.")

    metrics: dict[str, Any] = {"scenarios": len(good), "failed_scenarios": len(done) - len(good)}
    evaluation = Evaluation(metrics, runs=runs)
    if np.isfinite(costs := runs.cost[good]).all():
        error = {"cost_ci95": half_width(costs)} if len(costs) > 1 else {}
        metrics |= plain({"cost_mean": costs.mean(), "cost_max": costs.max(), **error})
        evaluation.scenarios = {"scenario": good.astype(np.float64), "cost": costs}
    evaluation.notes.append(
        "A simulator has no optimum to compare with, so there is no loss. Controllers that are "
        "evaluated with the same seed meet the same scenarios, if its reset() takes a seed."
    )
    if len(good) < len(done):
        evaluation.notes.append(
            f"{len(done) - len(good)} scenarios failed and are not in the means."
        )
    outcomes = Counter(run.failure or "evaluated" for run in done)
    evaluation.tables["Test scenarios"] = outcomes_table(outcomes)
    evaluation.add_status(runs.status)
    caption = f"Inputs and measurements in the first {min(_DRAWN, len(done))} scenarios."
    evaluation.plots["trajectories"] = Plot("Trajectories", caption, lambda: _drawn(runs, signals))
    return evaluation


def _run(controller: Controller, simulator: Simulator, seed: int, steps: int) -> _Run:
    seeded = {"seed": seed} if "seed" in inspect.signature(simulator.reset).parameters else {}
    run, (y, *_) = _Run(), _parts(simulator.reset(**seeded), controller.measurements, "reset")
    controller.reset()
    for _ in range(steps):
        if not np.isfinite(y).all():
            break
        try:
            u = controller.step(y)
        except ControlError as error:
            raise ConfigError(f"The simulator's run is too long. {error}") from None
        run.measurements.append(y)
        run.inputs.append(u.copy())
        run.status.append(controller.status)
        y, *others = _parts(simulator.step(u), controller.measurements, "step")
        if others:  # Gymnasium gives a reward, two reasons to stop, and a dict
            run.costs.append(float(others[0]) * (-1 if len(others) == 4 else 1))
        if any(others[1:3]):
            break
    if not np.isfinite(y.sum() + sum(run.costs)):
        run.failure = "the simulator gave NaN or blew up"
    return run


def _parts(result: Any, names: list[str], source: str) -> tuple[Any, ...]:
    """Return the measurements as an array, and whatever came after them."""
    several = isinstance(result, tuple) and result and not np.isscalar(result[0])
    given, *others = result if several else (result,)
    try:
        y = np.array([given[n] for n in names] if isinstance(given, Mapping) else given, float)
        fits = y.size == len(names) and (source == "reset" or len(others) in (0, 1, 2, 4))
    except (KeyError, TypeError, ValueError):
        fits = False
    if not fits or given is None:
        raise ConfigError(
            f"{source}() of the simulator must return the measurements {names} as a list, an array "
            f"or a dict, alone or first in a tuple; it returned {result!r}."
        )
    return y.ravel(), *others


def _gathered(done: list[_Run], signals: Signals) -> Runs:
    lengths = np.array([len(run.inputs) for run in done])

    def padded(name: str, *shape: int) -> Array:
        rows = np.full((len(done), lengths.max(), *shape), np.nan)
        for row, run, length in zip(rows, done, lengths, strict=True):
            row[:length] = np.reshape(getattr(run, name), (length, *shape))
        return rows

    inputs, ticks = padded("inputs", len(signals.inputs)), np.arange(lengths.max() + 1)
    times = np.where(ticks <= lengths[:, None], ticks * (signals.sample_time or 1), np.nan)
    return Runs(
        measurements=padded("measurements", len(signals.measurements)),
        inputs=inputs,
        applied=inputs,
        states=np.empty((*times.shape, 0)),
        times=times,
        algebraics=inputs[..., :0],
        constrained=inputs[..., :0],
        excess=inputs[..., :0],
        status=padded("status"),
        lengths=lengths,
        cost=np.array([sum(r.costs) if r.costs and not r.failure else np.nan for r in done]),
        failures=[run.failure for run in done],
    )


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
