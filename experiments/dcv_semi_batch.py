"""Table 4 and Fig. 6 of Zhou et al. on dynamic CVs: least batch time under a safety constraint."""

from typing import Any

from matplotlib.figure import Figure

import dcv
from experiments.study import SEEDS, Study, panels

# Options, and the paper's mean time, then the mean and the largest excess of T_cf, then those of V.
VARIANTS: dict[str, tuple[dict[str, Any], list[object]]] = {
    "implicit": ({"risk": None}, [22, 0.03, 0.2063, 0, 0]),
    "forecast": ({"form": "forecast", "risk": None}, [20.46, 0.12, 0.3848, 0.01, 0.00027]),
    "explicit policy": ({"method": "explicit", "risk": None}, [19.2, 3.54, 5.9521, 3.54, 0.6398]),
    "implicit, backoff=auto": ({"backoff": "auto", "risk": None}, []),
    "implicit, by default": ({}, []),
}
COLUMNS = ["controller", "seed", "mean time [h]"]
COLUMNS += ["T_cf: mean excess [K]", "[% of limit]", "largest [K]"]
COLUMNS += ["V: mean excess [l]", "[% of limit]", "largest [l]"]
COLUMNS += ["largest T_cf, 200 more", "largest V, 200 more", "failed", "risk bound"]
VIOLATIONS = ("violation_mean", "violation_mean_percent", "violation_max")


def main() -> None:
    study, case = Study("dcv_semi_batch"), dcv.cases.semi_batch()
    rows: list[list[object]] = []
    drawn: dict[str, dcv.Controller] = {}
    for name, (options, published) in VARIANTS.items():
        for seed in SEEDS:
            controller = dcv.fit(case, seed=seed, **options)
            ten = dcv.evaluate(controller, case).metrics
            new = dcv.evaluate(controller, case, scenarios=200).metrics
            excess = [ten[key][c] for c in ("T_cf", "V") for key in VIOLATIONS]
            excess += [new["violation_max"][c] for c in ("T_cf", "V")]
            failed = ten["failed_scenarios"] + new["failed_scenarios"]
            rows.append([name, seed, ten["cost_mean"], *(f"{e:.2g}" for e in excess), failed])
            rows[-1].append(f"{ten['risk_bound']:.2g}")
            print(rows[-1], flush=True)
            drawn.setdefault(name, controller)
        if published:
            time, heat, volume = published[0], published[1:3], published[3:]
            rows.append([name, "paper", time, "-", *heat, "-", *volume, *"----"])
    rows.append(["optimum", "-", ten["optimal_cost_mean"], *[0] * 10])
    rows.append(["optimum", "paper", "20.10", *"-" * 10])
    study.table("table_4", COLUMNS, rows)
    study.figure("figure_6", slow_batch(case, drawn))


def slow_batch(case: dcv.DynamicCase, controllers: dict[str, dcv.Controller]) -> Figure:
    """Draw the batch whose rate constant is 20 % low."""
    slow = {"k": [0.8 * case.disturbances[0].distribution.mean]}
    best = dcv.solve(case, slow)[0].best
    figure, (feed, heat, volume) = panels(3, 3, 3.0)
    paths = {}
    for name, controller in controllers.items():
        run = dcv.evaluate(controller, case, scenarios=slow, noise=False, trials=0).runs
        assert run
        paths[name] = run.times[0], run.inputs[0], run.constrained[0]
    paths["optimum"] = best.times, best.inputs, best.constrained
    for name, (t, u, constrained) in paths.items():
        look: dict[str, Any] = {"color": "black", "linestyle": ":"} if name == "optimum" else {}
        feed.step(t[:-1], u, where="post", label=name, **look)
        volume.plot(t[1:], constrained[:, 0], **look)
        heat.plot(t[1:], constrained[:, 1], **look)
    for ax, label in ((feed, "u [l/h]"), (heat, "T_cf [degC]"), (volume, "V [l]")):
        ax.set(xlabel="time [h]", ylabel=label)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure


if __name__ == "__main__":
    main()
