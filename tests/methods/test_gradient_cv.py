"""The automatic gradient, against the one that Cao derives by hand."""

import numpy as np
import pytest

import dcv
from dcv.errors import CheckpointError, ConfigError, DesignError
from dcv.plant.steady import SteadyPlant

DATA = {"scenarios": 16, "workers": 1}


def test_it_is_equation_16_at_any_steady_state(tmp_path):
    case = dcv.cases.evaporator_fixed_feed()
    dcv.fit(case, "gradient", data=DATA, risk=None).save(tmp_path / "model.ckpt")
    controller, rng = dcv.load(tmp_path / "model.ckpt"), np.random.default_rng(0)
    state = SteadyPlant(case).settle(
        rng.uniform(120, 400, (40, 1)), case.nominal * rng.uniform(0.8, 1.2, (40, 4))
    )
    y = dict(zip([m.name for m in case.measurements], state.measurements.T, strict=True))
    heating = 6.306 * (0.16 * (y["F1"] + y["F3"]) + 0.07 * y["F1"]) / (151.52 - y["T2"])
    G = 0.6 - 0.5538 * (y["T201"] - y["T200"]) / y["F200"] * (heating + 42 * y["F1"] / 36.6)
    rows = np.column_stack([y[name] for name in controller.measurements])  # so all are measured
    assert np.ptp(G) > 1
    np.testing.assert_allclose([controller.cv(row)[0] for row in rows], G, atol=5e-4)


def test_what_is_not_measured_makes_it_a_benchmark():
    case = dcv.cases.toy_quadratic()
    controller = dcv.fit(case, "gradient", data=DATA)
    assert controller.measurements == ["y1", "d"]
    assert controller.cv([0.7, 0.2]) == pytest.approx([0.5])
    evaluation = dcv.evaluate(controller, case, scenarios=8, simulate=False, data=DATA)
    assert evaluation.metrics["given_unmeasured"] == ["d"]
    assert any("benchmark" in note and "values of d" in note for note in evaluation.notes)

    controller.record.metrics.clear()  # no other controller is handed a disturbance
    with pytest.raises(CheckpointError, match="has the inputs"):
        dcv.evaluate(controller, case)


def test_a_cost_with_no_minimum_of_its_own_is_refused():
    case = dcv.StaticCase(
        "linear",
        inputs=[dcv.Input("u", bounds=(0, 1))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-1, 1), nominal=0.5)],
        measurements=[dcv.Measurement("u")],
        cost=lambda v: v.d * v.u,
    )
    with pytest.raises(DesignError, match="not positive definite"):
        dcv.fit(case, "gradient", data=DATA)


def test_a_dynamic_case_is_refused():
    with pytest.raises(ConfigError, match="steady-state model"):
        dcv.fit(dcv.cases.cstr(), "gradient")
