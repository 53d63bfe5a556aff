"""A binary distillation column after Hahn and Edgar: many states, of which four are measured."""

from typing import Any

import numpy as np

from dcv.errors import CaseError
from dcv.process.distributions import Normal, Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Disturbance, Input, Measurement, State

VOLATILITY, FEED, DISTILLATE = 1.6, 0.4, 0.2
CONDENSER, TRAY, REBOILER = 0.5, 0.25, 1.0  # hold-ups
PURITY, REFLUX = 0.92, 3.0


def column(trays: int = 32, sample_time: float = 2.0, steps: int = 60) -> DynamicCase:
    """Hold the purity x0 of the distillate with the reflux ratio, whatever the feed's fraction z.

    `trays` counts the condenser, which is the first, and the reboiler, which is the last.
    """
    if not (isinstance(trays, int) and trays >= 5):
        raise CaseError(f"The column needs a whole number of trays, 5 or more, not {trays!r}.")
    feed_tray = trays // 2

    def dynamics(v: Any) -> dict[str, Any]:
        x = [v[f"x{i}"] for i in range(trays)]
        reflux = v.reflux * DISTILLATE
        vapour = reflux + DISTILLATE
        # The net flow of the light component down from each tray to the next.
        down = [
            (reflux + FEED * (i >= feed_tray)) * x[i]
            - vapour * VOLATILITY * x[i + 1] / (1 + (VOLATILITY - 1) * x[i + 1])
            for i in range(trays - 1)
        ]
        rates = [
            (-down[0] - DISTILLATE * x[0]) / CONDENSER,
            *(
                (down[i - 1] - down[i] + FEED * v.z * (i == feed_tray)) / TRAY
                for i in range(1, trays - 1)
            ),
            (down[-1] - (FEED - DISTILLATE) * x[-1]) / REBOILER,
        ]
        return {f"x{i}": rate for i, rate in enumerate(rates)}

    profile = np.linspace(0.935, 0.065, trays).tolist()
    sensors = (0, trays // 4, 3 * trays // 4, trays - 1)
    return DynamicCase(
        "column",
        states=[State(f"x{i}", initial=fraction) for i, fraction in enumerate(profile)],
        inputs=[Input("reflux", bounds=(1, 6), nominal=REFLUX)],
        disturbances=[Disturbance("z", distribution=Uniform(0.45, 0.55))],
        measurements=[Measurement(f"x{i}", noise=Normal(0, 0.002)) for i in sensors],
        dynamics=dynamics,
        stage_cost=lambda v: 1e3 * (v.x0 - PURITY) ** 2 + 1e-2 * (v.reflux - REFLUX) ** 2,
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
        time_unit="min",
    )
