"""Table 6 of Zhou et al. on dynamic CVs: the time of one control step on Luus's reactor."""

import time

import numpy as np

import dcv
from experiments.study import Study, latencies
from experiments.usage import isolated

STATES = np.random.default_rng(0).uniform(-0.09, 0.09, (2000, 2))


def solve_time(count: int = 256) -> float:
    """Return the mean seconds of a solve on one core, with the search for several optima."""
    case = dcv.cases.luus_cstr(starts=1)
    dcv.solve(case, data={"workers": 1})  # starts the solver process, and compiles
    start = time.perf_counter()
    dcv.solve(case, {"x1": STATES[:count, 0], "x2": STATES[:count, 1]}, data={"workers": 1})
    return (time.perf_counter() - start) / count


def main() -> None:
    case = dcv.cases.luus_cstr()
    rows = [["optimisation, with its search (mean)", 1e3 * isolated(solve_time), 1021.8]]
    planned = dcv.evaluate(dcv.fit(case, "mpc"), case, scenarios=4, trials=0).timing["step_seconds"]
    assert planned
    rows.append(["optimisation, from the last plan (mpc)", 1e3 * planned, "-"])
    for method, published in (("dcv", 45.18), ("explicit", 3.913)):
        seconds = latencies(dcv.fit(case, method).step, STATES)
        rows.append([method, 1e3 * float(np.median(seconds)), published])
    Study("dcv_timing").table("table_6", ["step", "median [ms]", "published mean [ms]"], rows)


if __name__ == "__main__":
    main()
