"""A binary distillation column after Hahn and Edgar: many states, of which four are measured."""

from typing import Any

import numpy as np
from casadi import vertcat

from dcv.errors import CaseError
from dcv.process.distributions import Normal, Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Disturbance, Input, Measurement, State

VOLATILITY, FEED, DISTILLATE = 1.6, 0.4, 0.2
CONDENSER, TRAY, REBOILER = 0.5, 0.25, 1.0  # hold-ups
PURITY, REFLUX = 0.92, 3.0


def column(trays: int = 32, sample_time: float = 2.0, steps: int = 60) -> DynamicCase:
    """Hold the purity x[0] of the distillate with the reflux ratio, whatever the feed's z.

    `trays` counts the condenser, which is the first, and the reboiler, which is the last.
    """
    if not (isinstance(trays, int) and trays >= 5):
        raise CaseError(f"The column needs a whole number of trays, 5 or more, not {trays!r}.")
    feed = FEED * (np.arange(trays) == trays // 2)
    hold_ups = np.array([CONDENSER, *[TRAY] * (trays - 2), REBOILER])

    def dynamics(v: Any) -> dict[str, Any]:
        liquid = v.reflux * DISTILLATE + feed.cumsum()[:-1]
        vapour = (v.reflux + 1) * DISTILLATE
        y = VOLATILITY * v.x / (1 + (VOLATILITY - 1) * v.x)
        # The net flow of the light component down into each tray, and out of the last.
        down = vertcat(
            -DISTILLATE * v.x[0],
            liquid * v.x[:-1] - vapour * y[1:],
            (FEED - DISTILLATE) * v.x[-1],
        )
        return {"x": (down[:-1] - down[1:] + feed * v.z) / hold_ups}

    sensors = (0, trays // 4, 3 * trays // 4, trays - 1)
    return DynamicCase(
        "column",
        states=[State("x", size=trays, initial=np.linspace(0.935, 0.065, trays))],
        inputs=[Input("reflux", bounds=(1, 6), nominal=REFLUX)],
        disturbances=[Disturbance("z", distribution=Uniform(0.45, 0.55))],
        measurements=[Measurement(f"x[{i}]", noise=Normal(0, 0.002)) for i in sensors],
        dynamics=dynamics,
        stage_cost=lambda v: 1e3 * (v.x[0] - PURITY) ** 2 + 1e-2 * (v.reflux - REFLUX) ** 2,
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
        time_unit="min",
    )
