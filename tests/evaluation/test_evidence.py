"""The bound on the risk, the spectral radius and the times, on controllers that are known."""

import json

import numpy as np
import pytest
from scipy import stats

import dcv
from dcv.evaluation.risk import upper_bound
from tests.evaluation.laws import stepping, written
from tests.processes import tank

ONE = {"workers": 1}


@pytest.mark.parametrize(("events", "trials"), [(0, 299), (3, 1000), (40, 41)])
def test_at_the_bound_so_few_events_have_a_chance_of_five_percent(events, trials):
    assert stats.binom.cdf(events, trials, upper_bound(events, trials)) == pytest.approx(0.05)


def limited(**changes):
    """u = -x breaks this limit in a tenth of the scenarios: those that start above 0.8."""
    limit = dcv.Constraint("move", bounds=(-0.8, None))
    return stepping(outputs=lambda v: {"move": v.u}, constraints=[limit], **changes)


def test_the_bound_is_from_random_scenarios_even_if_the_tests_are_a_list():
    case = limited()
    controller, easy = written(case, lambda x: -x), {"x": [0.1, 0.2]}
    metrics = dcv.evaluate(controller, case, scenarios=easy, trials=500, data=ONE).metrics
    assert metrics["violation_max"]["move"] == 0
    assert metrics["risk_trials"] == 500
    assert 0.1 < metrics["risk_bound"] < 0.16
    assert "risk_bound" not in dcv.evaluate(controller, case, scenarios=easy, trials=0).metrics


def test_scenarios_that_no_controller_could_keep_do_not_count():
    level = dcv.State("x", initial=dcv.Uniform(-1, 1), bounds=(None, 0.3))
    case = stepping(states=[level], inputs=[dcv.Input("u", bounds=(-0.2, 0.2))])
    controller = written(case, lambda x: -x)
    for tests in ({"scenarios": 60}, {"scenarios": {"x": [0.1]}, "trials": 60}):
        metrics = dcv.evaluate(controller, case, data=ONE, **tests).metrics
        assert metrics["risk_events"] == 0
        assert 25 < metrics["risk_trials"] < 55


@pytest.mark.parametrize(("gain", "delay"), [(0.3, 0), (2.2, 0), (0.5, 1), (1.1, 1)])
def test_the_spectral_radius_is_that_of_the_characteristic_equation(gain, delay):
    sensors = [dcv.Measurement("x", delay=delay)]
    case = stepping(measurements=sensors, horizon="infinite", steps=6)
    controller = written(case, lambda x: -gain * x)
    evaluation = dcv.evaluate(controller, case, scenarios={"x": [0.1]}, trials=0, data=ONE)
    radius = np.abs(np.roots([1, -1, gain] if delay else [1, gain - 1])).max()
    assert evaluation.metrics["spectral_radius"] == pytest.approx(radius, abs=1e-6)
    assert any(note.startswith("Warning") for note in evaluation.notes) == (radius > 1)


def test_a_batch_has_no_spectral_radius_and_times_are_kept_apart(controller, tmp_path):
    case = stepping()
    assert (
        "spectral_radius"
        not in dcv.evaluate(written(case, lambda x: -x), case, scenarios=2).metrics
    )
    evaluation = dcv.evaluate(controller, tank(), scenarios=4)
    evaluation.plots.clear()
    evaluation.save(tmp_path)
    assert json.loads((tmp_path / "timing.json").read_text()) == {"format": 1, **evaluation.timing}
    assert None not in evaluation.timing.values()
    assert "seconds" not in (tmp_path / "metrics.json").read_text()


@pytest.mark.parametrize("noise", [None, dcv.Normal(0, 0.02)])
def test_neither_an_exact_sensor_nor_disturbances_that_look_alike_make_a_loop_seem_unstable(noise):
    case = tank(
        disturbances=[dcv.Disturbance(n, distribution=dcv.Uniform(0, 0.1)) for n in ("a", "b")],
        measurements=[dcv.Measurement("x", noise=noise)],
        dynamics=lambda v: {"x": 0.2 * v.x + v.u + v.a + v.b},
    )
    controller = dcv.fit(case, "mpc", data={"scenarios": 16, "validation": 16})
    assert dcv.evaluate(controller, case, scenarios=4).metrics["spectral_radius"] < 0.99
