"""What a controller reads and writes, and what it remembers from step to step."""

from dataclasses import dataclass
from enum import IntFlag

import casadi as ca
import numpy as np

from dcv.arrays import Array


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
    measurement and u to have been `start`.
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

    @property
    def observation_size(self) -> int:
        pair = len(self.measurements) + len(self.inputs)
        return len(self.measurements) + (self.window - 1) * pair + self.clock

    @property
    def memory_size(self) -> int:
        """The memory is k, the last input and the past pairs. All zero is the state at reset."""
        return 1 + len(self.inputs) + self.observation_size - len(self.measurements) - self.clock

    def observe(self, y: ca.SX, memory: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the observation and the last input."""
        k, n_u = memory[0], len(self.inputs)
        padding = ca.repmat(ca.vertcat(y, self.start), self.window - 1)
        remembered = ca.if_else(k > 0, memory[1:], ca.vertcat(self.start, padding))
        observation = ca.vertcat(y, remembered, k)
        keep = [i for i in range(self.observation_size + n_u) if not 0 <= i - y.numel() < n_u]
        return observation[keep], remembered[:n_u]

    def remember(self, memory: ca.SX, observation: ca.SX, u: ca.SX) -> ca.SX:
        """Return the memory after a step."""
        n_y = len(self.measurements)
        entries = ca.vertsplit(observation)
        updated = ca.vertcat(memory[0] + 1, u, *entries[:n_y], u, *entries[n_y:])
        return updated[: self.memory_size]

    def overridden(self, memory: Array, u: Array) -> Array:
        """Return memories (n, ...) as if `u` had been the move of the step just taken."""
        memory, n_u = memory.copy(), len(self.inputs)
        memory[:, 1 : 1 + n_u] = u
        if self.window > 1:
            start = 1 + n_u + len(self.measurements)
            memory[:, start : start + n_u] = u
        return memory

    def observations(self, measurements: Array, inputs: Array) -> Array:
        """Return the observations (K, n) along a run of measurements and inputs (K, ...)."""
        count, lags = len(measurements), self.window - 1
        padding = np.tile(np.append(measurements[0], self.start), (lags, 1))
        pairs = np.vstack([padding, np.hstack([measurements, inputs])])
        past = [pairs[lags - lag : lags - lag + count] for lag in range(1, self.window)]
        return np.hstack([measurements, *past, np.arange(count)[:, None][:, : int(self.clock)]])
