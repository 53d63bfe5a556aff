"""Paths of a dynamic case, and the guesses that a solve starts from."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum, Optimum
from dcv.optimal.scaling import Scaling
from dcv.process.dynamic import DynamicCase
from dcv.process.plant import Plant
from dcv.process.variables import limits

_EXPLORED = 12  # samples that a guess holds a constant input for


@dataclass(frozen=True)
class Path:
    """A guess or a solution, in the case's units, with a row for each stage and one more state."""

    states: Array
    algebraics: Array
    inputs: Array
    lengths: Array  # in samples
    slacks: Array  # scaled
    warm: bool = False  # whether it is near a solution

    def stretched(self, count: int) -> "Path":
        """Return this path with another number of whole stages."""
        rows = np.arange(count) * len(self.inputs) // count
        states, ones = self.states[np.append(rows, -1)], np.ones(count)
        return Path(
            states, self.algebraics[rows], self.inputs[rows], ones, ones[:, None], self.warm
        )


def stages(case: DynamicCase, scenario: Array) -> int:
    """Return the number of samples that lie ahead in a scenario, at most."""
    return case.steps if case.horizon == "infinite" else case.steps - int(scenario[0])


def resting(case: DynamicCase, scenario: Array, count: int) -> Path:
    """Guess that nothing moves."""
    x, (_, z, u, _, _) = case.unpack(scenario)[0], case.nominal_point
    return Path(np.array([x, x]), z[None], u[None], np.ones(1), np.empty(0)).stretched(count)


def guesses(
    plant: Plant, scaling: Scaling, scenario: Array, neighbour: Optimum | None
) -> Iterator[Path]:
    """Yield the neighbour's optimum, the resting guess, and then constant inputs far apart."""
    case = plant.case
    count = stages(case, scenario)
    rest = resting(case, scenario, count)
    if isinstance(neighbour, DynamicOptimum):
        x, z = neighbour.states, neighbour.algebraics
        yield Path(x, z, neighbour.inputs, np.empty(0), np.empty(0), warm=True).stretched(count)
    yield rest

    low, high = limits(case.inputs)
    levels = np.linspace(0.02, 0.98, case.starts - 1) if case.starts > 2 else np.array([0.25])
    rng = np.random.default_rng(0)
    held = low + (high - low) * np.column_stack([rng.permutation(levels) for _ in low])
    x, z, u = (
        np.repeat(a[None], len(held), 0) for a in (rest.states, rest.algebraics, rest.inputs)
    )
    d, t = case.schedule(scenario, min(count, _EXPLORED))
    for k in range(len(t)):
        now = np.tile(d[k], (len(held), 1)), np.full(len(held), t[k])
        segments = plant.advance(x[:, k], z[:, k], held, *now)
        ends = np.clip(segments.states[:, -1], *limits(case.states))
        sane = np.abs(scaling.states.scaled(ends)).max(axis=1) < 100
        x[sane, k + 1], z[sane, k], u[:, k] = ends[sane], segments.algebraics[sane, -1], held
    for i in range(len(held)):
        yield Path(x[i], z[i], u[i], rest.lengths, rest.slacks)
