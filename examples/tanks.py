"""Two tanks, one above the other, whose constants are unknown. Levels and the pump are in volts.

This is the rig of the Cascaded Tanks benchmark (Schoukens, Mattsson, Wigren and Noël, 2016).
"""

from typing import Any

from casadi import fmax, sqrt
from torch import manual_seed, nn

import dcv
from dcv import Parameter, Uniform

BRIM = 10


def tanks(model: str = "overflow", seed: int = 0) -> dcv.DynamicCase:
    """The `model` is "plain", "overflow", or the plain one with a "learnt" part."""

    def dynamics(v: Any) -> dict[str, Any]:
        upper, lower = (sqrt(fmax(level, 1e-3)) for level in (v.upper, v.lower))
        rates = [v.k4 * v.pump - v.k1 * upper, v.k2 * upper - v.k3 * lower]
        if model == "overflow":
            spill, waste = (fmax(level - BRIM, 0) for level in (v.upper, v.lower + v.offset))
            rates[0] -= v.k5 * v.upper + spill
            rates[1] += v.k6 * v.upper - v.k7 * v.lower + v.caught * spill - waste
        if model == "learnt":
            missed = v.missed(v.upper, v.lower, v.pump)
            rates = [rates[0] + missed[0], rates[1] + missed[1]]
        return {"upper": rates[0], "lower": rates[1]}

    parameters: list[Any] = [
        Parameter(f"k{i}", distribution=Uniform(0.005, 0.2)) for i in (1, 2, 3, 4)
    ]
    if model == "overflow":
        parameters += [Parameter(f"k{i}", distribution=Uniform(-0.05, 0.05)) for i in (5, 6, 7)]
        parameters += [Parameter("caught", distribution=Uniform(0, 1))]
        parameters += [Parameter("offset", "V", distribution=Uniform(-3, 3))]
    if model == "learnt":
        manual_seed(seed)
        parameters += [
            dcv.Learnt("missed", nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2)))
        ]
    return dcv.DynamicCase(
        "tanks",
        states=[dcv.State(name, "V", initial=Uniform(3, 8)) for name in ("upper", "lower")],
        inputs=[dcv.Input("pump", "V", bounds=(0.4, 6.5), move_cost=0.5)],
        parameters=parameters,
        outputs=lambda v: {"level": v.lower + (v.offset if model == "overflow" else 0)},
        measurements=[dcv.Measurement("level", "V")],
        dynamics=dynamics,
        stage_cost=lambda v: (v.level - 7) ** 2,
        sample_time=4,
        steps=120,
        horizon="infinite",
        time_unit="s",
    )
