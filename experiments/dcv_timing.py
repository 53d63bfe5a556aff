"""Table 6 of Zhou et al. on dynamic CVs: the time of one control step on Luus's reactor."""

import time

import numpy as np

import dcv
from dcv.data.scenarios import draw, stream
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem
from experiments.study import Study, latencies


def main() -> None:
    case = dcv.cases.luus_cstr()
    scenarios = draw(case, 2000, "random", stream("test", 0))
    solver, solves = DynamicSolver(Problem(dcv.cases.luus_cstr(starts=1))), []
    for scenario in scenarios[:60]:
        start = time.perf_counter()
        solver.solve(scenario, None)
        solves.append(time.perf_counter() - start)
    rows = [["optimisation, from one start", 1e3 * float(np.median(solves)), 1021.8]]
    for method, published in (("dcv", 45.18), ("explicit", 3.913)):
        seconds = latencies(dcv.fit(case, method).step, case.unpack(scenarios)[0])
        rows.append([method, 1e3 * float(np.median(seconds)), published])
    Study("dcv_timing").table("table_6", ["step", "median [ms]", "published mean [ms]"], rows)


if __name__ == "__main__":
    main()
