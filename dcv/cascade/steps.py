"""Disturbances for a dynamic simulation: steps that pass through a first-order filter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.data.scenarios import stream
from dcv.errors import ConfigError, suggestion
from dcv.optimal.outcome import StaticOptimum
from dcv.process.static import StaticCase
from dcv.settings import configured, require_positive

_SAMPLES, _MOST_SAMPLES = 2400, 200_000
_LAG = 0.05  # the default time constant of a step's filter, as a share of its interval
_PATTERNS = 3  # active sets that a tour visits
_SEVERITY = 0.95  # a tour visits each active set at this quantile of its multipliers


@dataclass(frozen=True)
class StepSettings:
    """One entry of `evaluation.steps`; see docs/static.md."""

    values: list[float] | None = None
    interval: float | None = None
    lag: float | None = None


@dataclass(frozen=True)
class Steps:
    """A signal that follows `values`, one each `interval`, with the time constant `lag`."""

    values: Sequence[float]
    interval: float
    lag: float

    def targets(self, times: Array) -> Array:
        """Return the value that is followed between each two times. The last one stays."""
        number = ((times[:-1] + times[1:]) / 2 // self.interval).astype(int)
        return np.array(self.values, dtype=float)[np.minimum(number, len(self.values) - 1)]


@dataclass(frozen=True)
class Programme:
    """Steps by name. A disturbance that has none stays at its nominal value."""

    steps: Mapping[str, Steps]
    duration: float

    @property
    def times(self) -> Array:
        """The samples, at which steps fall and noise is drawn anew."""
        shortest = min((step.interval for step in self.steps.values()), default=self.duration)
        count = max(_SAMPLES, math.ceil(4 * self.duration / shortest))
        if count > _MOST_SAMPLES:
            raise ConfigError(
                f"A duration of {self.duration:g} holds too many steps of {shortest:g}; "
                f"the most is {_MOST_SAMPLES // 4}."
            )
        return np.linspace(0, self.duration, count + 1)


def requested(
    case: StaticCase,
    loops: Sequence[str],
    options: Mapping[str, Mapping[str, Any]],
    duration: float | None,
    interval: float,
    seed: int,
) -> Programme:
    """Return the programme of `evaluation.steps`. Values that are not listed are drawn at random.

    An entry steps a disturbance, or the set point of one of `loops`.

    Raises:
        ConfigError: if an entry names neither, or holds a wrong setting.
    """
    given = {}
    for name, entry in options.items():
        if name not in (known := [*case.uncertain, *loops]):
            raise ConfigError(
                f"evaluation.steps names no outermost loop and no disturbance: {name!r}. "
                f"{suggestion(name, known)}"
            )
        given[name] = step = configured(StepSettings, section := f"evaluation.steps.{name}", entry)
        require_positive(step, section, "interval", "lag")
        if step.values is not None and not (step.values and np.isfinite(step.values).all()):
            raise ConfigError(f"{section}.values must be finite numbers, 1 or more.")
        if step.values is None and name not in case.uncertain:
            raise ConfigError(f"{section}.values must be given, as a set point is not random.")
    duration = duration or max(
        len(s.values or range(4)) * (s.interval or interval) for s in given.values()
    )
    steps = {}
    for name, step in given.items():
        every = step.interval or interval
        values = step.values or _drawn(case, name, math.ceil(duration / every), seed)
        steps[name] = Steps(values, every, step.lag or _LAG * every)
    return Programme(steps, duration)


def _drawn(case: StaticCase, name: str, count: int, seed: int) -> list[float]:
    """Return the nominal value of a disturbance, and then random ones."""
    position = case.uncertain.index(name)
    chances = stream("test", seed, 2, position).uniform(1e-12, 1, min(count, _MOST_SAMPLES) - 1)
    return [case.nominal[position], *case.uncertainties[position].quantile(chances)]


def tour(
    case: StaticCase, optima: Sequence[StaticOptimum], duration: float | None, interval: float
) -> Programme:
    """Visit the commonest sets of active constraints, from the freest operation and back to it."""
    multipliers = np.array([optimum.multipliers for optimum in optima])
    scenarios = np.array([optimum.disturbances for optimum in optima])
    patterns, member, counts = np.unique(
        np.sign(multipliers), axis=0, return_inverse=True, return_counts=True
    )
    order = np.lexsort((-counts, np.abs(patterns).sum(axis=1)))
    home = scenarios[member == order[0]]
    stops = [np.median(home, axis=0)]
    severity = (np.abs(multipliers) / (np.abs(multipliers).max(axis=0) + 1e-300)).sum(axis=1)
    for pattern in sorted(order[1:], key=lambda p: -counts[p])[:_PATTERNS]:
        rows = np.flatnonzero(member == pattern)
        stops.append(scenarios[rows[np.argsort(severity[rows])[int(_SEVERITY * len(rows))]]])
    if len(stops) == 1:
        stops += list(home[:2])
    stops.append(stops[0])
    every = duration / len(stops) if duration else interval
    steps = {
        name: Steps(values.tolist(), every, _LAG * every)
        for name, values in zip(case.uncertain, np.array(stops).T, strict=True)
    }
    return Programme(steps, every * len(stops))
