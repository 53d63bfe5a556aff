"""Run a controller on the user's own simulator, one step at a time."""

import copy
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.errors import ConfigError, ControlError, suggestion
from dcv.estimation.readings import PATIENCE
from dcv.estimation.signals import Signals
from dcv.process.variables import Constraint, excess, names
from dcv.progress import progress
from dcv.simulation.episodes import Runs


@runtime_checkable
class Simulator(Protocol):
    """A plant of the user's own; see docs/deployment.md."""

    def reset(self, *args: Any, **kwargs: Any) -> Any:
        """Start a run, and return the first measurements. It may take a `seed`."""

    def step(self, u: Array, /) -> Any:
        """Hold the inputs for a sample. Return y, (y, cost), (y, cost, done), or as Gymnasium."""


@dataclass
class _Run:
    measurements: list[Array] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    status: list[int] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    constrained: list[Array] = field(default_factory=list)
    failure: str = ""


def run_simulator(
    controller: Controller,
    simulator: Simulator,
    seeds: list[int],
    steps: int,
    constraints: Sequence[Constraint],
) -> Runs:
    """Close the loop once for each seed, with a copy of the controller."""
    controller, done = copy.deepcopy(controller), []
    with progress("Closing the loop", len(seeds)) as advance:
        for seed in seeds:
            done.append(_run(controller, simulator, seed, steps, names(constraints)))
            advance(1)
    return _gathered(done, controller.signals, constraints)


def _run(
    controller: Controller, simulator: Simulator, seed: int, steps: int, limited: Sequence[str]
) -> _Run:
    seeded = {"seed": seed} if "seed" in inspect.signature(simulator.reset).parameters else {}
    run, (y, *_) = _Run(), _parts(simulator.reset(**seeded), controller.measurements, "reset")
    controller.reset()
    silent, patience = 0, (PATIENCE + 1) * max(controller.signals.every.values(), default=1)
    for _ in range(steps):
        if np.isinf(y).any() or (silent := silent + 1 if np.isnan(y).all() else 0) > patience:
            break
        try:
            u = controller.step(y)
        except ControlError as error:
            raise ConfigError(f"The simulator's run is too long. {error}") from None
        run.measurements.append(y)
        run.inputs.append(u.copy())
        run.status.append(controller.status)
        y, *others = _parts(result := simulator.step(u), controller.measurements, "step")
        run.constrained.append(
            _limited(result, dict(zip(controller.measurements, y, strict=True)), limited)
        )
        if others:  # Gymnasium gives a reward, two reasons to stop, and a dict
            run.costs.append(float(others[0]) * (-1 if len(others) == 4 else 1))
        if any(others[1:3]):
            break
    unaccounted = silent > patience or (np.isnan(y).all() and not run.costs)
    if np.isinf(y).any() or unaccounted or not np.isfinite(sum(run.costs)):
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


def _limited(result: Any, measured: dict[str, float], wanted: Sequence[str]) -> Array:
    """Find quantities among the measurements, or in any dict that a step has returned."""
    known = dict(measured)
    for part in result if isinstance(result, tuple) else (result,):
        known |= part if isinstance(part, Mapping) else {}
    for name in set(wanted) - set(known):
        raise ConfigError(
            f"step() of the simulator gives no {name!r} to check a constraint on. "
            f"{suggestion(name, map(str, known))}"
        )
    return np.array([known[name] for name in wanted], float)


def _gathered(done: list[_Run], signals: Signals, constraints: Sequence[Constraint]) -> Runs:
    lengths = np.array([len(run.inputs) for run in done])

    def padded(name: str, *shape: int) -> Array:
        rows = np.full((len(done), lengths.max(), *shape), np.nan)
        for row, run, length in zip(rows, done, lengths, strict=True):
            row[:length] = np.reshape(getattr(run, name), (length, *shape))
        return rows

    inputs, ticks = padded("inputs", len(signals.inputs)), np.arange(lengths.max() + 1)
    times = np.where(ticks <= lengths[:, None], ticks * (signals.sample_time or 1), np.nan)
    constrained = padded("constrained", len(constraints))
    counts = (
        np.array([not c.terminal for c in constraints], dtype=bool)
        | (ticks[1:] == lengths[:, None])[..., None]
    )
    return Runs(
        measurements=padded("measurements", len(signals.measurements)),
        inputs=inputs,
        applied=inputs,
        states=np.empty((*times.shape, 0)),
        times=times,
        algebraics=inputs[..., :0],
        constrained=constrained,
        excess=np.where(counts, excess(constrained, constraints), np.nan),
        status=padded("status"),
        lengths=lengths,
        cost=np.array([sum(r.costs) if r.costs and not r.failure else np.nan for r in done]),
        failures=[run.failure for run in done],
    )
