"""Fig. 5 of Zhou et al. on dynamic CVs: a DCV and an explicit policy on two relations."""

import numpy as np
from matplotlib.figure import Figure

import dcv
from dcv.arrays import Array
from dcv.data.examples import Examples
from dcv.evaluation.figures import COLOURS, panels
from dcv.evaluation.relation import draw_roots
from experiments.study import SEEDS, Study


def branches(name: str, x: Array) -> Array:
    """Return the true branches (n, branches), from the formulas and not from the case."""
    if name == "hyperbola":
        return np.sqrt(x**2 - 1)[:, None] * np.array([-1, 1])
    return (3 * x + 10 * np.sign(x))[:, None]


def beside(controller: dcv.Controller, policy: dcv.Controller, x: Array, truth: Array) -> Figure:
    figure, (left, right) = panels(2, height=3.2)
    xs, ys = np.repeat(x, truth.shape[1])[:, None], truth.reshape(-1, 1)
    draw_roots(left, controller, Examples(xs, ys, 0 * xs, np.arange(len(xs))))
    left.set_title("DCV: c = 0 on the black line")
    dense = np.linspace(-10, 10, 2001)
    right.plot(xs, ys, "x", color=COLOURS[2], markersize=5, label="relation")
    right.plot(dense, [policy.step([value]) for value in dense], ".", markersize=2, label="policy")
    right.set(title="Explicit policy", xlabel="x", ylabel="y")
    right.legend(loc="upper center", fontsize="small")
    return figure


def main() -> None:
    study, rows = Study("dcv_relations"), []
    for case, nearest in ((dcv.cases.hyperbola(), 1.2), (dcv.cases.jump(), 0.2)):
        side = np.linspace(nearest, 9.8, 500)
        x = np.concatenate([-side[::-1], side])
        truth = branches(case.name, x)
        for seed in SEEDS:
            pair = [dcv.fit(case, method, seed=seed) for method in ("dcv", "explicit")]
            roots = [pair[0].roots([value])[:, 0] for value in x]
            errors = [abs(r - t) for r, t in zip(roots, truth, strict=True) if len(r) == len(t)]
            answers = [np.array([controller.step([value]) for value in x]) for controller in pair]
            worst = [float(np.abs(answer - truth).min(axis=1).max()) for answer in answers]
            typical = float(np.quantile(errors, 0.95))
            rows.append([case.name, seed, len(errors) / len(x), typical, *worst])
            if seed == SEEDS[0]:
                study.figure(
                    f"figure_5_{case.name}", beside(pair[0], pair[1], x[::16], truth[::16])
                )
    columns = ["case", "seed", "share with exactly the true roots", "95 % of root errors under"]
    study.table("errors", [*columns, "largest error of step", "the same, explicit"], rows)


if __name__ == "__main__":
    main()
