"""Time and peak memory of the batch designs, at 20 and 200 steps with 100 scenarios.

Each design runs in a fresh process on one thread. The first also solves for the optima; the rest
find them in the cache, so their time is that of the derivatives, the design and the controller.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from typing import Any

import dcv
from dcv.errors import ConfigError
from experiments.study import Study

DATA: dcv.options.DataOptions = {"scenarios": 100, "workers": 1}


def measured(steps: int, method: str, structure: Any) -> list[str]:
    dcv.fit(dcv.cases.toy_quadratic(), "nullspace", data=DATA)  # imports are no part of a design
    case = dcv.cases.fed_batch(steps)
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        controller = dcv.fit(case, method, structure=structure, data=DATA)
        outcome = f"{controller.record.metrics['parameters']} parameters"
    except ConfigError as refusal:
        outcome = f"refused: {str(refusal).partition(';')[0]}"
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1e-9 if sys.platform == "darwin" else 1024e-9)
    return [f"{wall:.1f}", f"{cpu:.1f}", f"{gigabytes:.2f}", outcome]


def main() -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    designs = [("gdsoc_shortcut", 3), ("gdsoc_shortcut", 2), ("gdsoc_shortcut", 1)]
    designs += [("gdsoc", 3), ("gdsoc", 2), ("ldsoc", 2)]
    rows = []
    with (
        tempfile.TemporaryDirectory() as os.environ["DCV_CACHE_DIR"],
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        for steps in (20, 200):
            wall, _, peak, _ = pool.apply(measured, (steps, *designs[0]))
            rows.append(
                [steps, *designs[0], wall, "-", peak, "from an empty cache, with the solves"]
            )
            rows += [
                [steps, *design, *pool.apply(measured, (steps, *design))] for design in designs
            ]
    columns = ["Steps", "Method", "Structure", "Wall, s", "CPU, s", "Peak, GB", ""]
    Study("benchmark_batch").table("designs", columns, rows)


if __name__ == "__main__":
    main()
