"""What a controller reads and writes, and what it remembers from step to step."""

import math
from dataclasses import dataclass, field
from enum import IntFlag
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array

_ROUNDING = 2 * np.finfo(float).eps


class Status(IntFlag):
    """What happened in a step. Flags combine, and `OK` is none of them."""

    OK = 0
    SATURATED = 1  # c has no root within the bounds, so an input sits on the bound it pushes to
    NOT_CONVERGED = 2  # the root finder ran out of iterations
    OUT_OF_RANGE = 4  # a measurement lies outside the range that the controller was trained on
    BAD_MEASUREMENT = 8  # a measurement is NaN or infinite; the step changed nothing
    ENDED = 16  # the batch is over; the step changed nothing


@dataclass(frozen=True)
class Signals:
    """The measurements and inputs of a controller, and the observation that it makes of them.

    With window M the observation at step k is y(k), then the pairs (y, u) of steps k - 1 down to
    k - M + 1, then k itself if `clock`. Before the first step, y is taken to have been the first
    measurement and u to have been `start`. A measurement with a period appears as the cosine of
    its phase, and the sines of all such follow the last measurement.
    """

    measurements: list[str]
    measurement_units: list[str]
    inputs: list[str]
    input_units: list[str]
    lower: Array
    upper: Array
    start: Array
    seen_lower: Array  # the range of each measurement in training
    seen_upper: Array
    window: int = 1
    clock: bool = False
    steps: int = 0  # the length of a batch; 0 if operation goes on
    sample_time: float = 0.0  # 0 at steady state
    periods: dict[str, float] = field(default_factory=dict)  # by measurement
    rates: dict[str, float] = field(default_factory=dict)  # the largest move, by input

    @property
    def reading_size(self) -> int:
        """The entries that the measurements of one step take in the observation."""
        return len(self.measurements) + len(self.periods)

    @property
    def observation_size(self) -> int:
        pair = self.reading_size + len(self.inputs)
        return self.reading_size + (self.window - 1) * pair + self.clock

    @property
    def memory_size(self) -> int:
        """The memory is k, the last input and the past pairs. All zero is the state at reset.

        Before the first step, the last input is held as its difference from `start`.
        """
        return 1 + len(self.inputs) + self.observation_size - self.reading_size - self.clock

    def observe(self, y: ca.SX, memory: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the observation and the last input."""
        k, n_u, entries = memory[0], len(self.inputs), ca.vertsplit(y)
        for i, frequency in self._frequencies:
            entries[i] = ca.cos(frequency * y[i])
            entries.append(ca.sin(frequency * y[i]))
        start = self.start + memory[1 : 1 + n_u]
        padding = ca.repmat(ca.vertcat(*entries, start), self.window - 1)
        remembered = ca.if_else(k > 0, memory[1 : self.memory_size], ca.vertcat(start, padding))
        observation = ca.vertcat(*entries, remembered, k)
        keep = [i for i in range(self.observation_size + n_u) if not 0 <= i - len(entries) < n_u]
        return observation[keep], remembered[:n_u]

    def remember(self, memory: ca.SX, observation: ca.SX, u: ca.SX) -> ca.SX:
        """Return the memory after a step."""
        n_y, entries = self.reading_size, ca.vertsplit(observation)
        updated = ca.vertcat(memory[0] + 1, u, *entries[:n_y], u, *entries[n_y:])
        return updated[: self.memory_size]

    def latest(self, observation: ca.SX) -> ca.SX:
        """Return y(k) from an observation, a periodic entry being within half a period of zero."""
        y = ca.vertsplit(observation)[: len(self.measurements)]
        for sine, (i, frequency) in enumerate(self._frequencies, len(y)):
            y[i] = ca.atan2(observation[sine], y[i]) / frequency
        return ca.vertcat(*y)

    def unfamiliar(self, y: ca.SX) -> ca.SX:
        """Return whether a measurement lies outside its range in training."""
        ranged = np.array([name not in self.periods for name in self.measurements], dtype=float)
        return ca.dot(ranged, (y < self.seen_lower) + (y > self.seen_upper)) > 0

    def overridden(self, memory: Array, u: Array) -> Array:
        """Return memories (n, ...) as if `u` had been the input until now."""
        memory = memory.copy()
        for place in self.last_input_places:
            memory[:, place : place + len(self.inputs)] = u - self.start * (memory[:, :1] == 0)
        return memory

    @property
    def last_input_places(self) -> list[int]:
        """Where the last input starts in the memory: on its own, and in the newest pair."""
        return [1, 1 + len(self.inputs) + self.reading_size][: self.window]

    def within_rates(self, u: ca.SX, last: ca.SX) -> ca.SX:
        """Return the inputs with no move larger than its limit, unless that is back to a bound."""
        limited = ca.vertsplit(u)
        for j, name in enumerate(self.inputs):
            if rate := self.rates.get(name):
                room = rate - _ROUNDING * (ca.fabs(last[j]) + abs(self.start[j]) + rate)
                reached = ca.fmin(ca.fmax(u[j], last[j] - room), last[j] + room)
                limited[j] = ca.fmin(ca.fmax(reached, self.lower[j]), self.upper[j])
        return ca.vertcat(*limited)

    def observations(self, measurements: Array, inputs: Array) -> Array:
        """Return what `observe` makes (K, n) of a run of measurements and inputs (K, ...)."""
        count = len(measurements)
        if count not in self._replays:
            y, u = ca.SX.sym("y", len(self.measurements)), ca.SX.sym("u", len(self.inputs))
            memory = ca.SX.sym("memory", self.memory_size)
            observation = self.observe(y, memory)[0]
            results = [self.remember(memory, observation, u), observation]
            step = ca.Function("replay", [memory, y, u], list(map(ca.densify, results)))
            self._replays[count] = step.mapaccum(count)
        buffer, replay = self._replays[count].buffer()
        arguments = [
            np.zeros(self.memory_size),
            *(np.ravel(a) * 1.0 for a in (measurements, inputs)),
        ]
        for i, argument in enumerate(arguments):
            buffer.set_arg(i, argument.data)
        observations = np.empty((count, self.observation_size))
        buffer.set_res(1, observations.reshape(-1).data)
        replay()
        return observations

    @cached_property
    def _replays(self) -> dict[int, ca.Function]:
        return {}

    @property
    def _frequencies(self) -> list[tuple[int, float]]:
        return [
            (i, 2 * math.pi / self.periods[name])
            for i, name in enumerate(self.measurements)
            if name in self.periods
        ]
