"""A semi-batch reactor in least time: case 2 of Zhou et al., "Dynamic Controlled Variables"."""

from typing import Any

import numpy as np
from casadi import fmin

from dcv.process.distributions import Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Constraint, Disturbance, Input, State

K, C_B_IN, T, HEAT, DENSITY, HEAT_CAPACITY = 0.0482, 2.0, 70.0, 60_000.0, 900.0, 4.2
C_A0, C_B0, V0 = 2.0, 0.63, 0.7


def semi_batch(sample_time: float = 1.0, steps: int = 40, spread: float = 0.2) -> DynamicCase:
    """Make 0.6 mol of C from A + B, staying below 80 degC even if the cooling fails."""

    def outputs(v: Any) -> dict[str, Any]:
        return {
            "T_cf": T + fmin(v.cA, v.cB) * HEAT / (DENSITY * HEAT_CAPACITY),
            "nC": C_A0 * V0 - v.cA * v.V,
        }

    def dynamics(v: Any) -> dict[str, Any]:
        reaction = v.k * v.cA * v.cB
        return {
            "cA": -reaction - v.u / v.V * v.cA,
            "cB": -reaction + v.u / v.V * (C_B_IN - v.cB),
            "V": v.u,
        }

    return DynamicCase(
        "semi_batch",
        states=[
            State("cA", "mol/l", initial=C_A0),
            State("cB", "mol/l", initial=C_B0),
            State("V", "l", initial=V0, bounds=(None, 1)),
        ],
        inputs=[Input("u", "l/h", bounds=(0, 0.1), nominal=0.03)],
        disturbances=[Disturbance("k", "l/(mol h)", distribution=Uniform.around(K, spread))],
        outputs=outputs,
        dynamics=dynamics,
        stage_cost=lambda v: 1,
        constraints=[Constraint("T_cf", "degC", bounds=(None, 80))],
        until=Constraint("nC", "mol", bounds=(0.6, None)),
        sample_time=sample_time,
        steps=steps,
        time_unit="h",
        defaults={
            "data": {"scenarios": 128, "validation": 64},
            "evaluation": {"scenarios": {"k": np.linspace(1 - spread, 1 + spread, 10) * K}},
        },
    )
