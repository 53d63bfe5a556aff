"""Each kind of memory, and MPC, designed for the worked example and run on plants that differ."""

from typing import Any

from casadi import exp, vertcat

import dcv
from examples.my_reactor import reactor
from experiments.intervals import estimate
from experiments.study import Study

DESIGNS: dict[str, dict[str, Any]] = {
    "window": {"memory": "window"},
    "Kalman filter": {"memory": "kalman"},
    "recurrent state": {"memory": "recurrent"},
    "MPC": {"method": "mpc"},
}
PLANTS = {
    "as designed": {},
    "reaction 15 % slower": {"activity": 0.85},
    "heat transfer 30 % lower": {"transfer": 0.7},
    "the jacket lags by 0.5 min": {"lag": 0.5},
    "B decays at 0.03/min": {"decay": 0.03},
}


def plant(
    activity: float = 1.0, transfer: float = 1.0, lag: float = 0.0, decay: float = 0.0
) -> dcv.DynamicCase:
    design = reactor()

    def dynamics(v: Any) -> dict[str, Any]:
        reaction = activity * 0.5 * exp(5000 * (1 / 330 - 1 / v.T)) * v.cA
        heating = transfer * 0.5 * ((v.T_wall if lag else v.T_jacket) - v.T)
        return {
            "cA": v.flow * (v.cA_feed - v.cA) - reaction,
            "cB": reaction - (v.flow + decay) * v.cB,
            "T": v.flow * (v.T_feed - v.T) + 15 * reaction + heating,
        } | ({"T_wall": (v.T_jacket - v.T_wall) / lag} if lag else {})

    return dcv.DynamicCase(
        "plant",
        states=[*design.states, *[dcv.State("T_wall", "K", initial=335)] * bool(lag)],
        inputs=design.inputs,
        disturbances=design.disturbances,
        measurements=design.measurements,
        dynamics=dynamics,
        stage_cost=lambda v: design.stage_cost(
            vertcat(v.cA, v.cB, v.T), [], vertcat(v.flow, v.T_jacket), [0, 0], v.t
        ),
        sample_time=design.sample_time,
        steps=design.steps,
        horizon="infinite",
    )


def main() -> None:
    controllers = [dcv.fit(reactor(), risk=None, **options) for options in DESIGNS.values()]
    rows = []
    for label, errors in PLANTS.items():
        rows.append([label])
        for controller in controllers:
            result = dcv.evaluate(controller, plant(**errors), scenarios=100)
            metrics, flags = result.metrics, result.metrics["controller_status"]
            rows[-1].append(
                f"{estimate(result.scenarios['loss'])}, {metrics['violation_max']['T']:.1f} K, "
                f"{metrics['failed_scenarios']} failed, "
                f"{flags['unexplained'] / flags['steps']:.0%} flagged"
            )
        print(rows[-1], flush=True)
    Study("model_error").table("losses", ["plant", *DESIGNS], rows)


if __name__ == "__main__":
    main()
