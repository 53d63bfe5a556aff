"""Sampled PI controllers, and chains of them that do not wind up.

The anti-windup is back-calculation: Åström and Hägglund (2006), "Advanced PID Control".
"""

import math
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

    def tracking_time(self, sample_time: float) -> float:
        """Return how fast back-calculation drains the integral while the output is saturated."""
        return max(self.integral_time, self.lag, sample_time)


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
    """Loops from the outside in. Each gives the next its set point, and the last moves `input`.

    Its memory holds the loops' set points, then their filtered measurements, then their integrals,
    and last the input as it was demanded and as it was set. The first set point is held as a shift
    from `setpoint`, which an operator may write.
    """

    input: int
    setpoint: float
    loops: Sequence[Loop]

    @property
    def memory_size(self) -> int:
        return 3 * len(self.loops) + 2

    def step(
        self, signals: ca.SX, last: ca.SX, memory: ca.SX, running: ca.SX, sample_time: float
    ) -> tuple[ca.SX, ca.SX]:
        """Return the input and the next memory, `last` being the input that was really applied.

        A chain that is not yet `running` starts from that input, and so does one that was
        overridden. An integral tracks what the loops inside can deliver, so a saturated or
        overridden input stops those outside it too.
        """
        n, (demanded, commanded) = len(self.loops), ca.vertsplit(memory[-2:])
        filtered = []
        for loop, before in zip(self.loops, ca.vertsplit(memory[n : 2 * n]), strict=True):
            share, reading = -math.expm1(-sample_time / loop.pi.lag), signals[loop.signal]
            filtered.append(ca.if_else(running, before + share * (reading - before), reading))
        override = ca.if_else(running, last - commanded, 0)
        integrals = ca.vertsplit(memory[2 * n : 3 * n])
        integrals[-1] += ca.if_else(override != 0, last - demanded, 0)

        targets, demands = [self.setpoint + memory[0]], []
        for k, (loop, present) in enumerate(zip(self.loops, [*filtered[1:], last], strict=True)):
            action = loop.pi.gain * (targets[k] - filtered[k])
            integrals[k] = ca.if_else(running, integrals[k], present - action)
            demands.append(action + integrals[k])
            targets.append(ca.fmin(ca.fmax(demands[k], loop.lower), loop.upper))

        shortfall = 0  # the part of a loop's output that the loops inside cannot deliver
        for k, loop in reversed(list(enumerate(self.loops))):
            pi, error = loop.pi, targets[k] - filtered[k]
            excess = demands[k] - targets[k + 1] + shortfall
            shortfall = excess / (pi.integral_gain * pi.tracking_time(sample_time))
            integrals[k] += sample_time * pi.integral_gain * (error - shortfall)
            if k == n - 1:  # the part of the error whose integral an override takes back
                undone = -override / (sample_time * pi.integral_gain)
                undone = ca.fmin(ca.fmax(undone, ca.fmin(error, 0)), ca.fmax(error, 0))
                shortfall = ca.if_else(override != 0, undone, shortfall)
        after = memory[0], *targets[1:-1], *filtered, *integrals, demands[-1], targets[-1]
        return targets[-1], ca.vertcat(*after)
