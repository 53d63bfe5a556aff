"""Tables 4 and 5 and Fig. 3 of Cao: the gradient in cascade, beside simpler CVs and an optimiser.

Cao's random disturbances are not published. So every structure meets the same few draws of ours,
and what is compared is how much more than the gradient each one costs.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dcv
from experiments.study import Array, Study, panels

DRAWS, HOUR = 8, 60
NOMINAL = {"F1": [10]}  # the one scenario at rest, as this study is of runs in time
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
    optimal = dcv.solve(case)[0].best.measurements[0]
    y = {sensor.name: value for sensor, value in zip(case.measurements, optimal, strict=True)}
    ratio = dcv.fit(
        case, "fixed", H=[0, 1, -y["F200"] / y["F1"]], measurements=["F200", "F1"], risk=None
    )
    singles = [
        dcv.fit(case, "fixed", H=[-y[name], 1], measurements=[name], risk=None)
        for name in ("F200", "T201", "P2", "F3")
    ]
    return dict(zip(TABLE_4, [dcv.fit(case, "gradient", risk=None), ratio, *singles], strict=True))


def weight(controller: dcv.Controller, case: dcv.StaticCase) -> float:
    """Return the factor that turns c into CV1, which has a unit gain from F200."""
    evaluation = dcv.evaluate(controller, case, scenarios=NOMINAL, simulate=False)
    return evaluation.metrics["cv_weights"][0][0]


def cascade_gains(gradient: dcv.Controller, case: dcv.StaticCase) -> dict[str, Any]:
    """Only the gradient's outer loop is published. As CV1, the other CVs take the same values."""
    return GAINS | {"CV1": [GRADIENT_GAIN / weight(gradient, case), GRADIENT_TIME]}


def random_steps(interval: int = 0) -> dict[str, Any]:
    return {name: {"interval": interval or own, "lag": lag} for name, (own, lag) in TIMING.items()}


def in_time(
    controller: dcv.Controller, case: dcv.StaticCase, hours: int, **settings: Any
) -> dcv.Transient:
    evaluation = dcv.evaluate(
        controller, case, scenarios=NOMINAL, duration=hours * HOUR, **settings
    )
    assert evaluation.transient, evaluation.notes
    return evaluation.transient


def dollars(run: dcv.Transient) -> float:
    return run.total_cost / HOUR


def mean_and_error(values: Array) -> str:
    return f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):.1f}"


def table_4(study: Study) -> None:
    for column, (title, composition) in enumerate((("cost_I", 35.5), ("cost_II", 35.05))):
        case = dcv.cases.evaporator_fixed_feed(composition)
        controllers = structures(case)
        settings = {"steps": random_steps(), "tuning": cascade_gains(controllers["gradient"], case)}
        runs = {
            name: [in_time(controller, case, 20, seed=seed, **settings) for seed in range(DRAWS)]
            for name, controller in controllers.items()
        }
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


def figure_3(case: dcv.StaticCase, run: dcv.Transient) -> Figure:
    lines = {
        **{f"{state.name} [{state.unit}]": run.controlled[state.name] for state in case.states},
        **{
            f"{d.name} [{d.unit}]": values
            for d, values in zip(case.disturbances, run.disturbances.T, strict=True)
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
    case, period = dcv.cases.evaporator_fixed_feed(), 5 * HOUR
    gradient, pressure = (structures(case)[name] for name in ("gradient", "C: P2"))
    # The optimiser takes the place of the outer loop: CV1 is P2, scaled, and it sets the set point.
    scale, (gain, integral_time) = weight(pressure, case), GAINS["P2"]
    direct = {"L2": GAINS["L2"], "X2": GAINS["X2"], "CV1": [gain / scale, integral_time]}
    steps, tuning, totals, above = random_steps(period), cascade_gains(gradient, case), [], []
    for seed in range(DRAWS):
        run = in_time(gradient, case, 50, seed=seed, steps=steps, tuning=tuning)
        settled = run.disturbances[np.isclose(run.times % period, 0)][1:]
        ahead = {d.name: values for d, values in zip(case.disturbances, settled.T, strict=True)}
        solutions = dcv.solve(case, ahead)
        if unsolved := [f"{s.status}: {s.reason}" for s in solutions if not s.optima]:
            print(f"Draw {seed} is left out, as the optimiser has no answer: {unsolved}.")
            continue
        setpoints = [scale * pressure.cv(s.best.constrained[:1])[0] for s in solutions]
        totals.append(dollars(run))
        costs = []
        for lag in TABLE_5:
            moved = steps | {"CV1": {"values": setpoints, "interval": period, "lag": lag}}
            run = in_time(pressure, case, 50, seed=seed, steps=moved, tuning=direct, cascade=False)
            costs.append(dollars(run))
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
