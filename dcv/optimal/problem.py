"""An optimisation problem, as it is sent to workers and as the cache knows it."""

import hashlib
from dataclasses import dataclass, field, fields
from typing import Protocol

import numpy as np

from dcv.arrays import Array
from dcv.errors import ConfigError, suggestion
from dcv.optimal.outcome import Optimum, Outcome
from dcv.process.case import Case

_REVISION = 1  # raise this when a change to the solvers should outdate cached solutions


@dataclass(frozen=True)
class Problem:
    """A case, and every setting that changes its solutions.

    Attributes:
        solver: is tried first on dynamic cases; IPOPT is always behind it.
        tolerance: is the largest error of the discretisation over one sample, relative to the
            range of each state, that re-simulation lets pass.
        backoff: tightens constraints, by name and in their own units.
        recover: accepts a path that must break a constraint, breaking it as little as it can.
    """

    case: Case
    solver: str = "fatrop"
    tolerance: float = 1e-5
    backoff: dict[str, float] = field(default_factory=dict)
    recover: bool = False

    def __post_init__(self) -> None:
        widths = {c.title: c.upper - c.lower for c in self.case.constraints}
        for name, margin in self.backoff.items():
            if name not in widths:
                raise ConfigError(f"No constraint {name!r} to back off. {suggestion(name, widths)}")
            if not (isinstance(margin, int | float) and 0 <= 2 * margin < widths[name]):
                raise ConfigError(
                    f"The back-off of {name!r} must be 0 or more and leave room between its "
                    f"bounds, not {margin!r}."
                )

    @property
    def margins(self) -> Array:
        """The back-off of each constraint, in the case's order."""
        return np.array([self.backoff.get(c.title, 0.0) for c in self.case.constraints], float)

    def key(self) -> str:
        settings = [(f.name, getattr(self, f.name)) for f in fields(self) if f.name != "case"]
        text = f"{_REVISION};{self.case.fingerprint()};{settings}"
        return hashlib.sha256(text.encode()).hexdigest()[:24]


class Solver(Protocol):
    """Solves the scenarios of one problem. The outcome depends on the arguments alone."""

    def solve(self, scenario: Array, neighbour: Optimum | None) -> Outcome: ...
