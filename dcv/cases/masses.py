"""The chain of masses of Wang and Boyd (2010), a stock test of approximate MPC."""

import numpy as np
from casadi import sumsqr

from dcv.process.distributions import Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Input, State

COUNT = 6
PAIRS = ((0, 1), (2, 4), (3, 5))  # each actuator pushes the first mass, and pulls the second


def masses(sample_time: float = 0.5, steps: int = 80) -> DynamicCase:
    """Bring six unit masses to rest, which unit springs join to each other and to two walls."""
    springs = np.eye(COUNT, k=-1) - 2 * np.eye(COUNT) + np.eye(COUNT, k=1)
    actuators = np.column_stack([np.eye(COUNT)[a] - np.eye(COUNT)[b] for a, b in PAIRS])
    return DynamicCase(
        "masses",
        states=[
            State(name, size=COUNT, initial=Uniform(-1, 1), bounds=(-4, 4))
            for name in ("position", "speed")
        ],
        inputs=[Input("force", size=len(PAIRS), bounds=(-0.5, 0.5))],
        dynamics=lambda v: {
            "position": v.speed,
            "speed": springs @ v.position + actuators @ v.force,
        },
        stage_cost=lambda v: sumsqr(v.position) + sumsqr(v.speed) + sumsqr(v.force),
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
    )
