"""Replace suboptimal references: test optima that a closed loop beats within the constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcv.data.solving import DataSettings, Solved, solve_again
from dcv.evaluation.result import Evaluation
from dcv.optimal.outcome import Optimum
from dcv.optimal.problem import Problem

_CLEARLY = 1e-3  # of the costs' usual scale, and far above the accuracy of an optimum


@dataclass(frozen=True)
class SuboptimalReferences:
    """The number of test optima that a closed loop beat, and of those that were then replaced."""

    count: int
    replaced: int

    def report(self, evaluation: Evaluation) -> None:
        evaluation.metrics |= {"beaten_optima": self.count, "replaced_optima": self.replaced}
        if self.count:
            evaluation.notes.append(
                f"The closed loop kept the constraints and cost less than the optimum in "
                f"{self.count} test scenarios. Solving again from those runs gave a better optimum "
                f"in {self.replaced}, against which the loss is taken. The training data may hold "
                "local optima too: raise `starts` of the case."
            )


def corrected(
    problem: Problem, solved: Solved, runs: Sequence[Optimum | None], data: DataSettings
) -> tuple[Solved, SuboptimalReferences]:
    """Solve again from those runs, one for each usable scenario, that beat their optima."""
    margin = _CLEARLY * np.mean([optimum.cost_scale for optimum in solved.best])
    better = {
        int(number): run
        for number, optimum, run in zip(solved.usable, solved.best, runs, strict=True)
        if run and run.cost < optimum.cost - margin
    }
    solved, replaced = solve_again(problem, solved, better, data) if better else (solved, 0)
    return solved, SuboptimalReferences(len(better), replaced)
