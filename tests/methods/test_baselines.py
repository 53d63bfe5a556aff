"""MPC and the nominal open loop."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv.errors import ConfigError, DcvError
from tests.processes import FEW, RICCATI_GAIN, leaking, linear_quadratic, pushed_to_a_limit, tank


def test_mpc_gives_the_riccati_feedback_for_as_long_as_it_runs():
    case = linear_quadratic()
    controller = dcv.fit(case, "mpc", data=FEW)
    assert controller.record.config["method"]["horizon"] < case.steps
    runs = dcv.evaluate(controller, case.lengthened(30), scenarios=3).runs
    assert_allclose(runs.inputs, -runs.states[:, :-1] @ RICCATI_GAIN.T, atol=4e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": "fixed", "terminal_cost": lambda v: 5 * (v.x - 1) ** 2},
        {"stage_cost": lambda v: (v.x - ca.sin(v.t / 2)) ** 2 + 0.01 * v.u**2},
        {
            "horizon": "fixed",
            "states": [dcv.State("x", initial=dcv.Uniform(0, 0.3))],
            "stage_cost": lambda v: 1 + 8 * v.u**2,
            "until": dcv.Constraint("x", bounds=(1, None)),
        },
    ],
    ids=["fixed", "reads the time", "free"],
)
def test_with_nothing_hidden_mpc_is_optimal_to_the_end(changes):
    case = tank(**changes)
    metrics = dcv.evaluate(dcv.fit(case, "mpc", data=FEW), case, scenarios=4).metrics
    assert abs(metrics["loss_mean"]) < 3e-3
    assert metrics["failed_scenarios"] == metrics["controller_status"]["not_converged"] == 0


def test_mpc_has_soft_constraints_and_takes_a_back_off():
    case, worst = pushed_to_a_limit(), {}
    for name, backoff in (("auto", "auto"), ("given", {"x": 0.1}), ("none", None)):
        controller = dcv.fit(case, "mpc", data=FEW, backoff=backoff, risk=None)
        worst[name] = dcv.evaluate(controller, case, scenarios=12, faults=False).metrics[
            "violation_max"
        ]["x"]
    assert worst["none"] > 0.02
    assert worst["given"] == worst["auto"] == 0
    assert controller.step([2.0]) == pytest.approx(-0.5, abs=1e-3)  # no input can keep the limit
    assert dcv.Status.NOT_CONVERGED not in controller.status


def test_an_mpc_in_python_is_saved_but_not_exported(tmp_path):
    controller = dcv.fit(leaking(), "mpc", data=FEW, horizon=6, real_time=False)
    controller.save(tmp_path / "model.ckpt")
    loaded, readings = dcv.load(tmp_path / "model.ckpt"), [[0.5], [0.45], [0.3]]
    assert_allclose(list(map(loaded.step, readings)), list(map(controller.step, readings)))
    with pytest.raises(DcvError, match="optimiser in Python"):
        controller.export(tmp_path / "mpc.c")
    with pytest.raises(DcvError, match="no controlled variable"):
        controller.cv([0.1])


def test_the_nominal_open_loop_ignores_what_it_measures():
    case = leaking(states=[dcv.State("x", initial=dcv.Uniform(0, 1))], horizon="fixed")
    evaluation = dcv.evaluate(dcv.fit(case, "nominal"), case, scenarios=4)
    planned = dcv.solve(case)[0].best.inputs
    assert_allclose(evaluation.runs.inputs, np.tile(planned, (4, 1, 1)), atol=1e-6)
    assert evaluation.metrics["loss_mean"] > 0


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (dcv.cases.toy_quadratic(), {}, "needs a dynamic model"),
        (tank(horizon="fixed"), {"horizon": 4}, "plans to its end"),
        (tank(), {"horizon": 0}, "method.horizon must be above 0"),
    ],
)
def test_an_mpc_that_makes_no_sense_is_refused(case, options, message):
    with pytest.raises(ConfigError, match=message):
        dcv.fit(case, "mpc", **options)
