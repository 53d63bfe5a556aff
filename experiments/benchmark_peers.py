"""dcv beside do-mpc on `cstr`. Needs the `benchmark` extra and a C compiler.

Every row is made in a new process, from an empty cache. The first table times the optimisation of
the same number of scenarios. The second judges each controller by the same SciPy simulation, on
the same test states and on the cost that all of them optimise.
"""

import argparse
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import dcv
from experiments import do_mpc_peer as peer
from experiments.intervals import estimate
from experiments.study import Array, Study
from experiments.usage import isolated, measured

TIMER = """
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "controller.h"
int main(void) {
    double y[2], u;
    struct timespec a, b;
    controller_state state;
    controller_reset(&state);
    while (fread(y, sizeof y, 1, stdin) == 1) {
        clock_gettime(CLOCK_MONOTONIC, &a);
        controller_step(&state, y, &u);
        clock_gettime(CLOCK_MONOTONIC, &b);
        printf("%g\\n", (b.tv_sec - a.tv_sec) + 1e-9 * (b.tv_nsec - a.tv_nsec));
    }
}
"""
Row = dict[str, Any]


def judged(step: Callable[[Array], Array], reset: Callable[[Array], object], starts: Array) -> Row:
    """Close the loop from each start, timing every `step` on the way."""
    case, costs, visited, seconds = dcv.cases.cstr(), [], [], []
    y, u = ca.SX.sym("y", 3), ca.SX.sym("u")
    flow = ca.Function("flow", [y, u], [peer.flow(case, y[:2], u)])

    def rates(_: float, y: Array, u: float) -> Array:
        return flow(y, u).full().ravel()

    for start in starts:
        reset(start)
        state = np.append(start, 0)
        for _ in range(case.steps):
            visited.append(state[:2])
            began = time.perf_counter()
            move = step(visited[-1])
            seconds.append(time.perf_counter() - began)
            interval = (0, case.sample_time)
            path = solve_ivp(rates, interval, state, args=(move.item(),), rtol=1e-10, atol=1e-12)
            state = path.y[:, -1]
        costs.append(state[2])
    x, (low, high) = np.array(visited), np.transpose([state.bounds for state in case.states])
    violation = float(np.maximum(low - x, x - high).max(initial=0))
    return {"cost": np.array(costs), "violation": violation, "visited": x, "step": seconds}


def our_sampling(samples: int) -> dict[str, float]:
    case = dcv.cases.cstr()
    with measured() as usage:
        dcv.dataset(case, scenarios=samples, sampling="random")
    return usage


def their_sampling(samples: int) -> dict[str, float]:
    """One solve for each state, with the sum of the stage costs, which is its quicker problem."""
    case = dcv.cases.cstr()
    with peer.quietly(), measured() as usage:
        peer.sample(peer.mpc(case, integral=False), samples, length=1)
    return usage


def ours(method: str, trajectories: int, starts: Array) -> Row:
    with measured() as usage:
        data: dcv.options.DataOptions = {"scenarios": trajectories, "sampling": "random"}
        controller = dcv.fit(dcv.cases.cstr(), method, data=data)
        controller.roots(starts[0])  # compiles it
    result = judged(controller.step, lambda _: controller.reset(), starts)
    controller.export("controller.c")
    Path("timer.c").write_text(TIMER)
    subprocess.run(["cc", "-O2", "timer.c", "controller.c", "-lm", "-o", "timer"], check=True)
    timed = subprocess.run(
        ["./timer"], input=result["visited"].tobytes(), capture_output=True, check=True
    )
    return result | usage | {"c": np.array(timed.stdout.split(), dtype=float)}


def approximate_mpc(samples: int, length: int, epochs: int, starts: Array) -> Row:
    with peer.quietly(), measured() as usage:
        mpc = peer.mpc(dcv.cases.cstr(), integral=True)
        peer.sample(mpc, samples, length)
        network = peer.trained(mpc, epochs)
    return judged(network.make_step, lambda _: None, starts) | usage


def exact_mpc(starts: Array) -> Row:
    with peer.quietly(), measured() as usage:
        mpc = peer.mpc(dcv.cases.cstr(), integral=True)
    solved = []

    def reset(start: Array) -> None:
        mpc.reset_history()
        mpc.x0 = start
        mpc.set_initial_guess()

    def step(y: Array) -> Array:
        u = mpc.make_step(y)
        solved.append(mpc.solver_stats["success"])
        return u

    return judged(step, reset, starts) | usage | {"failed": solved.count(False)}


def sampling(study: Study, samples: int) -> None:
    our, their = (isolated(side, samples) for side in (our_sampling, their_sampling))
    seconds = our["seconds"], their["seconds"]
    busy = our["seconds"] * our["cores"], their["seconds"] * their["cores"]
    rows = [
        [f"{samples} scenarios, {label} [s]", *(f"{x:.3g}" for x in (a, b, b / a))]
        for label, (a, b) in (("wall time", seconds), ("processor time", busy))
    ]
    study.table("sampling", ["", "dcv", "do-mpc", "ratio"], rows)


def controllers(study: Study, samples: int, trajectories: int, epochs: int, tests: int) -> None:
    case = dcv.cases.cstr()
    solutions = dcv.solve(case, tests)
    optima = [solution.best for solution in solutions if solution.optima]
    print(f"{len(optima)} of {tests} test states have an optimum.", flush=True)
    starts, optimal = np.array([o.states[0] for o in optima]), np.array([o.cost for o in optima])
    length = case.steps // 2  # the samples of each optimum that we learn from
    runs = f"{trajectories} runs of {length} samples"
    results = {
        f"dcv, {runs}": isolated(ours, "dcv", trajectories, starts),
        f"our explicit policy, {runs}": isolated(ours, "explicit", trajectories, starts),
        f"do-mpc approximate, {runs}": isolated(
            approximate_mpc, trajectories, length, epochs, starts
        ),
        f"do-mpc approximate, {samples} states": isolated(
            approximate_mpc, samples, 1, epochs, starts
        ),
        "do-mpc exact": isolated(exact_mpc, starts),
    }

    def microseconds(seconds: Array) -> str:
        return " / ".join(f"{1e6 * t:.3g}" for t in np.quantile(seconds, [0.5, 0.999]))

    rows = [
        [
            name,
            # Without the sign, so that errors of the optima themselves count against a controller.
            estimate(100 * np.abs(row["cost"] - optimal) / optimal.mean()),
            f"{row['violation']:.2g}",
            row.get("failed", "-"),
            f"{row['seconds']:.3g} on {row['cores']:.1f} cores",
            round(row["megabytes"]),
            microseconds(row["step"]),
        ]
        for name, row in results.items()
    ]
    columns = ["Controller", "Excess cost, %", "Largest violation", "Failed solves", "Offline, s"]
    columns += ["Largest process, MB", "Step from Python, us (median / 99.9 %)"]
    study.table("controllers", columns, rows)
    rows = [[name, microseconds(row["c"])] for name, row in results.items() if "c" in row]
    study.table("exported", ["Controller", "Step in exported C, us (median / 99.9 %)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sampling-only", action="store_true", help="make the first table alone")
    parser.add_argument("--samples", type=int, default=1600, help="scenarios in the first table")
    parser.add_argument("--trajectories", type=int, default=200, help="runs to learn from")
    parser.add_argument("--epochs", type=int, default=3000, help="the most that do-mpc trains for")
    parser.add_argument("--tests", type=int, default=60, help="test states")
    args, study = parser.parse_args(), Study("benchmark_peers")
    sampling(study, args.samples)
    if not args.sampling_only:
        controllers(study, args.samples, args.trajectories, args.epochs, args.tests)


if __name__ == "__main__":
    main()
