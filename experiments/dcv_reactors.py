"""Table 5 and Figs. 7 and 8 of Zhou et al. on dynamic CVs: Luus's reactor, by kind of data."""

import dcv
from experiments.study import SEEDS, Study, panels

LUUS = dcv.cases.luus_cstr()
# The data, and the paper's mean costs: optimum / DCV / explicit policy.
ROWS = [
    (LUUS.with_optima("global"), "global", "0.01632 / 0.03689 / 0.03689"),
    (LUUS.with_optima("both"), "both", "-"),
    (LUUS.with_optima("local", 500 / 1115), "partly local", "0.01632 / 0.03689 / 0.11115"),
    (LUUS.with_optima("local"), "local", "-"),
]


def with_rule(controller: dcv.Controller, rule: str) -> dcv.Controller:
    """Return the same network under another rule for choosing a root, as `method.root` would."""
    controller.module.root = rule
    return controller.module.to_controller()


def two_optima(study: Study) -> None:
    (corner,) = dcv.solve(dcv.cases.luus_cstr(), {"x1": [0.09], "x2": [0.09]})
    figure, axes = panels(3, 3, 2.8)
    for optimum in corner.optima:
        t, x = optimum.times[:40], optimum.states[:40]
        axes[0].step(t, optimum.inputs[:40], where="post", label=f"cost {optimum.cost:.6f}")
        axes[1].plot(t, x[:, 0])
        axes[2].plot(t, x[:, 1])
    for ax, label in zip(axes, ("u", "x1", "x2"), strict=True):
        ax.set(xlabel="time", ylabel=label)
    axes[0].legend(frameon=False, fontsize="small")
    study.figure("figure_7", figure)


def main() -> None:
    study, rows = Study("dcv_reactors"), []
    two_optima(study)
    figure, axes = panels(2, height=3.2)
    shown = {"both": axes[0], "partly local": axes[1]}
    for case, data, published in ROWS:
        for seed in SEEDS:
            implicit, policy = (dcv.fit(case, m, seed=seed) for m in ("dcv", "explicit"))
            controllers = [implicit, with_rule(implicit, "previous"), policy]
            results = [dcv.evaluate(controller, case) for controller in controllers]
            metrics = results[0].metrics
            excess = [result.metrics["excess_percent"] for result in results]
            worst = max(metrics["violation_max"].values(), default=0.0)
            failed = sum(result.metrics["failed_scenarios"] for result in results)
            costs = [metrics["optimal_cost_mean"], metrics["cost_mean"]]
            figures = [metrics["scenarios"], *costs, *excess, worst, failed]
            rows.append([data, seed, *figures, published])
            print(rows[-1], flush=True)
            if seed == SEEDS[0] and (ax := shown.get(data)):
                for label, mark, i in (("explicit policy", "x", -1), ("DCV", ".", 0)):
                    scenarios = results[i].scenarios
                    ax.plot(scenarios["scenario"], scenarios["loss"], mark, label=label)
                ax.set_yscale("symlog", linthresh=1e-6)
                ax.set(title=f"{data} optima", xlabel="test state", ylabel="loss")
                ax.legend(frameon=False)
    columns = ["data", "seed", "test states", "optimal cost", "DCV's cost", "DCV, % above"]
    columns += ["from the previous input", "explicit policy", "DCV's violation"]
    study.table("table_5", [*columns, "failed", "published"], rows)
    study.figure("figure_8", figure)


if __name__ == "__main__":
    main()
