"""Fig. 5 of Zhou et al. on dynamic CVs: a DCV and an explicit policy on two relations."""

import numpy as np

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


def main() -> None:
    study, rows = Study("dcv_relations"), []
    figure, axes = panels(4, height=3.4)
    for column, (case, nearest) in enumerate(
        [(dcv.cases.hyperbola(), 1.2), (dcv.cases.jump(), 0.2)]
    ):
        side = np.linspace(nearest, 9.8, 500)
        x = np.concatenate([-side[::-1], side])
        truth = branches(case.name, x)
        for seed in SEEDS:
            controller, policy = (
                dcv.fit(case, method, seed=seed) for method in ("dcv", "explicit")
            )
            roots = [controller.roots([value])[:, 0] for value in x]
            errors = [abs(r - t) for r, t in zip(roots, truth, strict=True) if len(r) == len(t)]
            answers = [np.array([c.step([value]) for value in x]) for c in (controller, policy)]
            worst = [float(np.abs(answer - truth).min(axis=1).max()) for answer in answers]
            rows.append(
                [case.name, seed, len(errors) / len(x), float(np.quantile(errors, 0.95)), *worst]
            )
            if seed == SEEDS[0]:
                xs, ys = np.repeat(x[::12], truth.shape[1])[:, None], truth[::12].reshape(-1, 1)
                draw_roots(axes[column], controller, Examples(xs, ys, 0 * xs, np.arange(len(xs))))
                dense = np.linspace(-10, 10, 2001)
                beside = axes[column + 2]
                beside.plot(xs, ys, "x", color=COLOURS[2], markersize=5, label="relation")
                beside.plot(
                    dense, [policy.step([v]) for v in dense], ".", markersize=2, label="policy"
                )
                beside.set(title=f"explicit policy: {case.name}", xlabel="x", ylabel="y")
                beside.legend(frameon=False, fontsize="small")
                axes[column].set_title(f"DCV: {case.name}")
    columns = ["case", "seed", "share with exactly the true roots", "95 % of root errors under"]
    study.table("errors", [*columns, "largest error of step", "the same, explicit"], rows)
    study.figure("figure_5", figure)


if __name__ == "__main__":
    main()
