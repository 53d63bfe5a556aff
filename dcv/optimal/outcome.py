"""What comes of solving one scenario."""

from dataclasses import dataclass, field
from typing import Literal

from dcv.arrays import Array

Status = Literal["optimal", "infeasible", "failed", "lost"]


@dataclass(frozen=True)
class Optimum:
    """One verified local optimum, with a row for each sample; a steady state has one row.

    `measurements` are free of noise. `details` depend on the kind of case: states and times along
    a trajectory, or multipliers, gains and Hessians at a steady state.
    """

    inputs: Array
    measurements: Array
    cost_to_go: Array
    details: dict[str, Array] = field(default_factory=dict)

    @property
    def cost(self) -> float:
        return float(self.cost_to_go[0])


@dataclass(frozen=True)
class Outcome:
    """The distinct optima of a scenario, best first, or the reason that there are none.

    "lost" means that the solver hung or died, which says nothing of the scenario itself.
    """

    status: Status
    reason: str = ""
    optima: tuple[Optimum, ...] = ()
