"""How the disturbances of a dynamic case go over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice
from typing import Literal

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.errors import CaseError
from dcv.process.distributions import Distribution, covariance
from dcv.process.naming import members
from dcv.process.variables import Disturbance, Measurement, names


@dataclass(frozen=True)
class Schedule:
    """Turns what was drawn for a run of `steps` into the disturbances at each sample.

    A value that a controller is told ahead of time, as `price(k+1)`, counts as one more
    disturbance. `previews` holds the number of the declared one and the lead of each. After its
    end a profile `repeats`, or else its last value stays.
    """

    declared: tuple[Disturbance, ...]
    steps: int
    previews: tuple[tuple[int, int], ...]
    repeats: bool = False

    @classmethod
    def of(
        cls,
        declared: Sequence[Disturbance],
        steps: int,
        sensors: Sequence[Measurement],
        endless: bool,
    ) -> "Schedule":
        """Where operation is `endless`, profiles repeat if a run holds their common period."""
        known, previews = names(declared), []
        repeats = endless and _period(declared) <= steps
        for disturbance in declared:
            if 0 < len(disturbance.profile) < steps and not repeats:
                raise CaseError(
                    f"The profile of {disturbance.name!r} has {len(disturbance.profile)} values, "
                    f"but a run has {steps} samples."
                )
        for sensor in (entry for given in sensors for entry in given.entries()):
            if sensor.preview and not members(sensor.name, known):
                raise CaseError(f"{sensor.name!r} is no disturbance, so it cannot have a preview.")
            for name in members(sensor.name, known):
                previews += [(known.index(name), lead + 1) for lead in range(sensor.preview)]
        return cls(tuple(declared), steps, tuple(previews), repeats)

    @property
    def period(self) -> int:
        """The samples after which all profiles repeat together."""
        return _period(self.declared)

    @property
    def disturbances(self) -> tuple[Disturbance, ...]:
        """Those that were declared, and then the previews."""
        ahead = ((self.declared[i], lead) for i, lead in self.previews)
        return *self.declared, *(replace(d, name=previewed(d.name, lead)) for d, lead in ahead)

    @cached_property
    def drawn(self) -> list[tuple[str, Distribution, float]]:
        """The name, distribution and nominal value of all that is drawn for a run, in order."""
        drawn = []
        for d in self.declared:
            drawn += [(d.name, x, d.nominal_value) for x in islice(cycle(d.draws), self._draws(d))]
            if d.drift:
                drawn += [(f"drift of {d.name}", d.drift, d.drift.mean)] * (self.steps - 1)
        return drawn

    def values(self, drawn: Array, steps: Indices) -> Array:
        """Return the disturbances (..., steps, n_d). After the end of a run they stay."""
        past_end: Literal["wrap", "clip"] = "wrap" if self.repeats else "clip"
        values = np.empty((*drawn.shape[:-1], len(steps), len(self._leads)))
        for column, (i, lead) in enumerate(self._leads):
            d, first = self.declared[i], self._firsts[i]
            k = np.minimum(steps + lead, self.steps - 1)
            values[..., column] = drawn[..., first + k // (d.hold or self.steps)]
            if d.drift:
                changes = drawn[..., first + self._draws(d) : self._firsts[i + 1]]
                values[..., column] += np.insert(changes, 0, 0, axis=-1).cumsum(axis=-1)[..., k]
            if d.profile:
                values[..., column] += np.take(d.profile, steps + lead, mode=past_end)
        return values

    def prior(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of the disturbances at the first sample."""
        means, start = self._means, np.arange(1)
        first = self.values(np.vstack([means, 0 * means, np.eye(len(means))]), start)[:, 0]
        effects = (first[2:] - first[1]).round()  # a draw is simply added, or plays no part
        return first[0], effects.T @ covariance([d for _, d, _ in self.drawn]) @ effects

    def advanced(self, d: ca.SX, k: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the mean of the disturbances one sample after k, and the variance they gain."""
        means, variances = ca.SX(d), ca.SX.zeros(d.numel())
        for column, (i, lead) in enumerate(self._leads):
            if (i, lead + 1) in self._leads:
                means[column] = d[self._leads.index((i, lead + 1))]
                continue
            v, then = self.declared[i], k + lead + 1
            drift, spread = (v.drift.mean, v.drift.std) if v.drift else (0.0, 0.0)
            period = len(v.profile) * self.repeats
            profile, before = (
                looked_up(v.profile, ca.fmod(j, period) if period else j) for j in (then, then - 1)
            )
            kept, hold = d[column] + drift + profile - before, v.hold
            if v.deviations:  # within a run, as an autoregression of the first order
                kept, hold = profile + v.persistence * (d[column] - before), period
                spread = v.distribution.std * math.sqrt(1 - v.persistence**2)
            anew = ca.fmod(then, hold) == 0 if hold else ca.SX(0)
            means[column] = ca.if_else(anew, v.distribution.mean + then * drift + profile, kept)
            fresh = v.distribution.std**2 + then * spread**2 * bool(v.drift)
            variances[column] = ca.if_else(anew, fresh, spread**2)
        return means, variances

    def expecting(self, step: int, values: Array) -> Array:
        """Return the draws that give these disturbances at a step, and their mean from there on."""
        drawn = self._means.copy()
        for column, (i, lead) in enumerate(self._leads):
            d, k = self.declared[i], min(step + lead, self.steps - 1)
            place = self._draws(d) + k - 1 if d.drift and k else k // (d.hold or self.steps)
            gap = values[column] - self.values(drawn, np.array([step]))[0, column]
            later = drawn[self._firsts[i] + place : self._firsts[i + 1]]
            later += gap * d.persistence ** np.arange(len(later))
        return drawn

    def shifts(self) -> Array:
        """Return a row for each disturbance that may stay away from its mean for long: the change
        of all of them, previews included, when that one is a standard deviation higher.
        """
        walks = [d.drift.std**2 * self.steps / 2 if d.drift else 0.0 for d in self.declared]
        draws = [d.distribution.std**2 * (self._draws(d) == 1) for d in self.declared]
        rows = np.diag(np.sqrt(np.add(walks, draws)))[:, [i for i, _ in self._leads]]
        return np.asarray(rows[rows.any(axis=1)])

    @cached_property
    def _means(self) -> Array:
        return np.array([distribution.mean for _, distribution, _ in self.drawn])

    @cached_property
    def _leads(self) -> list[tuple[int, int]]:
        return [*((i, 0) for i in range(len(self.declared))), *self.previews]

    @cached_property
    def _firsts(self) -> list[int]:
        counts = [self._draws(d) + bool(d.drift) * (self.steps - 1) for d in self.declared]
        return np.cumsum([0, *counts]).tolist()

    def _draws(self, disturbance: Disturbance) -> int:
        return math.ceil(self.steps / (disturbance.hold or self.steps))


def _period(declared: Sequence[Disturbance]) -> int:
    return math.lcm(*(len(d.profile) for d in declared if len(set(d.profile)) > 1))


def looked_up(profile: Sequence[float] | Array, k: ca.SX) -> ca.SX:
    """Return a profile's value at a step, which is 0 if there is none. Its last one stays."""
    changes = np.diff(profile, prepend=0.0)
    return sum((float(change) * (k >= j) for j, change in enumerate(changes) if change), ca.SX(0))


def previewed(name: str, lead: int) -> str:
    return f"{name}(k+{lead})"
