"""Tables 2 to 5 and Figs. 1 to 3 of Zhou et al.'s paper on batch processes.

Designs see 100 random scenarios, as in the paper. Losses are in 1e-4 mol.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import sqrtm

import dcv
from experiments.batch_comparison import PUBLISHED
from experiments.batch_expansion import expand
from experiments.intervals import estimate
from experiments.study import Array, Study, panels

CASE = dcv.cases.fed_batch()
DESIGN: dcv.options.DataOptions = {"scenarios": 100, "sampling": "random"}
TESTS = 500
UNIT = 1e-4

# The published figures, by method or by structure.
TABLE_3 = {"ldsoc": (62.12, 10.90), "gdsoc": (58.16, 10.24), "gdsoc_shortcut": (54.47, 14.11)}
TABLE_4 = {
    0.05: (99.96, 68.35, 68.42),
    0.1: (101.77, 73.04, 74.26),
    0.2: (108.55, 77.35, 78.21),
    0.4: (135.46, 112.45, 121.25),
}
TABLE_5 = {"spread": (79.45, 78.32, 79.59), "feed_spread": (71.94, 70.82, 71.11)}

Controllers = dict[str, dcv.Controller]


def loss(controller: dcv.Controller, case: dcv.DynamicCase) -> str:
    return estimate(dcv.evaluate(controller, case, scenarios=TESTS).scenarios["loss"] / UNIT)


def loss_tables(study: Study, ours: Controllers) -> None:
    rows: list[list[object]] = []
    for (method, controller), printed in zip(ours.items(), TABLE_4[0.1], strict=True):
        theirs = dcv.fit(CASE, "fixed", H=PUBLISHED[method], data=DESIGN)
        matrices = [", ".join(f"{h / UNIT:.2f}" for h in c.H[0, :4]) for c in (controller, theirs)]
        rows.append([method, loss(controller, CASE), loss(theirs, CASE), printed, *matrices])
    columns = ["Method", "Ours", "Published H", "Paper", "Our H, 1e-4", "Published H, 1e-4"]
    study.table("table_2", columns, rows)

    def cells(controllers: list[dcv.Controller], printed: tuple, **ranges: float) -> list[str]:
        case = dcv.cases.fed_batch(CASE.steps, **ranges)
        return [f"{loss(c, case)} ({p:.1f})" for c, p in zip(controllers, printed, strict=True)]

    rows = [
        [f"±{spread:.0%}", *cells(list(ours.values()), printed, spread=spread)]
        for spread, printed in TABLE_4.items()
    ]
    study.table("table_4", ["Range", *(f"{method} (paper)" for method in ours)], rows)

    shortcuts = [dcv.fit(CASE, "gdsoc_shortcut", structure=s, data=DESIGN) for s in (1, 2, 3)]
    rows = [[f"{key}=0.2", *cells(shortcuts, row, **{key: 0.2})] for key, row in TABLE_5.items()]
    study.table("table_5", ["Test", *(f"Structure {s} (paper)" for s in (1, 2, 3))], rows)


def trajectories(ours: Controllers) -> Figure:
    """Fig. 1: every uncertain value 10 % high, and 10 % low, without noise."""
    nominal: dict[str, Any] = dcv.solve(CASE)[0].scenario
    values = {n: [1.1 * nominal[n], 0.9 * nominal[n]] for n in ("cA", "cB", "V", "k1", "k2")}
    runs = {n: dcv.evaluate(c, CASE, scenarios=values, noise=False).runs for n, c in ours.items()}
    figure, axes = panels(4)
    for i, optimum in enumerate(solution.best for solution in dcv.solve(CASE, values)):
        t, best, feed, cost = optimum.times, optimum.states, *axes[i::2]
        feed.stairs(1e3 * optimum.inputs[:, 0], t, baseline=None, color="black", label="optimum")
        for (name, run), style in zip(runs.items(), ("-", "--", "-"), strict=True):
            assert run
            feed.stairs(1e3 * run.inputs[i, :, 0], t, baseline=None, label=name, ls=style, lw=1.4)
            cost.plot(t, np.diff(run.states[i, :, 3:] - best[:, 3:])[:, 0] / UNIT, style)
        feed.set(title=("+10 %", "-10 %")[i], ylabel="u [ml/min]")
        cost.set(xlabel="time [min]", ylabel="nD - nC over the optimum's [1e-4 mol]")
        cost.yaxis.label.set_fontsize("small")
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def approximation_errors(ours: Controllers) -> dict[str, dict[str, Array]]:
    """Return |approximate - simulated loss| in 100 noisy scenarios, by method and approximation."""
    data, reference = (expand(CASE, dcv.solve(CASE, scenarios)) for scenarios in (100, None))
    changes = (data.scenarios - reference.scenarios) @ reference.sensitivities[0].T
    V = 1e3 * np.linalg.inv(sqrtm(reference.hessians[0]))  # Eq. 42, with u in ml/min

    found = {}
    for method, controller in ours.items():
        constant, block = controller.H[:, :1], controller.H[:, 1:]
        H = np.hstack([np.tile(constant, (CASE.steps, 1)), np.kron(np.eye(CASE.steps), block)])
        evaluation = dcv.evaluate(controller, CASE, scenarios=100)
        runs, simulated = evaluation.runs, evaluation.scenarios["loss"]
        assert runs
        # The noise of these runs. The controller knows the commanded input, not the applied.
        pairs = [runs.measurements - runs.states[:, :-1, :3], runs.inputs - runs.applied]
        errors = np.insert(np.concatenate(pairs, axis=2).reshape(100, -1), 0, 0, axis=1)
        forms = {
            "linearised batch": (reference.terms + changes, reference.curvatures(H)),
            "quadratic (Eq. 14)": (data.terms, data.curvatures(H)),
            "shortcut (Eq. 44)": (data.terms, V @ data.hessians @ V),
            "constant Jcc (Eq. 16)": (data.terms, reference.curvatures(H)),
        }
        found[method] = {
            name: np.abs(_quadratic((terms + errors) @ H.T, Jcc) - simulated) / UNIT
            for name, (terms, Jcc) in forms.items()
        }
    return found


def _quadratic(c: Array, Jcc: Array) -> Array:
    return (c[:, None] @ Jcc @ c[..., None])[:, 0, 0] / 2


def error_results(study: Study, ours: Controllers) -> None:
    errors = approximation_errors(ours)
    figure, (ax,) = panels(1, height=3.4)
    for name, values in errors["gdsoc_shortcut"].items():
        ax.semilogy(values, ".", label=name)
    ax.set(xlabel="scenario", ylabel="approximation error [1e-4 mol]")
    figure.legend(frameon=False, fontsize="small", ncols=2, loc="outside upper center")
    study.figure("figure_2", figure)
    rows: list[list[object]] = [[n, estimate(e)] for n, e in errors["gdsoc_shortcut"].items()]
    study.table("figure_2", ["Approximation", "Mean error"], rows)

    # Each method beside the approximation that it minimises.
    own = {method: list(errors[method].values())[i] for i, method in enumerate(ours)}
    rows = [[m, estimate(e), f"{e.std(ddof=1):.2g}", *TABLE_3[m]] for m, e in own.items()]
    study.table(
        "table_3", ["Method", "Mean error", "Deviation", "Paper", "Paper's deviation"], rows
    )
    figure, (ax,) = panels(1, height=3.4)
    ax.axhline(1, color="black", linewidth=1)
    for method in ("gdsoc", "gdsoc_shortcut"):
        ax.semilogy(own[method] / own["ldsoc"], ".", label=method)
    ax.set(xlabel="scenario", ylabel="approximation error over that of ldsoc")
    figure.legend(frameon=False, ncols=2, loc="outside upper center")
    study.figure("figure_3", figure)


def main() -> None:
    study = Study("batch_paper")
    ours = {method: dcv.fit(CASE, method, data=DESIGN) for method in PUBLISHED}
    loss_tables(study, ours)
    study.figure("figure_1", trajectories(ours))
    error_results(study, ours)


if __name__ == "__main__":
    main()
