"""Limits that are active at every optimum are held, whatever the method."""

import numpy as np
import pytest

import dcv
from dcv import Constraint, Disturbance, Input, Measurement, Normal, Uniform

DATA = {"scenarios": 16, "validation": 8, "workers": 1}

pytestmark = pytest.mark.filterwarnings("error::dcv.RiskWarning")


@pytest.fixture(autouse=True)
def few_solves(monkeypatch):
    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 16)
    monkeypatch.setattr("dcv.evaluation.static._OPTIMAL_POINTS", 4)
    monkeypatch.setattr("dcv.methods.linear.regression._SAMPLES", 256)


def plant(bounds):
    """Feed a is worth all that g allows, and so is all of c. The best b then follows d."""
    return dcv.StaticCase(
        "throughput",
        inputs=[Input("a", bounds=(0, 20)), Input("b", bounds=(-5, 5)), Input("c", bounds=(0, 1))],
        disturbances=[Disturbance("d", distribution=Uniform(0.5, 1.5))],
        outputs=lambda v: {"g": v.a + v.b + v.d},
        constraints=[Constraint("g", bounds=bounds)],
        cost=lambda v: -2 * v.a + (v.b - v.d) ** 2 - v.c,
        measurements=[Measurement(name, noise=Normal(0, 1e-4)) for name in "gbcd"],
    )


def evaluated(case, method, **options):
    controller = dcv.fit(case, method, data=DATA)
    return dcv.evaluate(controller, case, scenarios=8, noise=False, data=DATA, **options)


@pytest.mark.parametrize(
    "method", ["exact_local", "gsoc", "lgsoc", "direct", "nco_regression", "gradient"]
)
def test_each_method_rests_on_the_limits_with_the_best_remaining_input(method):
    result = evaluated(plant((None, 10)), method, simulate=False)
    d = result.steady_states.disturbances[:, 0]
    wanted = np.column_stack([11 - 2 * d, d - 1, 1 + 0 * d])
    np.testing.assert_allclose(result.steady_states.inputs, wanted, atol=1e-3)
    assert result.metrics["no_solution_scenarios"] == 0


def test_a_curved_limit_is_held_less_its_back_off_in_time_too():
    case = dcv.StaticCase(
        "curved",
        inputs=[Input("u", bounds=(1, 20)), Input("c", bounds=(0, 1))],
        disturbances=[Disturbance("d", distribution=Uniform(0.5, 1.5))],
        outputs=lambda v: {"g": v.d * v.u**2 / 10},
        constraints=[Constraint("g", bounds=(None, 10))],
        cost=lambda v: v.c - 20 * v.u,
        measurements=[Measurement(n, noise=Normal(0, 0.5 if n == "g" else 0.01)) for n in "gucd"],
    )
    result = evaluated(case, "lgsoc", backoff={"g": 0.5})
    np.testing.assert_allclose(result.steady_states.constrained, 9.5)
    assert result.transient.constrained[-1] == pytest.approx([9.5], abs=1e-3)
    assert not result.transient.inputs[:, 1].any()
    assert sum("active at every optimum" in note for note in result.notes) == 2

    controller, options = dcv.fit(case, "lgsoc", data=DATA), {"simulate": False, "data": DATA}
    exact = dcv.evaluate(controller, case, scenarios=8, noise=False, **options)
    assert exact.metrics["loss_max"] < 1e-5
    assert any("without its back-off for noise" in note for note in exact.notes)
    noisy = dcv.evaluate(controller, case, scenarios=32, trials=400, **options).metrics
    assert noisy["risk_events"] <= 4


@pytest.mark.parametrize("method", ["lgsoc", "gradient"])
def test_an_equality_is_held_where_its_multiplier_changes_sign(method):
    case = dcv.StaticCase(
        "split",
        inputs=[Input(name, bounds=(-3, 3)) for name in "ab"],
        disturbances=[Disturbance("d", distribution=Uniform(0, 2))],
        outputs=lambda v: {"g": v.a + v.b - 1},
        constraints=[Constraint("g", bounds=(0, 0))],
        cost=lambda v: (v.a - v.d) ** 2 + v.b**2,
        measurements=[Measurement(name, noise=Normal(0, 1e-4)) for name in "gad"],
    )
    result = evaluated(case, method)
    d = result.steady_states.disturbances
    np.testing.assert_allclose(result.steady_states.inputs, (1 + d * [1, -1]) / 2, atol=1e-4)
    assert result.metrics["violation_share"] == {"g": 0}
    assert result.transient.constrained[-1] == pytest.approx([0], abs=1e-3)
