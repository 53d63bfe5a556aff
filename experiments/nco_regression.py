"""The paper on globally optimal CVs by regression: its toy and Fig. 2, and the reactor's losses."""

from typing import Any

import numpy as np

import dcv
from experiments.intervals import estimate
from experiments.study import Study, panels

# Each design's options, and what the paper gives for it.
TOY: dict[str, tuple[dict[str, Any], str, float]] = {
    "null space": ({"method": "nullspace"}, "0, 1, -1", 0.0183),
    "direct": ({"method": "direct"}, "0.0705, 1, -0.9231", 0.00278),
    "linear regression": ({"method": "nco_regression"}, "0.09809, 1, -0.9809", 0.00375),
    "quadratic regression": ({"method": "nco_regression", "degree": 2}, "0, 1, -1, 0.25, 0, 0", 0),
}
REACTOR: dict[str, tuple[dict[str, Any], str]] = {
    "linear regression": ({"method": "nco_regression"}, "3.07 / 15.39 / 3.26"),
    "quadratic regression": ({"method": "nco_regression", "degree": 2}, "0.0896 / 0.97 / 0.15"),
    "published Kariwala CV": (
        {"method": "fixed", "H": [2.15, 0.76, -0.65, -6.58e-5, -0.0051]},
        "11.57 / 52.78 / 12.11",
    ),
    "published Alstad CV": (
        {"method": "fixed", "H": [-479.18, -171.76, 145.23, 0.0083, 1.15]},
        "10.21 / 71.33 / 14.76",
    ),
    "linear, noisy samples": ({"method": "nco_regression", "noise": True}, "-"),
    "quadratic, noisy samples": ({"method": "nco_regression", "degree": 2, "noise": True}, "-"),
    **{name: ({"method": name}, "-") for name in ("exact_local", "extended_nullspace")},
    **{name: ({"method": name}, "-") for name in ("gsoc", "direct")},
}


def toy(study: Study) -> None:
    case, d = dcv.cases.toy_quadratic(), np.linspace(-1, 1, 401)
    figure, (gradient, loss) = panels(2, height=3.2)
    rows = []
    for label, (options, printed_h, printed_loss) in TOY.items():
        controller = dcv.fit(case, **options)
        mean = dcv.evaluate(controller, case).metrics["loss_mean"]
        ours = ", ".join(f"{h:g}" for h in controller.H[0].round(5) + 0)
        rows.append([label, ours, printed_h, f"{round(mean, 12) + 0:.4g}", printed_loss])
        state = dcv.evaluate(controller, case, scenarios={"d": d}, simulate=False).steady_states
        assert state
        (line,) = gradient.plot(d, state.inputs[:, 0] - d, label=label)
        if mean > 1e-12:
            loss.semilogy(d, state.cost, color=line.get_color())
    gradient.set(xlabel="d", ylabel="gradient at c = 0")
    gradient.legend(frameon=False, fontsize="small")
    loss.set(xlabel="d", ylabel="loss", ylim=(1e-7, 1))
    study.table("toy", ["Design", "H", "Paper's H", "Loss", "Paper's loss"], rows)
    study.figure("figure_2", figure)


def reactor(study: Study) -> None:
    case, rows = dcv.cases.exothermic_cstr(), []
    for label, (options, printed) in REACTOR.items():
        controller = dcv.fit(case, **options)
        exact, noisy = (
            dcv.evaluate(controller, case, noise=noise, simulate=False).scenarios["loss"]
            for noise in (False, True)
        )
        spread = f"{estimate(exact)} / {exact.max():.3g} / {exact.std(ddof=1):.3g}"
        rows.append([label, printed, spread, estimate(noisy)])
    study.table("reactor", ["Design", "Paper", "Without noise", "With noise"], rows)


def main() -> None:
    study = Study("nco_regression")
    toy(study)
    reactor(study)


if __name__ == "__main__":
    main()
