"""What a controller reads and writes, and what it remembers from step to step."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.estimation.filters import Filter, off_circle, on_circle, present
from dcv.estimation.integral import Integral
from dcv.estimation.kalman import KalmanFilter
from dcv.symbolic.rowwise import Scan

_ROUNDING = 2 * np.finfo(float).eps  # the relative margin that keeps a rounded move within its rate


@dataclass(frozen=True)
class Signals:
    """The measurements and inputs of a controller, and the observation that it makes of them.

    With window M the observation at step k is y(k), then the pairs (y, u) of steps k - 1 down to
    k - M + 1, then k itself if `clock`. Before the first step, y is taken to have been the first
    measurement and u to have been `start`. A measurement with a period appears as the cosine of
    its phase, and the sines of all such follow the last measurement.

    With a `filter` the window is 1, and the filter's reading takes the place of y(k).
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
    filter: Filter | None = None
    cycle: int = 0  # the steps after which the clock starts again; 0 if it never does
    safe: dict[str, float] = field(default_factory=dict)  # by input, for when a sensor has failed
    # By measurement:
    every: dict[str, int] = field(default_factory=dict)  # the steps from one reading to the next
    valid: dict[str, list[float]] = field(default_factory=dict)  # the range that it can show
    usual: dict[str, list[float]] = field(default_factory=dict)  # its range, if not that seen
    integral: Integral | None = None

    def __post_init__(self) -> None:
        """Check what no other part of a controller reads before it is exported."""
        if not (isinstance(self.sample_time, Real) and 0 <= float(self.sample_time) < np.inf):
            raise ValueError(f"sample_time must be a number, 0 or more, not {self.sample_time!r}")
        texts = [*self.measurements, *self.measurement_units, *self.inputs, *self.input_units]
        if others := [text for text in texts if not isinstance(text, str)]:
            raise ValueError(f"a name or a unit must be text, not {others[0]!r}")

    @property
    def predicts(self) -> bool:
        """Whether a filter stands in for a reading that is missing."""
        return bool(self.filter and self.filter.predicts)

    @property
    def kalman(self) -> KalmanFilter | None:
        """The controller's own Kalman filter, or else any that its integral action has."""
        own = self.filter if isinstance(self.filter, KalmanFilter) else None
        return own or (self.integral.kalman if self.integral else None)

    @property
    def typical(self) -> Array:
        """The middle of each measurement's range in training, or 0 if that is not known."""
        known = np.isfinite(self.seen_lower) & np.isfinite(self.seen_upper)
        return np.where(known, [self.seen_lower, self.seen_upper], 0.0).mean(axis=0)

    @property
    def reading_size(self) -> int:
        """The entries that the measurements of one step take in the observation."""
        plain = len(self.measurements) + len(self.periods)
        return self.filter.reading_size if self.filter else plain

    @property
    def observation_size(self) -> int:
        pair = self.reading_size + len(self.inputs)
        return self.reading_size + (self.window - 1) * pair + self.clock

    @property
    def buffer_size(self) -> int:
        """The memory starts with a buffer of k, the last input and the past pairs.

        Before the first step, the last input is held as its difference from `start`.
        """
        return 1 + len(self.inputs) + self.observation_size - self.reading_size - self.clock

    @property
    def memory_size(self) -> int:
        """The buffer, and then the filter's memory. All zero is the state at reset."""
        return self.buffer_size + (self.filter.memory_size if self.filter else 0)

    @property
    def fed_back(self) -> Indices:
        """The places in the memory that are states of the closed loop, as k is not."""
        own = self.buffer_size + self.filter.fed_back if self.filter else np.arange(0)
        return np.append(np.arange(1, self.buffer_size), own).astype(np.intp)

    @cached_property
    def observer(self) -> ca.Function:
        """From (y, memory): the observation, the last input, and the filter's memory and flags."""
        symbol = ca.MX.sym if self.filter else ca.SX.sym
        y, memory = symbol("y", len(self.measurements)), symbol("memory", self.memory_size)
        k, n_u = memory[0], len(self.inputs)
        start, clock = self.start + memory[1 : 1 + n_u], ca.fmod(k, self.cycle) if self.cycle else k
        if self.filter:
            last = ca.if_else(k > 0, memory[1 : 1 + n_u], start)
            reading, *own = self.filter.function(y, last, k, memory[self.buffer_size :])
            results = [ca.vertcat(reading, clock)[: self.observation_size], last, *own]
        else:
            reading = on_circle(y, self._periods)
            padding = ca.repmat(ca.vertcat(reading, start), self.window - 1)
            last, pairs = ca.vertsplit(
                ca.if_else(k > 0, memory[1:], ca.vertcat(start, padding)),
                [0, n_u, self.buffer_size - 1],
            )
            observation = ca.vertcat(reading, pairs, clock)[: self.observation_size]
            results = [observation, last, y[:0, 0], 0]
        return ca.Function("observer", [y, memory], list(map(ca.densify, results)))

    def remember(self, k: Any, observation: Any, u: Any) -> Any:
        """Return the buffer after step k."""
        n_y, entries = self.reading_size, ca.vertsplit(observation)
        return ca.vertcat(k + 1, u, *entries[:n_y], u, *entries[n_y:])[: self.buffer_size]

    def latest(self, observation: ca.SX) -> ca.SX:
        """Return y(k) from a window, a periodic entry being within half a period of zero."""
        return off_circle(observation, self._periods)

    def unfamiliar(self, y: ca.SX) -> ca.SX:
        """Return whether a measurement lies outside its range in training."""
        ranged = np.array([name not in self.periods for name in self.measurements], dtype=float)
        return ca.dot(ranged, (y < self.seen_lower) + (y > self.seen_upper)) > 0

    def overridden(self, buffer: ca.SX, u: ca.SX) -> ca.SX:
        """Return the buffer as if `u` had been the input until now, except where that is NaN."""
        buffer, n_u, first = ca.SX(buffer), len(self.inputs), buffer[0] == 0
        for place in [1, 1 + n_u + self.reading_size][: self.window]:  # alone, and in the last pair
            own = slice(place, place + n_u)
            buffer[own] = ca.if_else(present(u), u - self.start * first, buffer[own])
        return buffer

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
        """Return the observations (K, n) along a run of measurements and inputs (K, ...)."""
        samples = np.hstack([self.as_read(measurements), inputs])
        return self._replay(np.zeros(self.memory_size), samples)[1]

    def as_read(self, measurements: Array) -> Array:
        """Return runs (..., K, n_y) as the observer gets them from sensors that are slow.

        Between two readings, a filter that predicts gets NaN, and any other the last one.
        """
        if not self.every:
            return measurements
        steps = np.arange(measurements.shape[-2])[:, None]
        ages = steps % [self.every.get(name, 1) for name in self.measurements]
        if self.predicts:
            return np.where(ages, np.nan, measurements)
        return measurements[..., (steps - ages).astype(np.intp), np.arange(len(self.measurements))]

    @cached_property
    def recursion(self) -> ca.Function:
        """From (memory, y and u one above the other), the next memory and the observation."""
        symbol = ca.MX.sym if self.filter else ca.SX.sym
        memory, n_y = symbol("memory", self.memory_size), len(self.measurements)
        sample = symbol("sample", n_y + len(self.inputs))
        observation, _, carried, _ = self.observer(sample[:n_y], memory)
        after = ca.vertcat(self.remember(memory[0], observation, sample[n_y:]), carried)
        return ca.Function("recursion", [memory, sample], [ca.densify(after), observation])

    @cached_property
    def _replay(self) -> Scan:
        return Scan(self.recursion, compiled=bool(self.filter))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def _periods(self) -> list[float]:
        return [self.periods.get(name, 0.0) for name in self.measurements]
