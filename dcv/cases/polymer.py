"""The industrial semi-batch polymerisation of Lucia et al. (2014): stiff, and in least time."""

from typing import Any

from casadi import exp

from dcv.process.distributions import Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Constraint, Disturbance, Input, State

ACTIVATION, GAS_CONSTANT = 8500.0, 8.314
T_FEED, T_SET, WATER_IN_FEED = 298.15, 363.15, 0.333
CP_REACTOR, CP_FEED, CP_WATER, CP_STEEL = 5.0, 3.0, 4.2, 0.47  # kJ/(kg K)
M_STEEL, M_JACKET, M_LOOP, M_COOLANT = 39_000.0, 5000.0, 200.0, 1000.0  # kg
FLOW_JACKET, FLOW_LOOP, FLOW_COOLANT = 3e5, 2e4, 1e5  # kg/h
WALL_AREA, EXCHANGER = 65.0, 3.6e6  # m2, and kJ/(h K)


def polymer(sample_time: float = 50 / 3600, steps: int = 200, spread: float = 0.3) -> DynamicCase:
    """Make 20,680 kg of polymer within 2 K of the set point, safely even if the cooling fails.

    The reactor holds water (W), monomer (A) and polymer (P). It is cooled through its steel wall
    (S) by a jacket (M), and by an external loop (EK) with its own coolant (AWT). `spread` is the
    relative range of the heat of reaction and of the rate constant.
    """

    def outputs(v: Any) -> dict[str, Any]:
        return {"T_adiab": v.TR + v.dH * v.mA / (CP_REACTOR * (v.mW + v.mA + v.mP))}

    def dynamics(v: Any) -> dict[str, Any]:
        mass, conversion = v.mW + v.mA + v.mP, v.mP / (v.mA + v.mP)
        rate = v.k0 * (4 * (1 - conversion) + 32 * conversion) * v.mA / mass
        in_reactor = rate * exp(-ACTIVATION / (GAS_CONSTANT * v.TR)) * (mass - M_LOOP)
        in_loop = rate * exp(-ACTIVATION / (GAS_CONSTANT * v.TEK)) * M_LOOP

        wall = WALL_AREA * (17_280 * v.mW + 3600 * v.mA + 360 * v.mP) / mass
        to_steel, to_jacket = wall * (v.TR - v.TS), wall * (v.TS - v.TM)
        to_loop = FLOW_LOOP * CP_REACTOR * (v.TR - v.TEK)
        to_coolant = EXCHANGER * (v.TEK - v.TAWT)
        to_feed = CP_FEED * v.feed * (v.TR - T_FEED)
        return {
            "mW": WATER_IN_FEED * v.feed,
            "mA": (1 - WATER_IN_FEED) * v.feed - in_reactor - in_loop,
            "mP": in_reactor + in_loop,
            "TR": (v.dH * in_reactor - to_feed - to_steel - to_loop) / (CP_REACTOR * mass),
            "TS": (to_steel - to_jacket) / (CP_STEEL * M_STEEL),
            "TM": (FLOW_JACKET * (v.TM_in - v.TM) + to_jacket / CP_WATER) / M_JACKET,
            "TEK": (v.dH * in_loop + to_loop - to_coolant) / (CP_REACTOR * M_LOOP),
            "TAWT": (FLOW_COOLANT * (v.TAWT_in - v.TAWT) + to_coolant / CP_WATER) / M_COOLANT,
        }

    return DynamicCase(
        "polymer",
        states=[
            State("mW", "kg", initial=10_000),
            State("mA", "kg", initial=853),
            State("mP", "kg", initial=26.5),
            State("TR", "K", initial=T_SET, bounds=(T_SET - 2, T_SET + 2)),
            State("TS", "K", initial=T_SET),
            State("TM", "K", initial=T_SET),
            State("TEK", "K", initial=308.15),
            State("TAWT", "K", initial=308.15),
        ],
        inputs=[
            Input("feed", "kg/h", bounds=(0, 30_000)),
            Input("TM_in", "K", bounds=(333.15, 373.15)),
            Input("TAWT_in", "K", bounds=(333.15, 373.15)),
        ],
        disturbances=[
            Disturbance("dH", "kJ/kg", distribution=Uniform.around(950, spread)),
            Disturbance("k0", distribution=Uniform.around(7, spread)),
        ],
        outputs=outputs,
        dynamics=dynamics,
        stage_cost=lambda v: 1,
        constraints=[Constraint("T_adiab", "K", bounds=(None, 382.15))],
        until=Constraint("mP", "kg", bounds=(20_680, None)),
        sample_time=sample_time,
        steps=steps,
        time_unit="h",
    )
