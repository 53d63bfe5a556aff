"""The program of a solver process: stream the outcomes of each chunk on standard input."""

import faulthandler
import io
import math
import os
import pickle
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import chain

from dcv.errors import DcvError
from dcv.optimal.attempts import Attempt, recording, trying
from dcv.optimal.chunk import Chunk
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.neighbours import NearestSolutions
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import ONE_START, Problem, Solver
from dcv.optimal.relation import RelationSolver


def main() -> None:
    requests, replies = io.BufferedReader(io.FileIO(0)), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the solvers print goes where errors go
    while requests.peek():
        problem, chunk, known, count, deadline = pickle.load(requests)
        outcomes = _outcomes(problem, chunk, known) if chunk else _prepared(problem)
        armed = -math.inf
        for _ in range(len(known), count):
            # The parent enforces the deadline. This ends a hung solve that has outlived its parent.
            if time.monotonic() > armed + deadline / 2:  # each time starts a thread
                faulthandler.dump_traceback_later(2 * deadline, exit=True)
                armed = time.monotonic()
            pickle.dump(next(outcomes), replies)
            replies.flush()
        faulthandler.cancel_dump_traceback_later()


def _outcomes(pickled: bytes, chunk: Chunk, known: list[Outcome]) -> Iterator[Outcome | DcvError]:
    """Solve the scenarios after the known ones: the easy ones together, and then each of the rest
    from its guess or from the nearest optimum.
    """
    solutions, easy = NearestSolutions(_problem(pickled).case), None
    for example in chunk.examples:
        solutions.add(*example)
    for i in range(len(chunk.scenarios)):
        try:
            easy = _together(_solver(pickled), chunk, solutions) if easy is None else easy
            if not (outcome := known[i] if i < len(known) else easy.get(i)):
                scenario = chunk.scenarios[i]
                guess = chunk.guesses[i] if chunk.guesses else solutions.nearest(scenario)
                with recording() as seconds, trying(Attempt.SOLVE):
                    outcome = _solver(pickled).solve(scenario, guess, chunk.searches[i])
                outcome = replace(outcome, seconds=seconds)
            if outcome.optima:
                solutions.add(chunk.scenarios[i], outcome)
        except DcvError as error:
            yield error
            return
        except Exception as error:
            last_line = str(error).strip().rpartition("\n")[2]
            outcome = Outcome("lost", f"the solver raised {type(error).__name__}: {last_line}")
            easy = easy or {}
        if i >= len(known):
            yield outcome


def _together(solver: Solver, chunk: Chunk, known: NearestSolutions) -> dict[int, Outcome]:
    """Return the outcomes that a batch gives, by number, each with its share of the time."""
    if not (
        chunk.batched and isinstance(solver, DynamicSolver) and {*chunk.searches} == {ONE_START}
    ):
        return {}
    with recording() as seconds, trying(Attempt.SOLVE):
        try:
            outcomes = solver.solve_together(chunk.scenarios, known)
        except RuntimeError:  # of a user's function: single solves then say for which scenario
            return {}
    tried = {
        i: dict.fromkeys((Attempt.SOLVE, *outcome.solved_by)) for i, outcome in outcomes.items()
    }
    counts = Counter(chain(*tried.values()))
    return {
        i: replace(outcome, seconds={a: seconds.get(a, 0.0) / counts[a] for a in tried[i]})
        for i, outcome in outcomes.items()
    }


def _prepared(pickled: bytes) -> Iterator[Outcome | DcvError]:
    """Build and compile the solver, and reply with an empty outcome."""
    if isinstance(solver := _solver(pickled), DynamicSolver):
        solver.compile()
    yield Outcome("optimal")


@lru_cache(4)
def _problem(pickled: bytes) -> Problem:
    return pickle.loads(pickled)


@lru_cache(4)
def _solver(pickled: bytes) -> Solver:
    problem = _problem(pickled)
    if problem.case.kind == "static":
        from dcv.optimal.static import StaticSolver  # SciPy is slow to import

        return StaticSolver(problem)
    return DynamicSolver(problem) if problem.case.kind == "dynamic" else RelationSolver(problem)


if __name__ == "__main__":
    main()
