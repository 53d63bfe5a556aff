"""Processes that ride their limits, in the units of a plant: h, degC and kW, or s and V."""

from typing import Any

import numpy as np
from casadi import fmax, sqrt

import dcv
from dcv import Disturbance, Input, Measurement, Normal, State, Uniform

COMFORT = (20, 24)


def heating() -> dcv.DynamicCase:
    """One room and its wall through one day, on a tariff with two peaks."""
    hour = np.arange(48) / 2
    peak = ((hour > 7) & (hour < 10)) | ((hour > 17) & (hour < 21))

    def dynamics(v: Any) -> dict[str, Any]:
        to_wall = 0.9 * (v.room - v.wall)
        return {
            "room": (v.heat - to_wall - 0.06 * (v.room - v.outside)) / 1.5,
            "wall": (to_wall - 0.1 * (v.wall - v.outside)) / 12,
        }

    weather = -4 * np.cos(2 * np.pi * (hour - 3) / 24)
    return dcv.DynamicCase(
        "heating",
        states=[
            State("room", initial=Uniform(20.3, 22), bounds=COMFORT),
            State("wall", initial=Uniform(17, 20)),
        ],
        inputs=[Input("heat", bounds=(0, 8))],
        disturbances=[
            Disturbance("outside", distribution=Uniform(-5, 8), profile=weather),
            Disturbance("price", profile=np.where(peak, 0.45, 0.2)),
        ],
        measurements=[
            Measurement("room", noise=Normal(0, 0.05)),
            Measurement("outside", noise=Normal(0, 0.2)),
        ],
        dynamics=dynamics,
        stage_cost=lambda v: v.price * v.heat,
        sample_time=0.5,
        steps=48,
        time_unit="h",
    )


def building() -> dcv.DynamicCase:
    """Two zones around a wall, day after day, with three hours of weather forecast."""

    def daily(delay: int) -> np.ndarray:
        return np.sin(2 * np.pi * (np.arange(24) - delay) / 24)

    def dynamics(v: Any) -> dict[str, Any]:
        between = (v.T2 - v.T1) / 8
        return {
            "T1": (v.Tout - v.T1) / 20 + between + (v.Tw - v.T1) / 4 + v.q1 / 2 + v.gain,
            "T2": (v.Tout - v.T2) / 15 - between + (v.Tw - v.T2) / 4 + v.q2 / 2,
            "Tw": (v.T1 + v.T2 - 2 * v.Tw) / 30,
        }

    zones = [State(name, initial=Uniform(20.5, 22), bounds=COMFORT) for name in ("T1", "T2")]
    return dcv.DynamicCase(
        "building",
        states=[*zones, State("Tw", initial=Uniform(19, 22))],
        inputs=[Input(name, bounds=(0, 5)) for name in ("q1", "q2")],
        disturbances=[
            Disturbance(
                "Tout", distribution=Uniform(0, 10), drift=Normal(0, 0.3), profile=4 * daily(9)
            ),
            Disturbance("gain", distribution=Uniform(0, 0.3), hold=4),
            Disturbance("price", profile=1 + 0.5 * daily(12)),
        ],
        measurements=[
            *(Measurement(zone.name, noise=Normal(0, 0.05)) for zone in zones),
            Measurement("Tout", noise=Normal(0, 0.3), preview=3),
        ],
        dynamics=dynamics,
        stage_cost=lambda v: v.price * (v.q1 + v.q2) + 0.05 * (v.q1**2 + v.q2**2),
        sample_time=1,
        steps=24,
        horizon="infinite",
        time_unit="h",
    )


def two_tanks() -> dcv.DynamicCase:
    """Keep the lower tank full. Its one sensor cannot tell the pump's gain from the outlet's."""

    def dynamics(v: Any) -> dict[str, Any]:
        upper, lower = (sqrt(fmax(level, 1e-3)) for level in (v.upper, v.level))
        return {"upper": v.kp * v.pump - 0.05427 * upper, "level": 0.03778 * upper - v.ko * lower}

    return dcv.DynamicCase(
        "two_tanks",
        states=[
            State("upper", initial=Uniform(4, 8), bounds=(None, 10)),
            State("level", initial=Uniform(4, 8), bounds=(None, 9)),
        ],
        inputs=[Input("pump", bounds=(0.4, 6.5), move_cost=0.5)],
        disturbances=[
            Disturbance("kp", distribution=Uniform.around(0.04348, 0.1)),
            Disturbance("ko", distribution=Uniform.around(0.03648, 0.1)),
        ],
        measurements=[Measurement("level", noise=Normal(0, 0.02))],
        dynamics=dynamics,
        stage_cost=lambda v: (9 - v.level) / 4,
        sample_time=4,
        steps=120,
        horizon="infinite",
        time_unit="s",
    )
