"""Table 6 of Zhou et al. on dynamic CVs: the time of one control step on Luus's reactor."""

import time

import numpy as np

import dcv
from experiments.study import Study, latencies
from experiments.usage import isolated

STATES = np.random.default_rng(0).uniform(-0.09, 0.09, (2000, 2))


def solve_times() -> list[float]:
    """Optimise one state at a time, so that none starts from another's optimum."""
    case, seconds = dcv.cases.luus_cstr(starts=1), []
    for x1, x2 in STATES[:60]:
        start = time.perf_counter()
        dcv.solve(case, {"x1": [x1], "x2": [x2]}, data={"workers": 1})
        seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    case, solves = dcv.cases.luus_cstr(), isolated(solve_times)
    rows = [["optimisation, from one start", 1e3 * float(np.median(solves)), 1021.8]]
    for method, published in (("dcv", 45.18), ("explicit", 3.913)):
        seconds = latencies(dcv.fit(case, method).step, STATES)
        rows.append([method, 1e3 * float(np.median(seconds)), published])
    Study("dcv_timing").table("table_6", ["step", "median [ms]", "published mean [ms]"], rows)


if __name__ == "__main__":
    main()
