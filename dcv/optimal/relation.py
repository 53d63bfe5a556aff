"""The right answers of a relation, in the form of optimal operation."""

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, Outcome
from dcv.optimal.problem import ONE_START, Problem, Search
from dcv.process.relation import RelationCase


class RelationSolver:
    """Gives each branch that exists in a scenario as an optimum of no cost."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, RelationCase)
        self.case = problem.case

    def solve(
        self, scenario: Array, neighbour: Optimum | None, search: Search = ONE_START
    ) -> Outcome:
        point = (*self.case.nominal_point[:3], scenario, 0)
        measurements = self.case.measure(*point).full().T
        optima = tuple(
            Optimum(inputs[None], measurements, np.zeros(1))
            for inputs in self.case.branches(*point).full().T
            if np.isfinite(inputs).all()
        )
        return Outcome("optimal", optima=optima) if optima else Outcome("infeasible", "no branch")
