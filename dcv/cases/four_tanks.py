"""Johansson's quadruple tank (2000), at the setting where it is not of minimum phase."""

from typing import Any

import numpy as np
from casadi import sqrt, sumsqr, vertcat

from dcv.process.distributions import Normal, Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Disturbance, Input, Measurement, State

AREAS, OUTLETS = np.array([28.0, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])  # cm2
GRAVITY = 981.0  # cm/s2
PUMPS, SPLITS = np.array([3.14, 3.29]), np.array([0.43, 0.34])  # cm3/(V s); share to a lower tank
LEVELS, VOLTAGE = np.array([12.6, 13.0, 4.8, 4.9]), 3.15


def four_tanks(sample_time: float = 10.0, steps: int = 80) -> DynamicCase:
    """Hold the two lower levels, which alone are measured, against a leak in the first tank.

    Each pump feeds a lower tank, and the upper tank that drains into the other one.
    """

    def dynamics(v: Any) -> dict[str, Any]:
        drained, pumped = OUTLETS * sqrt(2 * GRAVITY * v.h), PUMPS * v.v
        lower = SPLITS * pumped + drained[2:] - vertcat(v.leak, 0)
        upper = ((1 - SPLITS) * pumped)[[1, 0]]
        return {"h": (vertcat(lower, upper) - drained) / AREAS}

    starts = [Uniform.around(level, 0.3) for level in LEVELS.tolist()]
    return DynamicCase(
        "four_tanks",
        states=[State("h", "cm", size=4, initial=starts, bounds=(0.5, 20))],
        inputs=[Input("v", "V", size=2, bounds=(1, 6))],
        disturbances=[Disturbance("leak", "cm3/s", distribution=Uniform(-0.5, 0.5))],
        measurements=[Measurement(f"h[{i}]", noise=Normal(0, 0.05)) for i in range(2)],
        dynamics=dynamics,
        stage_cost=lambda v: (sumsqr(v.h[:2] - LEVELS[:2]) + 0.1 * sumsqr(v.v - VOLTAGE)) / 100,
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
        time_unit="s",
    )
