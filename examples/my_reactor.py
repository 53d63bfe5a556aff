"""A jacketed reactor, A -> B, that is started up and then held at a product concentration.

The concentration of A and the state of the feed are not measured, and the sensors are noisy.
"""

from typing import Any

from casadi import exp

import dcv


def dynamics(v: Any) -> dict[str, Any]:
    reaction = 0.5 * exp(5000 * (1 / 330 - 1 / v.T)) * v.cA
    return {
        "cA": v.flow * (v.cA_feed - v.cA) - reaction,
        "cB": -v.flow * v.cB + reaction,
        "T": v.flow * (v.T_feed - v.T) + 15 * reaction + 0.5 * (v.T_jacket - v.T),
    }


def reactor(purity: float = 0.65) -> dcv.DynamicCase:
    return dcv.DynamicCase(
        "my_reactor",
        states=[
            dcv.State("cA", "mol/l", initial=dcv.Uniform(0.4, 0.6)),
            dcv.State("cB", "mol/l", initial=dcv.Uniform(0.3, 0.7)),
            dcv.State("T", "K", initial=dcv.Uniform(320, 335), bounds=(None, 340)),
        ],
        inputs=[
            dcv.Input("flow", "1/min", bounds=(0.1, 0.8)),
            dcv.Input("T_jacket", "K", bounds=(300, 370)),
        ],
        disturbances=[
            dcv.Disturbance("cA_feed", "mol/l", distribution=dcv.Uniform(0.9, 1.3)),
            dcv.Disturbance("T_feed", "K", distribution=dcv.Uniform(300, 320)),
        ],
        measurements=[
            dcv.Measurement("cB", noise=dcv.Normal(0, 0.003)),
            dcv.Measurement("T", noise=dcv.Uniform(-0.2, 0.2)),
        ],
        dynamics=dynamics,
        stage_cost=lambda v: (
            100 * (v.cB - purity) ** 2 + 2 * (v.flow - 0.45) ** 2 + 1e-4 * (v.T_jacket - 330) ** 2
        ),
        sample_time=0.5,
        steps=40,
        horizon="infinite",
        time_unit="min",
    )
