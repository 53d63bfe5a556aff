"""Newell and Lee's forced-circulation evaporator, as Su et al. and as Cao operate it."""

from typing import Any

from dcv.process.distributions import Uniform
from dcv.process.static import StaticCase
from dcv.process.variables import Disturbance, Held, Input, Measurement, State

FLOW = "kg/min"
_TEMPERATURES = (
    Disturbance("T1", "degC", distribution=Uniform.around(40, 0.2)),
    Disturbance("T200", "degC", distribution=Uniform.around(25, 0.2)),
)
# Flows are good to 2 % and the pressure to 2.5 % of their values at Su et al.'s nominal optimum.
_SENSORS = tuple(
    Measurement(name, unit, noise=Uniform(-error, error))
    for name, unit, error in (
        ("F5", FLOW, 0.02 * 8.136),
        ("T2", "degC", 1.0),
        ("T3", "degC", 1.0),
        ("F100", FLOW, 0.02 * 9.435),
        ("T201", "degC", 1.0),
        ("P2", "kPa", 0.025 * 51.4138),
        ("F2", FLOW, 0.02 * 1.3338),
        ("F200", FLOW, 0.02 * 217.7531),
        ("F3", FLOW, 0.02 * 24.7273),
        ("F1", FLOW, 0.02 * 9.4697),
    )
)


def evaporator(composition: float = 35.5) -> StaticCase:
    """Choose the cooling water and the feed for the most profit, in $/h: Su et al., section V.B."""
    return StaticCase(
        "evaporator",
        **_process(composition, Input("F1", FLOW, bounds=(0, 20), nominal=9.47)),
        disturbances=[Disturbance("X1", "%", distribution=Uniform.around(5, 0.05)), *_TEMPERATURES],
        measurements=_SENSORS,
        cost=lambda v: _utilities(v) + 0.2 * v.F1 - 4800 * v.F2,
        defaults={"evaluation": {"scenarios": 2000}},
    )


def evaporator_fixed_feed(composition: float = 35.5) -> StaticCase:
    """Choose the cooling water that treats a given feed at least cost, in $/h: Cao, section 4.

    Cao also measures T200, and has no noise. Designs allow for Su et al.'s sensor errors, which
    `evaluation.noise=true` applies in closed loop too.
    """
    return StaticCase(
        "evaporator_fixed_feed",
        **_process(composition),
        disturbances=[
            Disturbance("F1", FLOW, distribution=Uniform.around(10, 0.2)),
            Disturbance("X1", "%", distribution=Uniform.around(5, 0.2)),
            *_TEMPERATURES,
        ],
        measurements=[*_SENSORS, Measurement("T200", noise=Uniform(-1, 1))],
        cost=_utilities,
        defaults={"evaluation": {"scenarios": 2000, "noise": False}},
    )


def _process(composition: float, *more_inputs: Input) -> dict[str, Any]:
    """The model, with the level, the product `composition` and the steam pressure held."""
    return {
        "states": [
            State("L2", "m", initial=1),
            State("X2", "%", initial=composition),
            State("P2", "kPa", initial=52, bounds=(40, 80)),
        ],
        "inputs": [
            Input("F200", FLOW, bounds=(0, 400), nominal=220),
            *more_inputs,
            Input("F2", FLOW, bounds=(0, 5), nominal=1.4),
            Input("F3", FLOW, bounds=(0, 100), nominal=25),
            Input("P100", "kPa", bounds=(0, 400), nominal=400),
        ],
        "held": [Held("X2", composition, by="F2"), Held("L2", 1, by="F3"), Held("P100", 400)],
        "outputs": _outputs,
        "dynamics": lambda v: {
            "L2": (v.F1 - v.F4 - v.F2) / 20,
            "X2": (v.F1 * v.X1 - v.F2 * v.X2) / 20,
            "P2": (v.F4 - v.F5) / 4,
        },
        "time_unit": "min",
    }


def _outputs(v: Any) -> dict[str, Any]:
    T2 = 0.5616 * v.P2 + 0.3126 * v.X2 + 48.43
    T3 = 0.507 * v.P2 + 55.0
    T100 = 0.1538 * v.P100 + 90.0
    Q100 = 0.16 * (v.F1 + v.F3) * (T100 - T2)
    Q200 = 0.9576 * v.F200 * (T3 - v.T200) / (0.14 * v.F200 + 6.84)
    return {
        "T2": T2,
        "T3": T3,
        "F4": (Q100 - 0.07 * v.F1 * (T2 - v.T1)) / 38.5,
        "F5": Q200 / 38.5,
        "F100": Q100 / 36.6,
        "T201": v.T200 + 13.68 * (T3 - v.T200) / (0.14 * v.F200 + 6.84),
    }


def _utilities(v: Any) -> Any:
    """The cost of steam, cooling water and pumping."""
    return 600 * v.F100 + 0.6 * v.F200 + 1.009 * (v.F2 + v.F3)
