"""Table 4 and Fig. 6 of Zhou et al. on dynamic CVs: least batch time under a safety constraint."""

from typing import Any

import dcv
from dcv.cases.semi_batch import K
from dcv.control.closed_loop import simulate
from dcv.data.scenarios import listed
from dcv.data.solving import DataSettings, solve_all
from dcv.evaluation.figures import panels
from dcv.process.plant import Plant
from experiments.study import SEEDS, Study

# Options, and the paper's mean time, largest excess of T_cf and largest excess of V.
VARIANTS: dict[str, tuple[dict[str, Any], str]] = {
    "implicit": ({}, "22 / 0.206 / 0"),
    "forecast": ({"form": "forecast"}, "20.46 / 0.385 / 0.00027"),
    "explicit policy": ({"method": "explicit"}, "19.2 / 5.95 / 0.64"),
    "implicit, backoff=auto": ({"backoff": "auto"}, "-"),
}


def main() -> None:
    study, case, rows = Study("dcv_semi_batch"), dcv.cases.semi_batch(), []
    drawn: dict[str, dcv.Controller] = {}
    for name, (options, published) in VARIANTS.items():
        for seed in SEEDS:
            controller = dcv.fit(case, seed=seed, **options)
            ten, new = (dcv.evaluate(controller, case, scenarios=n).metrics for n in (None, 200))
            worst = [m["violation_max"][c] for m in (ten, new) for c in ("T_cf", "V")]
            failed = ten["failed_scenarios"] + new["failed_scenarios"]
            rows.append([name, seed, ten["cost_mean"], *worst[:2], published, *worst[2:], failed])
            print(rows[-1], flush=True)
            drawn.setdefault(name, controller)
    rows.append(["optimum", "-", ten["optimal_cost_mean"], 0, 0, "20.10", 0, 0, 0])
    columns = [
        "controller",
        "seed",
        "mean time [h]",
        "T_cf excess [K]",
        "V excess [l]",
        "published",
    ]
    study.table("table_4", [*columns, "T_cf, 200 more", "V, 200 more", "failed"], rows)

    slow, settings = listed(case, {"k": [0.8 * K]}), DataSettings()
    (best,) = solve_all(settings.problem(case), slow, settings, "slow batch").paths
    figure, (feed, heat, volume) = panels(3, 3, 3.0)
    paths = {}
    for name, controller in drawn.items():
        run = simulate(controller, Plant(case), slow, None)
        paths[name] = run.times[0], run.inputs[0], run.constrained[0]
    paths["optimum"] = best.times, best.inputs, best.constrained
    for name, (t, u, constrained) in paths.items():
        look: dict[str, Any] = {"color": "black", "linestyle": ":"} if name == "optimum" else {}
        feed.step(t[:-1], u, where="post", label=name, **look)
        volume.plot(t[1:], constrained[:, 0], **look)
        heat.plot(t[1:], constrained[:, 1], **look)
    for ax, label in ((feed, "u [l/h]"), (heat, "T_cf [degC]"), (volume, "V [l]")):
        ax.set(xlabel="time [h]", ylabel=label)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize="small")
    study.figure("figure_6", figure)


if __name__ == "__main__":
    main()
