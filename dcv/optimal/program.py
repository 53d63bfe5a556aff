"""A nonlinear program over a row of stages, and a point of it.

Constraints enter by the exact penalty of Nocedal and Wright, Numerical Optimization, section 17.2.
"""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array
from dcv.optimal.stage import Stage

FINAL_BARRIER = 1e-9  # the last weight of the barrier, in units of the scaled cost
ROUGH_BARRIER = 1e-6  # a solve that ends with this is only a step toward another


class NotConverged(Exception):
    """A solver gave up on a program."""


@dataclass(frozen=True)
class Program:
    """Minimise the stages' costs plus a penalty on each check's excess, within the input bounds.

    The penalty is exact. An infeasible scenario thus converges as quickly as any other, and its
    excesses name the constraint that cannot be kept.
    """

    stage: Stage
    parameters: Array  # (n, n_p - 1): all but the width of kinks
    offsets: Array  # (n, checks), added to the excesses
    longest: float = 0.0  # the upper bound of the stretch
    sharpness: float = 1.0  # kinks are rounded over so many times less than the usual width

    def parameters_at(self, barrier: float) -> Array:
        """Return p, with kinks that sharpen as the barrier fades."""
        width = 3 * barrier ** (2 / 3) / self.sharpness
        return np.concatenate([self.parameters, np.full_like(self.parameters[..., :1], width)], -1)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the stretch, if there is one, and the inputs."""
        stage, free = self.stage, self.stage.n_x - self.stage.states.stop
        return np.append([0.0] * free, stage.lower), np.append([self.longest] * free, stage.upper)


@dataclass(frozen=True)
class Iterate:
    """Unknowns as `Stage.unknowns` lays them out, and what is known of their multipliers."""

    w: Array
    barrier: float  # the barrier's weight at this point, or the one to start with
    multipliers: Array | None = None  # (n, ...): of the rows, then of lower and of upper bounds
