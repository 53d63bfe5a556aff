"""PI controllers in continuous time, and chains of them that do not wind up."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca


@dataclass(frozen=True)
class PI:
    """output = gain * e + integral_gain * the integral of e, where e = set point - measurement.

    The measurement first passes a filter with the time constant `lag`. `source` says where the
    values come from.
    """

    gain: float
    integral_gain: float
    lag: float
    source: str

    @property
    def integral_time(self) -> float:
        return self.gain / self.integral_gain

    @property
    def tracking_time(self) -> float:
        """How fast back-calculation drains the integral while the output is saturated."""
        return max(self.integral_time, self.lag)


@dataclass(frozen=True)
class Loop:
    """A controller on the signal of this `name` and position, and the limits of its output."""

    name: str
    signal: int
    lower: float
    upper: float
    pi: PI


@dataclass(frozen=True)
class Chain:
    """Loops from the outside in. Each gives the next its set point, and the last moves `input`."""

    input: int
    setpoint: float
    loops: Sequence[Loop]

    def act(self, setpoint: ca.SX, signals: ca.SX, memory: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the set points and then the input, and the rates of `memory`.

        `memory` (2, loops) holds each loop's filtered measurement and its integral. An integral
        tracks what the loops inside can deliver, so a saturated input stops those outside it too.
        """
        targets, demands = [setpoint], []
        for k, loop in enumerate(self.loops):
            demands.append(loop.pi.gain * (targets[k] - memory[0, k]) + memory[1, k])
            targets.append(ca.fmin(ca.fmax(demands[k], loop.lower), loop.upper))
        rates, shortfall = ca.SX.zeros(memory.shape), 0
        for k, loop in reversed(list(enumerate(self.loops))):
            pi, excess = loop.pi, demands[k] - targets[k + 1] + shortfall
            shortfall = excess / (pi.integral_gain * pi.tracking_time)  # of this loop's set point
            rates[0, k] = (signals[loop.signal] - memory[0, k]) / pi.lag
            rates[1, k] = pi.integral_gain * (targets[k] - shortfall - memory[0, k])
        return ca.vertcat(*targets), rates
