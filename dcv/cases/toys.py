"""Two static problems with one input and one disturbance, small enough to solve by hand."""

from dcv.process.distributions import Uniform
from dcv.process.static import StaticCase
from dcv.process.variables import Constraint, Disturbance, Input, Measurement

_EVALUATION = {"scenarios": 2000, "sampling": "sobol"}


def toy_quadratic() -> StaticCase:
    """Follow d with u, which y2 shows only through a parabola: Eqs. 12-14 of the NCO regression."""
    return StaticCase(
        "toy_quadratic",
        inputs=[Input("u", bounds=(-2, 2), nominal=0)],
        disturbances=[Disturbance("d", distribution=Uniform(-1, 1))],
        outputs=lambda v: {"y1": v.u, "y2": v.u**2 / 4 + v.d},
        measurements=[Measurement("y1"), Measurement("y2")],
        cost=lambda v: (v.u - v.d) ** 2 / 2,
        defaults={"evaluation": _EVALUATION, "nco_regression": {"ranges": {"u": [-1, 1]}}},
    )


def toy_constrained() -> StaticCase:
    """Follow d with u while y2 <= 0, which binds for d > 2: Eqs. 29-31 of Su et al."""
    return StaticCase(
        "toy_constrained",
        inputs=[Input("u", bounds=(0, 4), nominal=2)],
        disturbances=[Disturbance("d", distribution=Uniform(0.5, 4))],
        outputs=lambda v: {"y1": v.u, "y2": v.u**2 / 4 - v.d / 2},
        measurements=[Measurement("y1"), Measurement("y2")],
        constraints=[Constraint("y2", bounds=(None, 0))],
        cost=lambda v: (v.u - v.d) ** 2 / 2,
        time_unit="s",
        defaults={"evaluation": _EVALUATION},
    )
