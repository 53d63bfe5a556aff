"""MPC as one compiled step agrees with closed forms, with the full solver, and with its export."""

import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv import Constraint, Input, State, Status, Uniform
from dcv.errors import DesignError
from tests.processes import FEW, RICCATI_GAIN, linear_quadratic, tank


def test_it_is_the_linear_quadratic_regulator_where_no_limit_binds():
    controller = dcv.fit(linear_quadratic(), "mpc", data=FEW, horizon=20)
    assert controller.law.kind == "real_time_mpc"
    assert_allclose(controller.step([0.4, -0.7]), -RICCATI_GAIN @ [0.4, -0.7], atol=1e-5)
    assert controller.status == Status.OK


def test_a_batch_with_limits_a_delay_and_a_rate_follows_its_optimum(tmp_path):
    case = tank(
        states=[State("x", initial=Uniform(0, 0.2), bounds=(None, 0.7))],
        inputs=[Input("u", bounds=(-0.5, 0.5), rate=0.3, delay=1)],
        dynamics=lambda v: {"x": v.u - 0.3 * v.x**2},
        stage_cost=lambda v: (v.x - 1) ** 2 + 0.2 * v.u**2,
        constraints=[Constraint("x", bounds=(None, 0.4), terminal=True)],
        horizon="fixed",
        steps=12,
    )
    dcv.fit(case, "mpc", data=FEW, real_time=True, risk=None).save(tmp_path / "model.ckpt")
    controller = dcv.load(tmp_path)
    result = dcv.evaluate(controller, case, scenarios={"x": [0.13]}, trials=0)
    best = dcv.solve(case, {"x": [0.13]})[0].best
    assert_allclose(result.runs.inputs[0, :-1], best.inputs[:-1], atol=5e-3)
    assert np.max(result.runs.violations) < 1e-3
    controller.export(tmp_path / "mpc.c")
    sources = [tmp_path / "mpc.c", tmp_path / "mpc_check.c"]
    subprocess.run(
        ["cc", "-DMPC_CHECK", *sources, "-lm", "-o", tmp_path / "check"], check=True, timeout=100
    )
    subprocess.run([tmp_path / "check"], check=True, timeout=100)


def test_what_it_cannot_do_is_left_to_the_full_solver():
    case = tank(constraints=[Constraint("x", bounds=(0, 0), terminal=True)], horizon="fixed")
    controller = dcv.fit(case, "mpc", data=FEW)
    assert (
        "This MPC runs its optimiser in Python, as it has an equality." in controller.record.notes
    )
    with pytest.raises(DesignError, match="cannot run in real time, as it has an equality"):
        dcv.fit(case, "mpc", data=FEW, real_time=True)
