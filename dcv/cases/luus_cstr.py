"""Luus's reactor, which has two optima: case 4 of Zhou et al., "Dynamic Controlled Variables"."""

from typing import Any

import numpy as np
from casadi import exp

from dcv.process.distributions import Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Input, State

_GRID = np.linspace(0.09, -0.09, 40)
TEST_STATES = {"x1": np.repeat(_GRID, 4).tolist(), "x2": np.tile(_GRID[1::10], 40).tolist()}


def luus_cstr(sample_time: float = 0.05, steps: int = 150, starts: int = 4) -> DynamicCase:
    """Bring temperature x1 and concentration x2 back to zero, by quenching or by burning out."""

    def dynamics(v: Any) -> dict[str, Any]:
        reaction = (v.x2 + 0.5) * exp(25 * v.x1 / (v.x1 + 2))
        return {"x1": -(2 + v.u) * (v.x1 + 0.25) + reaction, "x2": 0.5 - v.x2 - reaction}

    return DynamicCase(
        "luus_cstr",
        states=[State(name, initial=Uniform(-0.09, 0.09)) for name in ("x1", "x2")],
        inputs=[Input("u", bounds=(-1, 5), nominal=0)],
        dynamics=dynamics,
        stage_cost=lambda v: v.x1**2 + v.x2**2 + 0.1 * v.u**2,
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
        starts=starts,
        optima="both",
        defaults={"evaluation": {"scenarios": TEST_STATES}},
    )
