"""Figs. 6, 7 and 11 of Su et al.: the toy and the evaporator in the generalised cascade."""

from typing import Any

import numpy as np

import dcv
from experiments.study import COLOURS, Study, panels

TOY_H = [0.3773, -0.1487, 1.1377]
LEAST_P2, BACKOFF = 40, 1
SENSORS = ["F5", "F100", "F2", "F200"]
EVAPORATOR_H = [
    [-10.2683, 2.5153, 4.2310, -49.0691, 0.0713],
    [-24.3848, 6.0142, 8.4050, -74.1862, -0.0241],
]
# The paper gives only the interval. These values put the optimum on P2 = 40 in the second one.
STEPS = {
    name: {"values": values, "interval": 600, "lag": 40}
    for name, values in {
        "X1": [5.0, 4.8, 5.15, 5.05],
        "T1": [40, 35, 44, 38],
        "T200": [25, 22, 27, 24],
    }.items()
}


def toy_at_rest(study: Study, case: dcv.StaticCase, designs: dict[str, dcv.Controller]) -> None:
    d = np.linspace(0.5, 4, 351)
    figure, (whole, close) = panels(2, height=3.2)
    best = np.minimum(d**2 / 4 - d / 2, 0)
    rows: list[list[Any]] = [["Su et al., Eq. 32", 0.0051, "-", "-", "-", "-", "-"]]
    for colour, (name, controller) in zip(COLOURS, designs.items(), strict=False):
        for width, cascade, label in ((1.5, False, name), (5, True, "in cascade")):
            settings: dict[str, Any] = {"cascade": cascade, "noise": False, "simulate": False}
            rest = dcv.evaluate(controller, case, scenarios={"d": d}, **settings).steady_states
            assert rest
            for ax in (whole, close):
                ax.plot(d, rest.constrained, color=colour, lw=width, alpha=1.5 / width, label=label)
        evaluation = dcv.evaluate(controller, case, cascade=False, simulate=False)
        metrics, each = evaluation.metrics, evaluation.scenarios
        rows.append(
            [
                name,
                metrics["design"]["predicted_loss"],
                metrics["lagrangian_loss_mean"],
                float(each["lagrangian_loss"][each["no_solution"] == 0].mean()),
                f"{metrics['no_solution_scenarios']} of {metrics['scenarios']}",
                metrics["violation_max"]["y2"],
                round(metrics["with_cascade"]["violation_max"]["y2"], 12),
            ]
        )
    for ax in (whole, close):
        ax.plot(d, best, "--", color="black", linewidth=1, label="optimum")
        ax.set(xlabel="d", ylabel="g at steady state")
    close.set(xlim=(2.5, 4), ylim=(-0.06, 0.05))
    whole.legend(frameon=False, fontsize="small")
    study.figure("figure_6", figure)
    columns = ["CV", "Quadratic loss", "Lagrangian loss", "Where c = 0 is solved", "No solution"]
    study.table("toy", [*columns, "Largest g", "Largest g in cascade"], rows)


def toy_in_time(study: Study, case: dcv.StaticCase, designs: dict[str, dcv.Controller]) -> None:
    steps = {"d": {"values": [1, 3.5, 3.5, 1, 1], "interval": 5}}
    figure, axes = panels(4)
    for name, controller in designs.items():
        run = dcv.evaluate(controller, case, steps=steps, noise=False).transient
        assert run
        lines = (run.disturbances, run.inputs, run.constrained, run.controlled["CV1"])
        for ax, label, values in zip(axes, ("d", "u", "g", "CV1"), lines, strict=True):
            ax.plot(run.times, values, label=name)
            ax.set(xlabel="time [s]", ylabel=label)
    for ax in axes[2:]:
        ax.axhline(0, color="black", linestyle=":", linewidth=1)
    axes[1].legend(frameon=False, fontsize="small")
    study.figure("figure_7", figure)


def evaporator_in_time(study: Study) -> None:
    case = dcv.cases.evaporator()
    published = dcv.fit(case, "fixed", H=EVAPORATOR_H, measurements=SENSORS, risk=None)
    ours = dcv.fit(case, "lgsoc", measurements=SENSORS, risk=None)
    rows: list[list[Any]] = [["Su et al., Fig. 11", "F200", "700 to 1200", "-", "-", "-"]]
    for name, file, controller, valve in (
        ("published H", "figure_11", published, "F200"),
        ("lgsoc", "figure_11_lgsoc", ours, "F200"),
        ("lgsoc", "figure_11_lgsoc_by_feed", ours, "F1"),
    ):
        options: dict[str, Any] = {
            "steps": STEPS,
            "pairing": {"P2": valve},
            "backoff": {"P2": BACKOFF},
        }
        evaluation = dcv.evaluate(controller, case, **options)
        study.figure(file, evaluation.figures()["simulation"])
        run = evaluation.transient
        assert run
        saturated = run.times[run.setpoints["P2"] == LEAST_P2 + BACKOFF]
        rows.append(
            [
                name,
                valve,
                f"{saturated[0]:.0f} to {saturated[-1]:.0f}",
                float(run.controlled["P2"].min()),
                run.total_cost / run.times[-1],
                evaluation.metrics["loss_mean"],
            ]
        )
    columns = ["CV", "P2 held by", "P2 at its limit, min", "Least P2, kPa", "Mean cost, $/h"]
    study.table("evaporator", [*columns, "Loss at rest, $/h"], rows)


def main() -> None:
    study, toy = Study("cascade_su"), dcv.cases.toy_constrained()
    designs = {
        "published H": dcv.fit(toy, "fixed", H=TOY_H, risk=None),
        "lgsoc": dcv.fit(toy, "lgsoc", risk=None),
    }
    toy_at_rest(study, toy, designs)
    toy_in_time(study, toy, designs)
    evaporator_in_time(study)


if __name__ == "__main__":
    main()
