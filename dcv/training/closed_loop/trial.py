"""What closed-loop training needs of a plant, be it dynamic or at steady state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dcv.arrays import Array, Mask
from dcv.evaluation.violations import ROUNDING
from dcv.training.closed_loop.penalty import Penalty


class Moves(NamedTuple):
    """The moves of a closed loop, one a row, and how the cost of their run depends on each.

    Attributes:
        u, observation: where the controller evaluated c.
        by_cv: (n, n_u, n_u), how the move follows a change of c there, were it free to.
        saturation: the input that c asks for, less what a bound or a rate limit lets through.
        slope, curvature: of the cost by the move, with the controller acting on afterwards.
    """

    u: Array
    observation: Array
    by_cv: Array
    saturation: Array
    slope: Array
    curvature: Array


@dataclass(frozen=True)
class Trial:
    """Closed-loop runs.

    Attributes:
        cost: (n,), NaN where a run blew up.
        excess: (n, ..., n_g), by how much each constraint passes its bounds, as a share of its
            range in optimal operation; minus infinity where it is not checked.
        share: the weight of one entry of `excess` in the penalty.
        moves: differentiates the runs, under a penalty and with the `growth` of a `Clipping`.
        late: (n,), the runs that missed a free end. Their cost includes what they lack.
        equalities: the constraints that are penalised, but that no risk can cover.
    """

    cost: Array
    excess: Array
    share: float
    moves: Callable[[Penalty, float], Moves]
    late: Mask
    equalities: Sequence[int] = ()

    @property
    def violations(self) -> Array:
        """The largest scaled violation of each run."""
        return self.excess.reshape(len(self.cost), -1).max(axis=1, initial=0.0)

    @property
    def peaks(self) -> Array:
        """The largest scaled excess (n, n_g) of each constraint in each run."""
        return np.asarray(self.excess.max(axis=tuple(range(1, self.excess.ndim - 1))))

    @property
    def typical_violation(self) -> float:
        """Their root mean square."""
        return float(np.sqrt(np.mean(self.violations**2)))

    @property
    def blown(self) -> int:
        return int(np.isnan(self.cost).sum())

    @property
    def failures(self) -> int:
        return self.blown + int(self.late.sum())

    @property
    def bad(self) -> Mask:
        """The runs that a risk counts: they fail, or break a limit that is no equality."""
        broken = np.delete(self.peaks, list(self.equalities), axis=1) > ROUNDING
        return np.asarray(broken.any(axis=1) | np.isnan(self.cost) | self.late)

    def penalised(self, penalty: Penalty) -> Array:
        penalties = penalty(self.excess).reshape(len(self.cost), -1)
        return self.cost + self.share * np.sum(penalties, axis=1)


class Loop(Protocol):
    """A module's controller on its plant."""

    batch: int  # scenarios in one step of training
    most_batches: int  # that a step may grow to

    def run(self, scenarios: Array, rng: np.random.Generator) -> Trial:
        """Run with noise."""
        ...


def paired(costs: Array, others: Array) -> float:
    """Return the mean difference, over the runs that failed on neither side."""
    differences = (costs - others)[np.isfinite(costs + others)]
    return float(differences.mean()) if differences.size else 0.0
