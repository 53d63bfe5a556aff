"""Table 2 and Fig. 9 of Su et al., and every kind of design on 2000 shared evaporator scenarios."""

from typing import Any

import numpy as np

import dcv
from experiments.intervals import estimate, ratio
from experiments.study import Study, panels

CASE = dcv.cases.evaporator()
PRESSURE, STEAM = ["F5", "P2", "F2", "F200"], ["F5", "F100", "F2", "F200"]

# Table 2: the measurements, H, and the mean, largest and standard deviation of the loss.
PUBLISHED = {
    "constraint estimation, P2": (
        PRESSURE,
        [[-10.7685, 6.8298, 0.0882, -49.205, 0.0756], [-20.2978, 7.2582, 0.3428, -43.6534, -2e-4]],
        "6.43 / 24.0 / 6.33",
    ),
    "lgsoc, P2": (
        PRESSURE,
        [
            [-10.7513, 6.7779, 0.0889, -48.948, 0.0756],
            [-22.4888, 13.8746, 0.2514, -76.4355, -87e-4],
        ],
        "1.69 / 6.31 / 1.70",
    ),
    "lgsoc": (
        STEAM,
        [[-10.2683, 2.5153, 4.231, -49.0691, 0.0713], [-24.3848, 6.0142, 8.405, -74.1862, -0.0241]],
        "1.32 / 8.77 / 1.61",
    ),
    "lgsoc_retrofit": (
        STEAM,
        [
            [-9.8799, 2.0495, 4.5567, -49.0398, 0.0727],
            [-23.7703, 5.0443, 9.1989, -74.4186, -0.0238],
        ],
        "1.29 / 8.58 / 1.55",
    ),
}
FIGURE_9 = {2: 18.6362, 10: 2.2268}  # the two points whose values the text gives

OURS: dict[str, dict[str, Any]] = {
    "lgsoc, P2": {"method": "lgsoc", "measurements": PRESSURE},
    "lgsoc": {"method": "lgsoc"},
    "lgsoc_retrofit": {"method": "lgsoc_retrofit"},
    "lgsoc, full loss": {"method": "lgsoc", "objective": "full"},
    "exact_local": {"method": "exact_local"},
    "direct, no cascade": {"method": "direct", "cascade": False},
    "direct": {"method": "direct"},
    "dcv, no cascade": {"method": "dcv", "cascade": False},
    "dcv": {"method": "dcv"},
}


def evaluated(controller: dcv.Controller, **settings: Any) -> dcv.Evaluation:
    return dcv.evaluate(controller, CASE, scenarios=2000, simulate=False, **settings)


def table_2(study: Study, controllers: dict[str, dcv.Controller]) -> None:
    """The paper's setting: the Lagrangian loss of c = 0 on the nonlinear model, with no cascade."""
    rows = []
    for label, controller in controllers.items():
        exact, noisy = (
            evaluated(controller, cascade=False, noise=n).metrics for n in (False, True)
        )
        cells = [
            " / ".join(f"{m[f'lagrangian_loss_{key}']:.3g}" for key in ("mean", "max", "std"))
            for m in (exact, noisy)
        ]
        published = label.startswith("published") and PUBLISHED[label.partition(" ")[2]][2]
        outside, unsolved = f"{noisy['violation_share']['P2']:.0%}", noisy["no_solution_scenarios"]
        rows.append([label, published or "-", *cells, outside, unsolved])
    columns = ["Design", "Paper", "Without noise", "With noise", "P2 outside", "No solution"]
    study.table("table_2", columns, rows)


def comparison(study: Study, controllers: dict[str, dcv.Controller]) -> None:
    """As installed: the economic loss, with noise and with the cascade on P2."""
    results = {label: evaluated(controller) for label, controller in controllers.items()}
    losses = {label: np.full(2000, np.nan) for label in results}
    for label, result in results.items():
        losses[label][result.scenarios["scenario"].astype(int)] = result.scenarios["loss"]
    shared = np.isfinite(list(losses.values())).all(axis=0)
    closed_form = [label for label in OURS if not label.startswith(("direct", "dcv"))]
    best = min(closed_form, key=lambda label: losses[label][shared].mean())
    rows = []
    for label, result in results.items():
        predicted = result.metrics.get("design", {}).get("predicted_loss")
        loss = losses[label][shared]
        ratios = [ratio(loss, losses[other][shared]) for other in ("published lgsoc", best)]
        worst = f"{result.metrics['violation_max']['P2']:.2f}"
        rows.append(
            [label, f"{predicted:.4g}" if predicted else "-", estimate(loss), *ratios, worst]
        )
    columns = ["Design", "Design loss", f"Loss ({shared.sum()} scenarios)", "Over published lgsoc"]
    study.table("comparison", [*columns, f"Over {best}", "P2 excess, kPa"], rows)


def figure_9(study: Study) -> None:
    record = dcv.fit(CASE, "lgsoc", subset_size=4, risk=None).record
    curve = record.curves["Loss against subset size"]
    figure, (ax,) = panels(1, height=3.0)
    for name, (sizes, losses) in curve["lines"].items():
        ax.plot(sizes, losses, marker="o", label=name)
    ax.plot(list(FIGURE_9), list(FIGURE_9.values()), "k*", ms=10, label="Su et al.")
    ax.set(xlabel=curve["x"], ylabel=r"average loss [\$/h]", ylim=(0, None))
    ax.legend(frameon=False)
    study.figure("figure_9", figure)
    screened = curve["lines"]["least screening loss"][1]
    best = record.tables["Best measurements of each size"]["rows"]
    rows = [
        [size, f"{least:.3f}", FIGURE_9.get(size, "-"), f"{loss:.3f}", sensors]
        for least, (size, sensors, _, loss) in zip(screened, best, strict=True)
    ]
    columns = ["Size", "Least shortcut loss", "Paper", "Least full loss", "Its measurements"]
    study.table("figure_9", columns, rows)


def main() -> None:
    study = Study("evaporator_designs")
    figure_9(study)
    controllers = {
        f"published {label}": dcv.fit(CASE, "fixed", measurements=sensors, H=H, risk=None)
        for label, (sensors, H, _) in PUBLISHED.items()
    }
    for label, options in OURS.items():
        controllers[label] = dcv.fit(CASE, risk=None, **{"measurements": STEAM, **options})
    table_2(study, controllers)
    comparison(study, controllers)


if __name__ == "__main__":
    main()
