"""Beside acados, in processor time on one core: a converged scenario, and a step of MPC in C.

docs/benchmarks.md says how to install acados. Both sides get the same problem.
"""

import argparse
import contextlib
import os
import subprocess
import tempfile
import time
from typing import Any

import casadi as ca
import numpy as np
import psutil

import dcv
from experiments.study import Array, Study

# By case: the scenarios, and acados's steps of Runge-Kutta in a sample and stages in a block.
SIZES = {
    "cstr": (1600, 2, 6),
    "masses": (800, 4, 4),
    "four_tanks": (800, 1, 5),
    "column": (48, 1, 1),
}
STIFF = ("column",)  # acados gets its own implicit steps there, and the cost at the samples alone
TIMER = """#include <stdio.h>
#include <time.h>
#include "mpc.h"
int main(void) {
    static mpc_state state;
    double y[MPC_MEASUREMENTS], u[MPC_INPUTS];
    struct timespec a, b;
    while (fread(y, sizeof y, 1, stdin)) {
        clock_gettime(CLOCK_MONOTONIC, &a);
        mpc_step(&state, y, u);
        clock_gettime(CLOCK_MONOTONIC, &b);
        printf("%g\\n", b.tv_sec - a.tv_sec + 1e-9 * (b.tv_nsec - a.tv_nsec));
    }
}
"""


def batch_of(case: dcv.DynamicCase) -> dcv.DynamicCase:
    """The case with no terminal cost, so that both sides have one problem."""
    point = [[v.name for v in group] for group in (case.states, case.inputs, case.disturbances)]

    def at(function: ca.Function, v: Any) -> ca.SX:
        x, u, d = (ca.vertcat(*(v[name] for name in group)) for group in point)
        return function(x, [], u, d, 0)

    return dcv.DynamicCase(
        case.name,
        states=case.states,
        inputs=case.inputs,
        disturbances=case.disturbances,
        dynamics=lambda v: dict(zip(point[0], ca.vertsplit(at(case.rates, v)), strict=True)),
        stage_cost=lambda v: at(case.stage_cost, v),
        sample_time=case.sample_time,
        steps=case.steps,
    )


def acados(case: dcv.DynamicCase, horizon: int, kind: str) -> Any:
    """Gauss-Newton with partial condensing. The costs are quadratic, so they have residuals."""
    from acados_template import AcadosOcp, AcadosOcpSolver

    (x, _, u, d, _), (_, parts, block) = case.rates.sx_in(), SIZES[case.name]
    v, h = ca.vertcat(x, u), case.sample_time / parts
    H, slope = (
        ca.evalf(ca.substitute(a, v, 0)).full()
        for a in ca.hessian(case.stage_cost(x, [], u, d, 0), v)
    )
    used = np.flatnonzero(H.diagonal())
    root, target = np.sqrt(H.diagonal()[used]), -slope[used, 0] / H.diagonal()[used]
    state, residuals = x, []
    for _ in range(parts):
        point, change = state, 0
        for weight, reach in ((1, 0.5), (2, 0.5), (2, 1), (1, 0)):
            rates = case.rates(point, [], u, d, 0)
            residuals.append(np.sqrt(h * weight / 6) * root * (ca.vertcat(point, u)[used] - target))
            point, change = state + reach * h * rates, change + h * weight / 6 * rates
        state += change
    if ca.is_linear(state, v):  # then the steps come to one product
        state = ca.evalf(ca.jacobian(state, v)) @ v + ca.substitute(state, v, 0)

    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.p, model.disc_dyn_expr = (
        f"{case.name}_{kind}",
        x,
        u,
        d,
        state,
    )
    rows = ca.vertcat(*residuals)
    if case.name in STIFF:
        model.xdot, rows = ca.SX.sym("xdot", x.numel()), np.sqrt(h) * root * (v[used] - target)
        model.f_impl_expr = model.xdot - h * case.rates(x, [], u, d, 0)
        options.sim_method_num_stages, options.collocation_type = 2, "GAUSS_RADAU_IIA"
        options.sim_method_jac_reuse = True
    if ca.is_linear(rows, v):  # then a square root of the Hessian is the same cost, in fewer rows
        J, offset = (
            ca.evalf(ca.jacobian(rows, v)).full(),
            ca.evalf(ca.substitute(rows, v, 0)).full(),
        )
        Q, R = np.linalg.qr(J)
        cost.cost_type, cost.Vx, cost.Vu = "LINEAR_LS", *np.hsplit(R, [x.numel()])
        cost.W, cost.yref = np.eye(len(R)), -(Q.T @ offset)[:, 0]
    else:
        cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", rows
        cost.W, cost.yref = np.eye(rows.numel()), np.zeros(rows.numel())
    ocp.dims.N, ocp.parameter_values, limits.x0 = horizon, np.zeros(d.numel()), np.zeros(x.numel())
    limits.lbu, limits.ubu = np.transpose([(i.lower, i.upper) for i in case.inputs])
    limits.idxbu = np.arange(u.numel())
    if case.constraints:
        limits.lbx, limits.ubx = np.transpose([(s.lower, s.upper) for s in case.states])
        limits.idxbx = np.arange(x.numel())
    options.tf, options.nlp_solver_type = horizon, kind
    options.integrator_type = "IRK" if case.name in STIFF else "DISCRETE"
    options.qp_solver, options.hessian_approx = "PARTIAL_CONDENSING_HPIPM", "GAUSS_NEWTON"
    options.qp_solver_cond_N, options.nlp_solver_max_iter, options.tol = (
        -(-horizon // block),
        30,
        1e-5,
    )
    ocp.code_export_directory = model.name
    return AcadosOcpSolver(ocp, json_file=f"{model.name}.json", verbose=False)


def start(
    solver: Any, x: Array, d: Array, states: Array | None = None, inputs: Array | None = None
) -> None:
    solver.set(0, "lbx", x)
    solver.set(0, "ubx", x)
    for k in range(solver.N + 1):
        if d.size:
            solver.set(k, "p", d)
        if states is not None and inputs is not None:
            solver.set(k, "x", states[k] + (x - states[0]) * 0.85**k)
            if k < solver.N:
                solver.set(k, "u", inputs[k])


def true_cost(case: dcv.DynamicCase, solver: Any, scenario: Array) -> float:
    """Return the integral of the cost under acados's inputs, on a plant that is stable."""
    x, _, u, d, _ = case.rates.sx_in()
    point, (state, disturbances) = (x, ca.SX(0, 1), u, d, 0), np.split(scenario, [x.numel()])
    plant = {"x": x, "p": ca.vertcat(u, d), "ode": case.rates(*point)}
    plant["quad"], exact = case.stage_cost(*point), {"abstol": 1e-11, "reltol": 1e-10}
    sample, cost = ca.integrator("sample", "cvodes", plant, 0, case.sample_time, exact), 0.0
    for k in range(solver.N):
        end = sample(x0=state, p=np.append(solver.get(k, "u"), disturbances))
        state, cost = end["xf"], cost + float(end["qf"])
    return cost


def busy() -> float:
    """Return the processor time of this process and of the solver's."""
    own = psutil.Process()
    return sum(sum(one.cpu_times()[:2]) for one in (own, *own.children()))


def data(name: str) -> list[Any]:
    """acados starts from the optimum of the nearest earlier scenario. Only its successes count."""
    case, count, seconds = batch_of(getattr(dcv.cases, name)()), SIZES[name][0], []
    for seed in range(3):  # the first ones survey and compile, which is the set-up
        before = busy()
        found = dcv.solve(case, count, seed=seed, data={"workers": 1})
        seconds.append(busy() - before)
    solver, spent, gaps = acados(case, case.steps, "SQP"), 0.0, []
    points = np.array(
        [[s.scenario.get(v.name, 0.0) for v in (*case.states, *case.disturbances)] for s in found]
    )
    solved = [i for i, solution in enumerate(found) if solution.status == "optimal"]
    scales = np.where(points.std(axis=0) > 0, points.std(axis=0), 1)
    for place, i in enumerate(solved[1:], 1):
        gap = np.linalg.norm((points[solved[:place]] - points[i]) / scales, axis=1)
        near = found[solved[gap.argmin()]].best
        solver.reset()
        start(
            solver, found[i].best.states[0], points[i, len(case.states) :], near.states, near.inputs
        )
        before, failed = time.process_time(), solver.solve()
        spent += (time.process_time() - before) * (not failed)
        cost = true_cost(case, solver, points[i]) if name in STIFF else solver.get_cost()
        gaps.append(np.nan if failed else abs(cost / found[i].best.cost - 1))
    own = 1e3 * seconds[-1] / count
    return [
        name,
        own,
        1e3 * spent / np.isfinite(gaps).sum(),
        int(np.isnan(gaps).sum()),
        float(np.nanmedian(gaps)),
    ]


def step(name: str) -> list[Any]:
    """Ours has its checks, filter and guard. acados is given our filter's estimates."""
    case = getattr(dcv.cases, name)()
    controller = dcv.fit(case, "mpc", real_time=True, data={"workers": 1})
    runs = dcv.evaluate(
        controller, case, scenarios=4, trials=0, faults=False, robustness=False, duration=1
    ).runs
    assert runs
    run = int(np.isfinite(runs.cost).argmax())
    controller.export("mpc.c")
    subprocess.run(["cc", "-O2", "-x", "c", "-", "mpc.c", "-lm"], input=TIMER.encode(), check=True)
    own = subprocess.check_output("./a.out", input=runs.measurements[run].tobytes()).split()
    horizon, theirs = controller.record.config["method"]["horizon"], list[float]()
    solver = acados(batch_of(case), horizon, "SQP_RTI")
    for y in runs.measurements[run]:
        controller.step(y)
        x, d = np.split(np.array([*controller.estimate.values()]), [len(case.states)])
        start(solver, x, d, *[runs.states[run], runs.inputs[run]] * (not theirs))
        solver.solve()
        theirs.append(float(np.ravel(solver.get_stats("time_tot"))[0]))
    return [name, horizon, 1e6 * np.median(np.array(own, float)), 1e6 * np.median(theirs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=SIZES, default=list(SIZES))
    names, study = parser.parse_args().cases, Study("benchmark_acados")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["DCV_CACHE_DIR"] = folder
        steps = [step(name) for name in names if name in ("cstr", "four_tanks")]
        study.table("step", ["case", "horizon", "mpc, µs", "acados, µs"], steps)
        columns = ["case", "dcv, ms", "acados, ms", "acados's failures", "median gap of the costs"]
        study.table("data", columns, list(map(data, names)))
