"""Our processor time for a verified scenario, beside a cold solve by plain collocation and IPOPT.

Each case starts from an empty cache, on one worker. What a case costs once (starting the worker,
compiling, and the survey for several optima) is shown apart, as building IPOPT's program is left
out of its time.
"""

import argparse
import resource
import time

import numpy as np

import dcv
from experiments.collocation import Collocation
from experiments.study import Study
from experiments.usage import isolated

PLAIN = {"column": (3, 60), "polymer": (2, 100)}  # the degree, and the number of intervals
COLD_SOLVES = 4


def spent(case: dcv.DynamicCase, count: int, seed: int) -> tuple[float, list[dcv.Solution]]:
    """Return the processor time of solving in a new worker, and the feasible solutions."""

    def so_far() -> float:
        dcv.stop_solvers()  # a child's usage is known once it has ended
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    before = so_far()
    solutions = dcv.solve(case, count, seed=seed, data={"workers": 1})
    assert all(solution.status in ("optimal", "infeasible") for solution in solutions)
    return so_far() - before, [solution for solution in solutions if solution.optima]


def ours(name: str, options: dict[str, int], count: int) -> tuple[float, float, list[dcv.Solution]]:
    """Return the time that a case costs once, that of each scenario, and the solutions."""
    case = getattr(dcv.cases, name)(**options)
    first, _ = spent(case, 2, seed=1)
    short, few = spent(case, 2, seed=2)  # with the survey in the cache, this is mostly start-up
    long, solutions = spent(case, count + 2, seed=0)
    return first, (long - short) / (len(solutions) - len(few)), solutions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=126)
    parser.add_argument("--cases", nargs="*", choices=list(PLAIN), default=list(PLAIN))
    parser.add_argument("--large", type=int, default=14, help="scenarios with 320 trays, or 0")
    arguments, study = parser.parse_args(), Study("benchmark_solver")
    rows, each = [], {}
    for name in arguments.cases:
        once, each[name], solutions = isolated(ours, name, {}, arguments.scenarios)
        plain, sample = (
            Collocation(getattr(dcv.cases, name)(), *PLAIN[name]),
            solutions[:COLD_SOLVES],
        )
        start = time.process_time()
        costs = np.array([plain.cost(solution.scenario) for solution in sample])
        cold = (time.process_time() - start) / len(sample)
        gap = 100 * np.abs(np.array([solution.best.cost for solution in sample]) / costs - 1).max()
        rows.append([name, once, each[name], cold, each[name] / cold, gap])
    columns = ["case", "once [s]", "a scenario [s]", "plain, cold [s]", "ratio", "costs differ [%]"]
    study.table("beside_plain_collocation", columns, rows)
    if arguments.large and "column" in each:
        once, large, _ = isolated(ours, "column", {"trays": 320}, arguments.large)
        columns = ["trays", "once [s]", "a scenario [s]", "over 32 trays"]
        study.table("growth", columns, [[320, once, large, large / each["column"]]])


if __name__ == "__main__":
    main()
