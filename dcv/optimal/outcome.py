"""What comes of solving one scenario."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np

from dcv.arrays import Array
from dcv.optimal.attempts import Attempt
from dcv.plant.steady import SteadyState

Status = Literal["optimal", "infeasible", "failed", "lost"]


@dataclass(frozen=True)
class Optimum:
    """One verified local optimum, with a row for each sample; a steady state has one row.

    Attributes:
        measurements: are free of noise.
        cost_scale: is how much of the cost is at stake, which no constant in the cost changes.
            Whether two costs differ is judged by a share of this, never of the cost.
        violation: is the excess over the path constraints, summed over the samples and in units of
            each one's scale. Only a problem with `recover` lets any pass.
    """

    inputs: Array
    measurements: Array
    cost_to_go: Array
    _: KW_ONLY
    cost_scale: float = 0.0
    violation: float = 0.0

    @property
    def cost(self) -> float:
        return float(self.cost_to_go[0])

    @property
    def rank(self) -> tuple[float, float]:
        """What orders optima: the violation to two digits, and then the cost."""
        return float(f"{self.violation:.1e}"), self.cost

    def improves(self, other: "Optimum", share: float) -> bool:
        """Whether this is the better optimum, by more than a share of the cost's scale."""
        violation, cost = other.rank
        return self.rank < (violation, cost - share * max(self.cost_scale, other.cost_scale))


@dataclass(frozen=True)
class DynamicOptimum(Optimum):
    """An optimal run of K samples."""

    states: Array  # (K + 1, n_x)
    times: Array  # (K + 1,)
    algebraics: Array  # (K, n_z), at the end of each interval
    constrained: Array  # (K, n_g), likewise


@dataclass(frozen=True)
class StaticOptimum(Optimum):
    """An optimal steady state. Its limits are the constraints, and then the inputs' bounds."""

    disturbances: Array
    unknowns: Array
    constrained: Array
    multipliers: Array  # of each limit
    active: Array  # 1 for each limit that is active, and else 0
    gain: Array  # dy/du
    disturbance_gain: Array  # dy/dd
    constraint_gain: Array  # dg/du
    hessian: Array  # L_uu, of the Lagrangian
    cross_hessian: Array  # L_ud
    cost_hessian: Array  # J_uu


@dataclass(frozen=True)
class LoggedRun(Optimum):
    """A run from a user's table, which is taken on trust."""

    optimal: Array  # (K,), 0 on rows that are only history
    gradients: Array  # (K, n_u) of the cost, or (K, 0) if the table has none


Kind = TypeVar("Kind", bound=Optimum)


def of_kind(optima: Sequence[Optimum], kind: type[Kind]) -> list[Kind]:
    """Return optima as the class that their kind of case gives them."""
    matching = [optimum for optimum in optima if isinstance(optimum, kind)]
    assert len(matching) == len(optima)
    return matching


@dataclass(frozen=True)
class Outcome:
    """The distinct optima of a scenario, best first, or the reason that there are none.

    "lost" means that the solver hung or died, which says nothing of the scenario itself.
    `solved_by` names the attempts that led to the best optimum or to the verdict, and `seconds` has
    the processor time of each attempt that was made.
    """

    status: Status
    reason: str = ""
    optima: tuple[Optimum, ...] = ()
    solved_by: tuple[str, ...] = ()
    seconds: dict[str, float] = field(default_factory=dict, compare=False)

    def within(self, attempt: Attempt) -> "Outcome":
        """Return this outcome as one of an attempt that includes its solve."""
        solved_by = (*self.solved_by, attempt) if self.status in ("optimal", "infeasible") else ()
        seconds = self.seconds | {attempt: self.seconds.get(Attempt.SOLVE, 0.0)}
        return replace(self, solved_by=solved_by, seconds=seconds)


def lagrangians(optima: Sequence[StaticOptimum], state: SteadyState) -> Array:
    """Return each cost, with every limit's move from the optimum priced by its multiplier."""
    optimal = np.array([np.append(o.constrained, o.inputs) for o in optima])
    moved = np.hstack([state.constrained, state.inputs]) - optimal
    return state.cost + (np.array([o.multipliers for o in optima]) * moved).sum(axis=1)
