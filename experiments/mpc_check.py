"""Our MPC beside do-mpc's on `cstr`, from the same states. Needs the `benchmark` extra."""

import numpy as np

import dcv
from experiments.benchmark_peers import Row, exact_mpc, judged
from experiments.study import Array, Study

TESTS = 16


def ours(controller: dcv.Controller, starts: Array) -> Row:
    return judged(controller.step, lambda _: controller.reset(), starts)


def main() -> None:
    case = dcv.cases.cstr()
    optima = [solution.best for solution in dcv.solve(case, TESTS) if solution.optima]
    starts, optimal = np.array([o.states[0] for o in optima]), np.mean([o.cost for o in optima])
    theirs = exact_mpc(starts)
    results = {"do-mpc": theirs}
    for controller in (
        dcv.fit(case, "mpc", horizon=case.steps, risk=None, real_time=False),
        dcv.fit(case, "mpc", risk=None, real_time=False),
    ):
        label = f"ours, with a horizon of {controller.record.config['method']['horizon']}"
        results[label] = ours(controller, starts)
    rows = [
        [
            label,
            len(starts),
            f"{100 * (row['cost'].mean() / optimal - 1):.2g}",
            f"{np.abs(row['visited'] - theirs['visited']).max():.2g}",
            f"{1e3 * np.median(row['step']):.2g}",
        ]
        for label, row in results.items()
    ]
    columns = ["MPC", "runs", "% above the optimum", "largest gap to do-mpc's states", "step [ms]"]
    Study("mpc_check").table("table", columns, rows)


if __name__ == "__main__":
    main()
