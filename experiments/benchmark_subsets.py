"""Time the subset search beside pySOC's `pb3wc`, on random problems with the worst-case loss.

Run `OMP_NUM_THREADS=1 python -m experiments.benchmark_subsets`, on Linux or macOS, with the
`benchmark` extra installed.
"""

import argparse
import logging
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import NoReturn, Self

import numpy as np
from rich.console import Console
from rich.table import Table

from dcv.design import best_subsets
from experiments.study import Array

SIZES = ((10, 30), (15, 40), (12, 50))


@dataclass(frozen=True)
class Problem:
    """A linear process with a quadratic cost, in the symbols of the exact local method."""

    gy: Array
    gyd: Array
    wd: Array
    wn: Array
    juu: Array
    jud: Array

    @classmethod
    def random(cls, n_y: int, n_u: int, n_d: int, seed: int) -> Self:
        rng = np.random.default_rng(seed)
        root = rng.normal(size=(n_u, n_u))
        return cls(
            gy=rng.normal(size=(n_y, n_u)),
            gyd=rng.normal(size=(n_y, n_d)),
            wd=rng.uniform(0.5, 1.5, n_d),
            wn=rng.uniform(0.05, 0.5, n_y),
            juu=root @ root.T + np.eye(n_u),
            jud=rng.normal(size=(n_u, n_d)),
        )


Solver = Callable[[Problem, int], tuple[int, ...]]


def solve_with_dcv(p: Problem, size: int) -> tuple[int, ...]:
    sensitivity = (p.gyd - p.gy @ np.linalg.solve(p.juu, p.jud)) * p.wd
    moment = sensitivity @ sensitivity.T + np.diag(p.wn**2)
    return best_subsets(moment, p.gy, p.juu, size, criterion="worst")[0].indices


def load_pysoc() -> Solver:
    """Import pySOC, which needs three names that NumPy 2 dropped."""
    vars(np).update(Inf=np.inf, NaN=np.nan, int=int)
    logging.getLogger().addHandler(logging.NullHandler())  # Or it opens a log file where we stand.
    from pysoc.bnb import pb3wc

    def solve(p: Problem, size: int) -> tuple[int, ...]:
        counted_from_one = pb3wc(p.gy, p.gyd, p.wd, p.wn, p.juu, p.jud, size)[1][0]
        return tuple((counted_from_one - 1).tolist())

    return solve


def timed(
    solve: Solver, problem: Problem, size: int, limit: float
) -> tuple[tuple[int, ...] | None, float]:
    """Return the subset, or None if `limit` ran out, and the CPU seconds spent.

    The limit is a signal because pySOC's own `tlimit` raises a TypeError when it is reached.
    """

    def give_up(*_: object) -> NoReturn:
        raise TimeoutError

    signal.signal(signal.SIGPROF, give_up)
    start = time.thread_time()
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        subset = solve(problem, size)
    except TimeoutError:
        subset = None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return subset, time.thread_time() - start


def speed_up(ratio: float, we_finished: bool, they_finished: bool) -> str:
    """Format a ratio of times, which is only a bound when one side was stopped."""
    if not (we_finished or they_finished):
        return "-"
    return f"{'' if they_finished else '> '}{'' if we_finished else '< '}{ratio:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, default=3, help="n_u")
    parser.add_argument("--disturbances", type=int, default=5, help="n_d")
    parser.add_argument("--seeds", type=int, default=5, help="problems of each size")
    parser.add_argument("--limit", type=float, default=10.0, help="CPU seconds for one search")
    args = parser.parse_args()
    solve_with_pysoc = load_pysoc()

    table = Table(
        title=f"Least worst-case loss, n_u = {args.inputs}, n_d = {args.disturbances}",
        caption=f"CPU time; > marks a search stopped after {args.limit:g} s",
    )
    for heading in ("Subset", "Seed", "dcv (s)", "pySOC (s)", "Speed-up", "Same subset"):
        table.add_column(heading, justify="right")
    for size, n_y in SIZES:
        ratios, finished = [], []
        for seed in range(args.seeds):
            problem = Problem.random(n_y, args.inputs, args.disturbances, seed)
            ours, our_time = timed(solve_with_dcv, problem, size, args.limit)
            theirs, their_time = timed(solve_with_pysoc, problem, size, args.limit)
            ratios.append(their_time / our_time)
            finished.append((ours is not None, theirs is not None))
            table.add_row(
                f"{size} of {n_y}",
                str(seed),
                f"{'' if ours else '> '}{our_time:.3f}",
                f"{'' if theirs else '> '}{their_time:.3f}",
                speed_up(ratios[-1], *finished[-1]),
                ("yes" if ours == theirs else "NO") if ours and theirs else "-",
            )
        typical = speed_up(median(ratios), *np.all(finished, axis=0))
        table.add_row("", "median", "", "", typical, style="bold", end_section=True)
    Console().print(table)


if __name__ == "__main__":
    main()
