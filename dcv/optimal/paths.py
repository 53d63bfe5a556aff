"""Paths of a dynamic case: guesses, and solutions that are yet to be verified."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal.attempts import Attempt
from dcv.optimal.outcome import DynamicOptimum
from dcv.optimal.program import ROUGH_BARRIER, Iterate
from dcv.optimal.scaling import Scaling
from dcv.process.dynamic import DynamicCase


@dataclass(frozen=True)
class Path:
    """A path in the case's units, with a row for each stage and one more state.

    A batch of paths has a first axis more, as have its scenarios.
    """

    states: Array
    algebraics: Array
    inputs: Array
    lengths: Array  # in samples
    warm: bool = False  # whether it is near a solution
    iterate: Iterate | None = None  # the solver's own point, from which it goes on at little cost
    via: tuple[Attempt, ...] = ()  # the attempts that have led to it

    @classmethod
    def stacked(cls, paths: list["Path"]) -> "Path":
        """Return a batch of warm guesses."""
        parts = zip(*((p.states, p.algebraics, p.inputs, p.lengths) for p in paths), strict=True)
        x, z, u, lengths = map(np.stack, parts)
        return cls(x, z, u, lengths, warm=True)

    def taken(self, runs: Indices) -> "Path":
        """Return some paths of a batch."""
        x, z, u, lengths = self.states, self.algebraics, self.inputs, self.lengths
        return Path(x[runs], z[runs], u[runs], lengths[runs], self.warm, via=self.via)

    def by(self, *attempts: Attempt) -> "Path":
        """Return this path with more attempts among those that have led to it."""
        return replace(self, via=tuple(dict.fromkeys(self.via + attempts))) if attempts else self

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


def scheduled(case: DynamicCase, scenario: Array, count: int) -> tuple[Array, Array]:
    """Return `case.schedule`, which a solve asks for many times. The arrays must not be changed.

    Those of a batch both have its first axis.
    """
    if scenario.ndim == 1:
        return _scheduled(case, np.asarray(scenario, dtype=float).tobytes(), count)
    d, t = (
        np.empty((len(scenario), count, len(case.disturbances))),
        np.empty((len(scenario), count)),
    )
    for step in set(scenario[:, 0].tolist()):
        rows = scenario[:, 0] == step
        d[rows], t[rows] = case.schedule(scenario[rows], count)
    return d, t


@lru_cache(8)
def _scheduled(case: DynamicCase, scenario: bytes, count: int) -> tuple[Array, Array]:
    return case.schedule(np.frombuffer(scenario), count)


def nominal_inputs(case: DynamicCase, scaling: Scaling) -> Array:
    """Return each input's nominal value, or the middle of its useful range if it lies outside."""
    u = case.nominal_point.u
    return np.where(np.abs(scaling.inputs.scaled(u)) <= 1 + 1e-9, u, scaling.inputs.centre)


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
    pause = max(have - max(count // 3 if case.horizon == "infinite" else 1, 1), 0)
    repeats = np.ones(have, np.intp)
    repeats[pause] += max(count - have, 0)
    x, z, u = (a[:have].repeat(repeats, axis=0) for a in (states, run.algebraics, run.inputs))
    x = np.concatenate([x, states[-1:]])[: count + 1]
    return Path(x, z[:count], u[:count], np.ones(count), warm=True)
