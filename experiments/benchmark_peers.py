"""dcv beside do-mpc's approximateMPC on `cstr`. Needs the `benchmark` extra and a C compiler.

Each side runs in a new process, from an empty cache, and is then judged by the same SciPy
simulation on the same test states. Importing the libraries counts toward the whole pipeline.
"""

import argparse
import contextlib
import io
import subprocess
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import dcv
from dcv.arrays import Array
from dcv.cases.cstr import ALPHA, BETA, TAU, U_SET, X1_SET, X2_SET, X_C, X_F, K
from dcv.data.scenarios import draw, stream
from dcv.data.solving import DataSettings, solve_all
from dcv.process.variables import limits
from experiments.study import Study, latencies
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


def flow(x1: Any, x2: Any, u: Any, exp: Callable[[Any], Any] = np.exp) -> list[Any]:
    """Return the two rates and the stage cost."""
    reaction = K * x1 * exp(-BETA / x2)
    cost = (x1 - X1_SET) ** 2 + (x2 - X2_SET) ** 2 + 1e-4 * (u - U_SET) ** 2
    return [(1 - x1) / TAU - reaction, (X_F - x2) / TAU + reaction - ALPHA * u * (x2 - X_C), cost]


def judged(step: Callable[[Array], Array], starts: Array) -> dict[str, Any]:
    """Close the loop from each start, and time `step` on the measurements that it met."""
    case, n = dcv.cases.cstr(), len(starts)
    state, seen = np.vstack([starts.T, np.zeros(n)]), []

    def rates(_: float, y: Array, u: Array) -> Array:
        return np.concatenate(flow(y[:n], y[n : 2 * n], u))

    for _ in range(case.steps):
        seen.append(state[:2].T.copy())
        u = np.array([step(y).item() for y in seen[-1]])
        end = solve_ivp(
            rates, (0, case.sample_time), state.ravel(), args=(u,), rtol=1e-10, atol=1e-12
        )
        state = end.y[:, -1].reshape(3, n)
    visited, (low, high) = np.concatenate(seen), limits(case.states)
    violation = float(np.maximum(low - visited, visited - high).max(initial=0))
    return {
        "cost": state[2],
        "violation": violation,
        "visited": visited,
        "step": latencies(step, visited),
    }


def ours(samples: int, starts: Array) -> dict[str, Any]:
    case, data = dcv.cases.cstr(), {"scenarios": samples, "sampling": "random"}
    with measured() as whole:
        with measured() as sampling:
            dcv.dataset(case, **data)  # type: ignore[arg-type]
        controller = dcv.fit(case, data=data)
        controller.roots(starts[0])  # compiles it
    result = judged(controller.step, starts)
    controller.export("controller.c")
    Path("timer.c").write_text(TIMER)
    subprocess.run(["cc", "-O2", "timer.c", "controller.c", "-lm", "-o", "timer"], check=True)
    timed = subprocess.run(
        ["./timer"], input=result["visited"].tobytes(), capture_output=True, check=True
    )
    seconds = np.array(timed.stdout.split(), dtype=float)
    return result | {"sampling": sampling, "whole": whole, "c": seconds}


def theirs(samples: int, starts: Array) -> dict[str, Any]:
    """do-mpc's default collocation, sampler and network, trained for 3000 epochs."""
    case = dcv.cases.cstr()
    quiet = contextlib.redirect_stdout(io.StringIO())
    with measured() as whole, quiet, warnings.catch_warnings(action="ignore"):
        import casadi
        import do_mpc
        import torch

        np.random.seed(0)
        torch.manual_seed(0)
        with measured() as sampling:
            model = do_mpc.model.Model("continuous")
            x1, x2 = (model.set_variable("_x", name) for name in ("x1", "x2"))
            *rates, _ = flow(x1, x2, model.set_variable("_u", "u"), casadi.exp)
            for name, rate in zip(("x1", "x2"), rates, strict=True):
                model.set_rhs(name, rate)
            model.setup()
            mpc = do_mpc.controller.MPC(model)
            mpc.settings.n_horizon, mpc.settings.t_step = case.steps, case.sample_time
            mpc.settings.supress_ipopt_output()
            cost = flow(model.x["x1"], model.x["x2"], model.u["u"], casadi.exp)[-1]
            mpc.set_objective(lterm=cost, mterm=casadi.SX(0))
            for kind, variable in (*(("_x", s) for s in case.states), ("_u", case.inputs[0])):
                mpc.bounds["lower", kind, variable.name] = variable.lower
                mpc.bounds["upper", kind, variable.name] = variable.upper
            mpc.setup()
            sampler = do_mpc.approximateMPC.AMPCSampler(mpc)
            sampler.settings.n_samples, sampler.settings.dataset_name = samples, "cstr"
            sampler.setup()
            sampler.default_sampling()
        network = do_mpc.approximateMPC.ApproxMPC(mpc)
        network.setup()
        trainer = do_mpc.approximateMPC.Trainer(network)
        trainer.settings.dataset_name, trainer.settings.n_epochs = "cstr", 3000
        trainer.setup()
        trainer.default_training()
    return judged(network.make_step, starts) | {"sampling": sampling, "whole": whole}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1600)
    samples, case, settings = parser.parse_args().samples, dcv.cases.cstr(), DataSettings()
    scenarios = draw(case, 200, "random", stream("test", 0))
    test = solve_all(settings.problem(case), scenarios, settings, "test scenarios")
    starts, optimal = case.unpack(scenarios[test.usable])[0], np.array([o.cost for o in test.best])
    sides = [isolated(side, samples, starts) for side in (ours, theirs)]

    rows = []

    def add(label: str, values: list[Any], ratio: bool = True) -> None:
        rows.append([label, *map(float, values), float(values[1] / values[0]) if ratio else ""])

    for part, label in (("sampling", f"{samples} scenarios"), ("whole", "whole pipeline")):
        add(f"{label} [s]", [side[part]["seconds"] for side in sides])
        add(f"{label}, mean cores", [side[part]["cores"] for side in sides], ratio=False)
    add("largest process [MB]", [side["whole"]["megabytes"] for side in sides])
    # Without the sign, so that errors of the optima themselves count against a controller.
    excess = [100 * np.abs(side["cost"] - optimal).mean() / optimal.mean() for side in sides]
    add(f"excess cost on {len(starts)} states [%]", excess)
    add("largest violation at a sample", [side["violation"] for side in sides], ratio=False)
    for key, label in (("step", "step from Python"), ("c", "step in exported C")):
        for share, name in ((0.5, "median"), (0.999, "99.9th percentile")):
            times = sides[0][key], sides[1]["step"]
            add(f"{label}, {name} [us]", [1e6 * np.quantile(t, share) for t in times])
    Study("benchmark_peers").table("peers", ["", "dcv", "do-mpc", "ratio"], rows)


if __name__ == "__main__":
    main()
