"""A reversible exothermic reaction in a stirred tank: Eqs. 44-51 of the NCO regression paper."""

from typing import Any

from casadi import exp

from dcv.process.distributions import Uniform
from dcv.process.static import StaticCase
from dcv.process.variables import Disturbance, Input, Measurement, State

RESIDENCE_TIME, R = 60.0, 1.987


def exothermic_cstr() -> StaticCase:
    """Choose the feed temperature that best trades the yield of B against heating."""

    def dynamics(v: Any) -> dict[str, Any]:
        r = 5000 * exp(-10_000 / (R * v.T)) * v.CA - 1e6 * exp(-15_000 / (R * v.T)) * v.CB
        return {
            "CA": (v.CAi - v.CA) / RESIDENCE_TIME - r,
            "CB": (v.CBi - v.CB) / RESIDENCE_TIME + r,
            "T": (v.Ti - v.T) / RESIDENCE_TIME + 5 * r,
        }

    return StaticCase(
        "exothermic_cstr",
        states=[
            State("CA", "mol/l", initial=0.5),
            State("CB", "mol/l", initial=0.5),
            State("T", "K", initial=427),
        ],
        inputs=[Input("Ti", "K", bounds=(350, 480), nominal=424.3)],
        disturbances=[
            Disturbance("CAi", "mol/l", distribution=Uniform(0.5, 1.5)),
            Disturbance("CBi", "mol/l", distribution=Uniform(0, 0.5), nominal=0),
        ],
        dynamics=dynamics,
        measurements=[
            Measurement("CA", noise=Uniform(-0.01, 0.01)),
            Measurement("CB", noise=Uniform(-0.01, 0.01)),
            Measurement("T", noise=Uniform(-0.5, 0.5)),
            Measurement("Ti", noise=Uniform(-0.5, 0.5)),
        ],
        cost=lambda v: -20_090 * v.CB + (0.1657 * v.Ti) ** 2,
        time_unit="s",
        defaults={
            "evaluation": {"scenarios": 2000},
            "nco_regression": {"ranges": {"Ti": [380, 450]}, "noise": False},  # as published
        },
    )
