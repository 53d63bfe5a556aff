"""The program of a solver process: stream the outcomes of each chunk on standard input."""

import faulthandler
import io
import os
import pickle
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dcv.arrays import Array
from dcv.errors import DcvError
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import Problem, Solver
from dcv.optimal.relation import RelationSolver
from dcv.optimal.static import StaticSolver

SOLVERS: dict[str, Callable[[Problem], Solver]] = {
    "dynamic": DynamicSolver,
    "relation": RelationSolver,
    "static": StaticSolver,
}


def main() -> None:
    requests, replies = io.BufferedReader(io.FileIO(0)), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the solvers print goes where errors go
    while requests.peek():
        problem, scenarios, outcomes, deadline = pickle.load(requests)
        while len(outcomes) < len(scenarios):
            # The parent enforces the deadline. This ends a hung solve that has outlived its parent.
            faulthandler.dump_traceback_later(2 * deadline, exit=True)
            outcomes.append(_next_outcome(problem, scenarios, outcomes))
            pickle.dump(outcomes[-1], replies)
            replies.flush()
        faulthandler.cancel_dump_traceback_later()


def _next_outcome(problem: bytes, scenarios: Array, known: list[Outcome]) -> Outcome | DcvError:
    """Solve the scenario after the known ones, from the optimum of the nearest of those."""
    try:
        scenario, spread = scenarios[len(known)], scenarios[: len(known) + 1].std(axis=0)
        gaps = (scenarios[: len(known)] - scenario) / np.where(spread > 0, spread, 1)
        nearest = (known[i] for i in np.argsort((gaps**2).sum(axis=1), kind="stable"))
        neighbour = next((outcome.optima[0] for outcome in nearest if outcome.optima), None)
        return _solver(problem).solve(scenario, neighbour)
    except DcvError as error:
        return error
    except Exception as error:
        last_line = str(error).strip().rpartition("\n")[2]
        return Outcome("lost", f"the solver raised {type(error).__name__}: {last_line}")


@lru_cache(4)
def _solver(pickled: bytes) -> Solver:
    problem: Problem = pickle.loads(pickled)
    return SOLVERS[problem.case.kind](problem)


if __name__ == "__main__":
    main()
