"""Fig. 5 of Zhou et al. on dynamic CVs: a DCV and an explicit policy on two relations."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import dcv
from experiments.study import COLOURS, SEEDS, Array, Study, panels


def branches(name: str, x: Array) -> Array:
    """Return the true branches (n, branches), from the formulas and not from the case."""
    if name == "hyperbola":
        return np.sqrt(x**2 - 1)[:, None] * np.array([-1, 1])
    return (3 * x + 10 * np.sign(x))[:, None]


def beside(controller: dcv.Controller, policy: dcv.Controller, x: Array, truth: Array) -> Figure:
    figure, (left, right) = panels(2, height=3.2)
    xs, ys = np.repeat(x, truth.shape[1])[:, None], truth.reshape(-1, 1)
    across, up = np.linspace(-10, 10, 120), 1.2 * np.linspace(ys.min(), ys.max(), 120)
    c = np.array([[controller.cv([a], [b])[0] for a in across] for b in up])
    size = np.abs(c).max()
    shades = left.contourf(across, up, c, np.linspace(-size, size, 21), cmap="RdBu_r")
    left.contour(across, up, c, [0], colors="black", linewidths=1.5)
    figure.colorbar(shades, ax=left, label="c", ticks=MaxNLocator(5, symmetric=True))
    roots = np.array([[value, root[0]] for value in x for root in controller.roots([value])])
    left.plot(xs, ys, "x", color=COLOURS[2], markersize=5, label="relation")
    left.plot(*roots.T, ".", color="gold", markersize=3, label="roots")
    left.set(title="DCV: c = 0 on the black line", xlabel="x", ylabel="y")
    left.legend(loc="upper center", fontsize="small")
    left.grid(False)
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
            controller = dcv.fit(case, seed=seed)
            roots = [controller.roots([value])[:, 0] for value in x]
            errors = [abs(r - t) for r, t in zip(roots, truth, strict=True) if len(r) == len(t)]
            rows.append([case.name, seed, len(errors) / len(x), float(np.quantile(errors, 0.95))])
            if seed == SEEDS[0]:
                figure = beside(controller, dcv.fit(case, "explicit"), x[::16], truth[::16])
                study.figure(f"figure_5_{case.name}", figure)
    columns = ["case", "seed", "share with exactly the true roots", "95 % of root errors under"]
    study.table("errors", columns, rows)


if __name__ == "__main__":
    main()
