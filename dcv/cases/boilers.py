"""Two like boilers on one header. Each is best at full load, so either should take all."""

from typing import Any

from dcv.process.distributions import Normal, Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Disturbance, Input, Measurement, State

LAG = 2.0  # min, from firing to steam


def _cost(v: Any) -> Any:
    boilers = (v.steam1, v.firing1), (v.steam2, v.firing2)
    fuel = sum(steam * (1.5 - 0.4 * steam) + (firing - steam) ** 2 for steam, firing in boilers)
    return fuel + 5 * (v.steam1 + v.steam2 - v.demand) ** 2


def boilers(noise: float = 0.02) -> DynamicCase:
    """Meet the demand with the least fuel. `noise` is each flow meter's standard deviation."""
    return DynamicCase(
        "boilers",
        states=[State(f"steam{i}", "t/min", initial=Uniform(0.2, 0.8)) for i in (1, 2)],
        inputs=[Input(f"firing{i}", "t/min", bounds=(0, 1.5)) for i in (1, 2)],
        disturbances=[Disturbance("demand", "t/min", distribution=Uniform(0.8, 1.2))],
        measurements=[
            Measurement(name, noise=Normal(0, noise) if noise else None)
            for name in ("steam1", "steam2", "demand")
        ],
        dynamics=lambda v: {
            "steam1": (v.firing1 - v.steam1) / LAG,
            "steam2": (v.firing2 - v.steam2) / LAG,
        },
        stage_cost=_cost,
        sample_time=1,
        steps=30,
        time_unit="min",
    )
