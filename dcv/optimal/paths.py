"""Paths of a dynamic case: guesses, and solutions that are yet to be verified."""

from dataclasses import dataclass, replace

import numpy as np

from dcv.arrays import Array
from dcv.optimal.attempts import Attempt
from dcv.optimal.outcome import DynamicOptimum
from dcv.optimal.program import ROUGH_BARRIER, Iterate
from dcv.optimal.scaling import Scaling
from dcv.process.dynamic import DynamicCase


@dataclass(frozen=True)
class Path:
    """A path in the case's units, with a row for each stage and one more state."""

    states: Array
    algebraics: Array
    inputs: Array
    lengths: Array  # in samples
    warm: bool = False  # whether it is near a solution
    iterate: Iterate | None = None  # the solver's own point, from which it goes on at little cost
    via: tuple[Attempt, ...] = ()  # the attempts that have led to it

    def by(self, *attempts: Attempt) -> "Path":
        """Return this path with more attempts among those that have led to it."""
        return replace(self, via=tuple(dict.fromkeys(self.via + attempts)))

    def regridded(self, lengths: Array) -> "Path":
        """Return this path on stages of other lengths. Where they last longer, its end stays."""
        old, new = (np.append(0, np.cumsum(a)) for a in (self.lengths, lengths))
        position = np.interp(new, old, np.arange(len(old)))
        before = np.minimum(position.astype(int), len(old) - 2)
        share = (position - before)[:, None]
        states = (1 - share) * self.states[before] + share * self.states[before + 1]
        rows = np.minimum(((position[:-1] + position[1:]) / 2).astype(int), len(old) - 2)
        rows[-1], iterate = len(old) - 2, self.iterate
        if iterate is not None:
            known = None if iterate.multipliers is None else iterate.multipliers[rows]
            iterate = Iterate(
                iterate.w[np.append(rows, -1)], max(iterate.barrier, ROUGH_BARRIER), known
            )
        z, u = self.algebraics[rows], self.inputs[rows]
        return Path(states, z, u, lengths, self.warm, iterate, self.via)


def stages(case: DynamicCase, scenario: Array) -> int:
    """Return the number of samples that lie ahead in a scenario, at most."""
    return case.steps if case.horizon == "infinite" else case.steps - int(scenario[0])


def nominal_path(case: DynamicCase, scaling: Scaling, scenario: Array, count: int) -> Path:
    """Guess that nothing moves."""
    x, (_, z, u, _, _) = case.initial(scenario), case.nominal_point
    u = np.where(np.abs(scaling.inputs.scaled(u)) <= 1 + 1e-9, u, scaling.inputs.centre)
    states, algebraics, inputs = (np.tile(row, (count + 1, 1)) for row in (x, z, u))
    return Path(states, algebraics[1:], inputs[1:], np.ones(count))


def following(case: DynamicCase, scenario: Array, run: DynamicOptimum) -> Path:
    """Guess that a scenario goes as another run did, but for whole periods of its states."""
    count, have = stages(case, scenario), len(run.inputs)
    offset = case.initial(scenario) - run.states[0]
    states = run.states + (offset - case.wrapped(offset))
    if case.horizon == "free":
        lengths = np.maximum(np.diff(run.times) / case.sample_time, 1e-3)
        return Path(states, run.algebraics, run.inputs, lengths, warm=True)
    # A run that is too short repeats one sample. For an infinite horizon that is one near its
    # steady state, before the last third, in which an optimum exploits the end of the horizon.
    pause = max(have - count // 3, 0) if case.horizon == "infinite" else have - 1
    steps = np.arange(count)
    rows = np.where(steps <= pause, steps, np.maximum(steps - max(count - have, 0), pause))
    rows = np.minimum(rows, have - 1)
    states = states[np.append(rows, rows[-1] + 1)]
    return Path(states, run.algebraics[rows], run.inputs[rows], np.ones(count), warm=True)
