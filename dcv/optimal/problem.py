"""An optimisation problem, as it is sent to workers and as the cache knows it."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from typing import Protocol

import numpy as np

from dcv.arrays import Array
from dcv.errors import ConfigError, suggestion
from dcv.optimal.attempts import PLANS, Attempt
from dcv.optimal.outcome import Optimum, Outcome
from dcv.process.case import Case

REVISION = 6  # raise this when a change to the solvers should outdate cached solutions
DIFFERENT = 2e-3  # optima whose costs differ by less than this share of their scale are one
_SEQUENTIAL = 15  # the most states for that solver, whose simulations grow with their square


@dataclass(frozen=True)
class Problem:
    """A case, and every setting that changes its solutions.

    Attributes:
        solver: is "ipopt" to solve dynamic cases with IPOPT alone, or "sequential" to solve them on
            runs of the plant. With any other, IPOPT is the last resort of quicker solvers.
        tolerance: is the largest error of the discretisation over one sample, relative to the
            range of each state, that re-simulation lets pass.
        backoff: tightens constraints, by name and in their own units.
        recover: accepts a path that must break a constraint, breaking it as little as it can.
    """

    case: Case
    solver: str = "auto"
    tolerance: float = 1e-5
    backoff: dict[str, float] = field(default_factory=dict)
    recover: bool = False

    def __post_init__(self) -> None:
        if self.sequential and not _small_ode(self.case):
            raise ConfigError(
                f"data.solver=sequential needs a dynamic model of up to {_SEQUENTIAL} states, with "
                f"no algebraic variables, and {self.case.name!r} is none."
            )
        widths = {c.title: c.upper - c.lower for c in self.case.constraints}
        for name, margin in self.backoff.items():
            if name not in widths:
                raise ConfigError(f"No constraint {name!r} to back off. {suggestion(name, widths)}")
            if not (isinstance(margin, int | float) and 0 <= 2 * margin <= widths[name]):
                raise ConfigError(
                    f"The back-off of {name!r} must be 0 or more and leave room between its "
                    f"bounds, not {margin!r}."
                )

    @property
    def plan(self) -> tuple[Attempt, ...]:
        """The attempts that may be made, in order."""
        return PLANS.get(self.solver, PLANS["auto"])

    @property
    def sequential(self) -> bool:
        return self.solver == "sequential"

    @property
    def alternative(self) -> "Problem | None":
        """This problem with the sequential solver, if that may stand in for the quick ones."""
        suits = Attempt.OTHER_SOLVER in self.plan and not self.sequential and _small_ode(self.case)
        return replace(self, solver="sequential") if suits else None

    @property
    def margins(self) -> Array:
        """The back-off of each constraint, in the case's order."""
        return np.array([self.backoff.get(c.title, 0.0) for c in self.case.constraints], float)

    def key(self) -> str:
        settings = [(f.name, getattr(self, f.name)) for f in fields(self) if f.name != "case"]
        text = f"{REVISION};{self.case.fingerprint()};{self.case.uncertainties};{settings}"
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def _small_ode(case: Case) -> bool:
    return case.kind == "dynamic" and not case.algebraics and len(case.states) <= _SEQUENTIAL


@dataclass(frozen=True)
class Search:
    """How widely to look for the optima of a scenario.

    Attributes:
        starts: is the number of guesses, if the case does not ask for more. With none, the only
            guess is the run that is given, and there is no fallback.
        thorough: follows each guess to its optimum, even one that will plainly be worse.
        to_beat: is the cost of an optimum that is known already.
        sure: lets IPOPT try where the quick solvers fail, which can take a minute.
        challenged: fails the scenario if a cross-entropy run costs less than any optimum.
    """

    starts: int = 1
    thorough: bool = False
    to_beat: float = np.inf
    sure: bool = True
    challenged: bool = False


ONE_START = Search()


class Solver(Protocol):
    """Solves the scenarios of one problem. The outcome depends on the arguments alone."""

    def solve(self, scenario: Array, neighbour: Optimum | None, search: Search) -> Outcome: ...
