"""The program of a solver process: answer pickled requests on standard input, one at a time."""

import faulthandler
import io
import os
import pickle
from collections.abc import Callable
from functools import lru_cache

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


@lru_cache(4)
def _solver(pickled: bytes) -> Solver:
    problem: Problem = pickle.loads(pickled)
    return SOLVERS[problem.case.kind](problem)


def main() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the solvers print goes where errors go
    requests = io.BufferedReader(io.FileIO(0))
    while requests.peek():
        problem, scenario, neighbour, deadline = pickle.load(requests)
        # The parent enforces the deadline. This ends a hung solve that has outlived its parent.
        faulthandler.dump_traceback_later(2 * deadline, exit=True)
        reply: Outcome | DcvError
        try:
            reply = _solver(problem).solve(scenario, neighbour)
        except DcvError as error:
            reply = error
        except Exception as error:
            last_line = str(error).strip().rpartition("\n")[2]
            reply = Outcome("lost", f"the solver raised {type(error).__name__}: {last_line}")
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    main()
