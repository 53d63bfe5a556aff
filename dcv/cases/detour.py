"""A point mass that must pass a disc, which it can do on either side."""

from casadi import sqrt

from dcv.process.distributions import Normal, Uniform
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import Constraint, Input, Measurement, State

GOAL = 2.5  # on the x axis, beyond the disc of radius 1 at the origin


def detour(noise: float = 0.0) -> DynamicCase:
    """Reach the goal and keep clear of the disc. `noise` is each sensor's standard deviation."""
    states = [
        State("x", initial=Uniform(-3, -2.2)),
        State("y", initial=Uniform(-0.8, 0.8)),
        State("vx", initial=Uniform(0, 0.5)),
        State("vy", initial=Uniform(-0.3, 0.3)),
    ]
    return DynamicCase(
        "detour",
        states=states,
        inputs=[Input("ax", bounds=(-1, 1)), Input("ay", bounds=(-1, 1))],
        measurements=[
            Measurement(s.name, noise=Normal(0, noise) if noise else None) for s in states
        ],
        outputs=lambda v: {"gap": sqrt(v.x**2 + v.y**2 + 1e-9)},
        constraints=[Constraint("gap", bounds=(1, None))],
        dynamics=lambda v: {"x": v.vx, "y": v.vy, "vx": v.ax, "vy": v.ay},
        stage_cost=lambda v: (v.x - GOAL) ** 2 + v.y**2 + v.vx**2 + v.vy**2 + v.ax**2 + v.ay**2,
        sample_time=0.25,
        steps=60,
        horizon="infinite",
    )
