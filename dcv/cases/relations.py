"""What no explicit policy can fit: case 1 of Zhou et al., "Dynamic Controlled Variables"."""

from casadi import if_else, sqrt

from dcv.process.distributions import Uniform
from dcv.process.relation import RelationCase
from dcv.process.variables import Disturbance, Input, Measurement

_SAMPLES = {"data": {"scenarios": 1500, "validation": 300}, "evaluation": {"scenarios": 400}}


def hyperbola() -> RelationCase:
    """Both branches of x^2 - y^2 = 1, for x from 1 to 10 in size."""
    return RelationCase(
        "hyperbola",
        inputs=[Input("y", bounds=(-11, 11))],
        disturbances=[Disturbance("s", distribution=Uniform(-9, 9))],
        outputs=lambda v: {"x": v.s + if_else(v.s >= 0, 1, -1)},
        measurements=[Measurement("x")],
        branches=[lambda v: {"y": sqrt(v.x**2 - 1)}, lambda v: {"y": -sqrt(v.x**2 - 1)}],
        defaults=_SAMPLES,
    )


def jump() -> RelationCase:
    """y = 3 x + 10 for x >= 0 and 3 x - 10 below, for x from -10 to 10."""
    return RelationCase(
        "jump",
        inputs=[Input("y", bounds=(-45, 45))],
        disturbances=[Disturbance("x", distribution=Uniform(-10, 10))],
        measurements=[Measurement("x")],
        branches=[lambda v: {"y": 3 * v.x + if_else(v.x >= 0, 10, -10)}],
        defaults=_SAMPLES,
    )
