"""A pendulum that must be swung up, which can be done to the left or to the right."""

from math import pi

from casadi import cos, sin

from dcv.process.distributions import Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Input, State

GRAVITY, GAIN = 15.0, 3.0  # angular acceleration of the level rod, and that of a unit torque


def pendulum(sample_time: float = 0.05, steps: int = 160, torque: float = 2.0) -> DynamicCase:
    """Bring the pendulum to the top, at angle 0, with a `torque` too weak to lift it directly."""
    return DynamicCase(
        "pendulum",
        states=[
            State("angle", "rad", initial=Uniform(-pi, pi), period=2 * pi),
            State("speed", "rad/s", initial=Uniform(-1, 1)),
        ],
        inputs=[Input("torque", "N m", bounds=(-torque, torque))],
        dynamics=lambda v: {"angle": v.speed, "speed": GRAVITY * sin(v.angle) + GAIN * v.torque},
        stage_cost=lambda v: 2 * (1 - cos(v.angle)) + 0.1 * v.speed**2 + 0.01 * v.torque**2,
        sample_time=sample_time,
        steps=steps,
        horizon="infinite",
        time_unit="s",
    )
