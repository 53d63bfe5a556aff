"""Tables 4 and 5 and Fig. 3 of Cao: the gradient in cascade, beside simpler CVs and an optimiser.

Cao's random disturbances are not published. So every structure meets the same few draws of ours,
and what is compared is how much more than the gradient each one costs.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dcv
from dcv.arrays import Array
from dcv.cascade.controlled_plant import ControlledPlant
from dcv.cascade.installation import Installation
from dcv.cascade.steps import Programme, Steps, requested
from dcv.cascade.transient import Transient, simulate
from dcv.data.solving import DataSettings, solve_all
from dcv.evaluation.figures import panels
from dcv.evaluation.settings import EvaluationSettings
from dcv.process.variables import names
from experiments.study import Study

DRAWS, HOUR = 8, 60
# Table 2, with the signs that it leaves out, and Table 3.
GAINS: dict[str, Any] = {"L2": [-200, 5], "X2": [-36.74, 4.6619], "P2": [-200, 6.667]}
GRADIENT_GAIN, GRADIENT_TIME = -1000, 2000
TIMING = {"F1": (120, 20), "X1": (6, 2), "T1": (15, 5), "T200": (15, 5)}
TABLE_4 = {
    "gradient": (120_916, 120_625),
    "FF: F200/F1": (120_918, 120_627),
    "F: F200": (120_947, 120_656),
    "G: T201": (120_952, 120_660),
    "C: P2": (121_653, 121_356),
    "B: F3": (122_800, 121_596),
}
TABLE_5_GRADIENT, TABLE_5 = 287_665.21, {30: 287_756.01, 45: 287_693.81, 60: 287_713.69}


def structures(case: dcv.StaticCase) -> dict[str, dcv.Controller]:
    """The gradient, and five CVs that are held at their nominally optimal values."""
    data = DataSettings()
    (best,) = solve_all(data.problem(case), case.nominal[None], data, "nominal scenario").best
    y = dict(zip(names(case.measurements), best.measurements[0], strict=True))
    ratio = dcv.fit(case, "fixed", H=[0, 1, -y["F200"] / y["F1"]], measurements=["F200", "F1"])
    singles = [
        dcv.fit(case, "fixed", H=[-y[name], 1], measurements=[name])
        for name in ("F200", "T201", "P2", "F3")
    ]
    return dict(zip(TABLE_4, [dcv.fit(case, "gradient"), ratio, *singles], strict=True))


def plants(case: dcv.StaticCase) -> dict[str, ControlledPlant]:
    """Install each structure with Cao's gains.

    Only the gradient's outer loop is published. All CVs are scaled to a unit gain from F200, so the
    others take the same values.
    """
    installed = {
        name: Installation(controller, case, EvaluationSettings(), DataSettings())
        for name, controller in structures(case).items()
    }
    outer = [GRADIENT_GAIN / installed["gradient"].cascade.weights[0, 0], GRADIENT_TIME]
    return {
        name: ControlledPlant(each.loop, each.cascade, each.start, GAINS | {"CV1": outer})
        for name, each in installed.items()
    }


def programme(case: dcv.StaticCase, hours: int, seed: int, interval: int = 0) -> Programme:
    steps = {name: {"interval": interval or own, "lag": lag} for name, (own, lag) in TIMING.items()}
    return requested(case, steps, hours * HOUR, HOUR, seed)


def dollars(run: Transient) -> float:
    return run.total_cost / HOUR


def mean_and_error(values: Array) -> str:
    return f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):.1f}"


def table_4(study: Study) -> None:
    for column, (title, composition) in enumerate((("cost_I", 35.5), ("cost_II", 35.05))):
        case = dcv.cases.evaporator_fixed_feed(composition)
        draws = [programme(case, 20, seed) for seed in range(DRAWS)]
        runs = {name: [simulate(p, d, None) for d in draws] for name, p in plants(case).items()}
        costs = {name: np.array([dollars(run) for run in each]) for name, each in runs.items()}
        rows = []
        for name, published in TABLE_4.items():
            P2, X2 = (np.array([run.controlled[v] for run in runs[name]]) for v in ("P2", "X2"))
            rows.append(
                [
                    name,
                    published[column],
                    round(costs[name].mean()),
                    published[column] - TABLE_4["gradient"][column],
                    mean_and_error(costs[name] - costs["gradient"]),
                    f"{P2.min():.2f} to {P2.max():.2f}",
                    f"{X2.min():.3f} to {X2.max():.3f}",
                ]
            )
        columns = ["Structure", "Cao, $", "Ours, $", "Cao, above gradient", "Ours, above gradient"]
        study.table(f"table_4_{title}", [*columns, "P2, kPa", "X2, %"], rows)
        if not column:
            limited = max(runs["gradient"], key=lambda run: (run.setpoints["P2"] == 40).sum())
            study.figure("figure_3", figure_3(case, limited))


def figure_3(case: dcv.StaticCase, run: Transient) -> Figure:
    lines = {
        **{state.label: run.controlled[state.name] for state in case.states},
        **{
            d.label: values for d, values in zip(case.disturbances, run.disturbances.T, strict=True)
        },
        "cost [$/h]": run.cost,
        "G, as F200 [kg/min]": run.controlled["CV1"],
    }
    figure, axes = panels(len(lines), 3, 2.2)
    for ax, (label, values) in zip(axes, lines.items(), strict=True):
        ax.plot(run.times / HOUR, values, linewidth=0.8)
        ax.set(xlabel="time [h]", ylabel=label.replace("$", r"\$"))
        ax.ticklabel_format(axis="y", useOffset=False)
    return figure


def table_5(study: Study) -> None:
    case, data = dcv.cases.evaporator_fixed_feed(), DataSettings()
    two_layer = copy.copy(gradient := plants(case)["gradient"])
    two_layer.chains = [  # the optimiser takes the place of the outer loop
        replace(chain, loops=chain.loops[-1:]) for chain in two_layer.chains
    ]
    totals, above = [], []
    for seed in range(DRAWS):
        draw = programme(case, 50, seed, interval=5 * HOUR)
        ahead = np.column_stack([draw.steps[name].values for name in case.uncertain])
        optima = solve_all(data.problem(case), ahead, data, "set points")
        if len(optima.steady_states) < len(ahead):
            print(f"Draw {seed} is left out, as the optimiser has no answer: {optima.summary()}.")
            continue
        pressures = np.array([o.constrained for o in optima.steady_states])[:, 0].tolist()
        filtered = ({**draw.steps, "P2": Steps(pressures, 5 * HOUR, lag)} for lag in TABLE_5)
        totals.append(dollars(simulate(gradient, draw, None)))
        costs = [dollars(simulate(two_layer, replace(draw, steps=s), None)) for s in filtered]
        above.append(np.array(costs) - totals[-1])
    total = np.mean(totals)
    rows = [["gradient", round(TABLE_5_GRADIENT), round(total), 0, "0"]]
    for (lag, published), excess in zip(TABLE_5.items(), np.transpose(above), strict=True):
        name, theirs = f"optimiser, filter of {lag} min", published - TABLE_5_GRADIENT
        rows.append(
            [name, round(published), round(total + excess.mean()), theirs, mean_and_error(excess)]
        )
    columns = ["Structure", "Cao, $", "Ours, $", "Cao, above gradient", "Ours, above gradient"]
    study.table("table_5", columns, rows)


def main() -> None:
    study = Study("cascade_cao")
    table_4(study)
    table_5(study)


if __name__ == "__main__":
    main()
