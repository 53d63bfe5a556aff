"""The robustness report agrees with what a loop's closed form says."""

import pytest

import dcv
from dcv import Constraint, Input, Parameter, State, Uniform
from dcv.evaluation.robustness import add_robustness
from tests.evaluation.laws import stepping, written


def test_each_margin_of_a_deadbeat_loop(monkeypatch):
    """The first move aims at 1 from 0, and the limit is 1.15. With a lag, it asks for too much."""
    case = stepping(
        states=[State("x", initial=0)],
        inputs=[Input("u", bounds=(-3, 3))],
        parameters=[Parameter("k", distribution=Uniform(3.999, 4.001))],
        dynamics=lambda v: {"x": v.x + (v.k / 4) ** 4 * v.u},
        stage_cost=lambda v: 1e-3 * (v.x - 1) ** 2 + (v.u - 0.3) ** 2,
        constraints=[Constraint("x", bounds=(None, 1.15))],
    )
    monkeypatch.setattr("dcv.evaluation.dynamic.add_robustness", add_robustness)
    result = dcv.evaluate(written(case, lambda seen: 1 - seen[0]), case, scenarios=4)
    found = result.metrics["robustness"]
    assert found["margins"]["gain of u"] == pytest.approx(0.1)
    assert found["margins"]["value of k"] == pytest.approx(0.02)  # 1.05 ** 4 is 1.22
    assert (found["weakest"], found["margins"]["lag of u"]) == ("lag of u", pytest.approx(0.1))
    assert (
        "The loop is weakest against the lag of u. At 0.2 samples, a limit breaks, or a run fails."
        in result.notes
    )


def test_the_bias_that_doubles_a_static_loss(monkeypatch):
    """The best input is d, which a sensor of the range 2 reads with a deviation of 0.15."""
    case = dcv.StaticCase(
        "follow",
        inputs=[Input("u", bounds=(-5, 5))],
        disturbances=[dcv.Disturbance("d", distribution=Uniform(-1, 1))],
        measurements=[dcv.Measurement("d", noise=dcv.Normal(0, 0.15)), dcv.Measurement("u")],
        cost=lambda v: (v.u - v.d) ** 2,
    )
    monkeypatch.setattr("dcv.evaluation.static.add_robustness", add_robustness)
    found = dcv.evaluate(dcv.fit(case, "exact_local"), case).metrics["robustness"]
    assert found["margins"]["bias of d"] == pytest.approx(0.1, rel=0.02)
