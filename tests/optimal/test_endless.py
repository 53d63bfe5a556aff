"""An infinite horizon is solved, trained and evaluated as operation that goes on."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from scipy.optimize import linprog

import dcv
from dcv import Disturbance, Input, Measurement, Normal, State, Uniform
from dcv.errors import CaseError, ControlError
from dcv.optimal.orbit import nominal_orbit
from tests.evaluation.laws import stepping, written
from tests.processes import FEW, QUICK

PRICE = np.array([1.0, 3, 2, 4])


def silo(**changes):
    """It loses 0.2 a sample, and filling it costs. A finite horizon would run it empty."""
    parts = {
        "states": [State("x", initial=Uniform(3, 4), bounds=(0, 9))],
        "inputs": [Input("u", bounds=(0, 1))],
        "dynamics": lambda v: {"x": v.x + v.u - 0.2},
        "stage_cost": lambda v: 2 * v.u + v.u**2,
        "steps": 10,
        "horizon": "infinite",
    }
    return stepping(**parts | changes)


def tariff(**changes):
    parts = {
        "states": [State("x", initial=Uniform(0.2, 0.4), bounds=(0, 0.5))],
        "disturbances": [Disturbance("price", profile=PRICE)],
        "stage_cost": lambda v: v.price * v.u,
        "steps": 4,
    }
    return silo(**parts | changes)


def test_work_is_not_put_off_beyond_the_horizon():
    assert_allclose(dcv.solve(silo())[0].best.inputs, 0.2, atol=1e-3)
    load = [Disturbance("d", distribution=Uniform(0.1, 0.3))]
    loaded = silo(disturbances=load, dynamics=lambda v: {"x": v.x + v.u - v.d})
    assert_allclose(dcv.solve(loaded, {"d": [0.28]})[0].best.inputs, 0.28, atol=1e-3)
    own = silo(terminal_cost=lambda v: -2.2 * v.x)  # is left as it is
    assert_allclose(dcv.solve(own)[0].best.inputs, 0.1, atol=1e-3)


def test_a_continuous_store_has_the_same_steady_operation():
    flowing = {"discrete": False, "sample_time": 0.5, "dynamics": lambda v: {"x": v.u - 0.2}}
    assert_allclose(dcv.solve(silo(**flowing))[0].best.inputs, 0.2, atol=1e-3)
    orbit = nominal_orbit(silo(**flowing))
    assert (orbit.cost, orbit.costates.item()) == pytest.approx((0.5 * 0.44, -2.4), rel=1e-5)


def test_an_inverse_response_gets_the_stabilising_feedback():
    A, B, C = np.array([[0.3, 0], [1, 0.2]]), np.array([[1.0], [0]]), np.array([[1, -0.95]])
    case = stepping(
        states=[State("x", size=2, initial=Uniform(-1, 1))],
        inputs=[Input("u", bounds=(-40, 40))],
        dynamics=lambda v: {"x": A @ v.x + B @ v.u},
        stage_cost=lambda v: (C @ v.x) ** 2,  # has a zero at 1.15
        steps=8,
        horizon="infinite",
    )
    P = solve_discrete_are(A, B, C.T @ C, 0)
    best = dcv.solve(case, {"x": [[0.5, -0.3]]})[0].best
    assert_allclose(best.inputs, -best.states[:-1] @ (B.T @ P @ A).T / (B.T @ P @ B), atol=1e-3)
    assert best.cost == pytest.approx(best.states[0] @ P @ best.states[0], rel=1e-4)


@pytest.mark.parametrize("method", ["dcv", "mpc"])
def test_a_daily_profile_repeats_for_ever_at_the_cost_of_the_best_cycle(method):
    filling = np.hstack([np.ones((4, 1)), np.tri(4)])  # from (the first level, inputs) to levels
    drawn = 0.2 * np.arange(1, 5)
    limits = np.vstack([filling, -filling]), np.append(drawn + 0.5, -drawn)
    best = linprog([0, *PRICE], *limits, [[0, 1, 1, 1, 1]], [0.8]).fun / 4
    controller = dcv.fit(tariff(), method, **QUICK if method == "dcv" else {"data": FEW})
    long = dcv.evaluate(controller, tariff(), scenarios=2, trials=0, duration=200).metrics[
        "long_run"
    ]
    assert (long["duration"], long["violation_max"]["x"]) == (200, 0)
    assert long["best_steady_cost"] == pytest.approx(best, rel=1e-5)
    assert long["average_cost"] == pytest.approx(best, rel=0.05)


def test_only_what_repeats_within_a_run_is_a_cycle():
    assert tariff(steps=6).cycle == 4
    assert silo(stage_cost=lambda v: (2 + ca.sin(2 * np.pi * v.t / 5)) * v.u).cycle == 10
    assert tariff(steps=3).cycle == 0
    with pytest.raises(CaseError, match="has 4 values, but a run has 6"):
        tariff(steps=6, horizon="fixed")
    ramp = silo(stage_cost=lambda v: (v.u - v.t / 10) ** 2, steps=3)
    controller = dcv.fit(ramp, "nominal", data=FEW, risk=None)
    with pytest.raises(ControlError, match="ended after 3 steps"):
        [controller.step([3]) for _ in range(4)]


def test_the_long_run_shows_what_the_short_one_hides():
    """With no filling, the silo runs out in sample 16, and then lacks 0.2 more in each."""
    idle, options = written(silo(), lambda _: ca.MX(0)), {"scenarios": {"x": [3]}, "trials": 0}
    evaluation = dcv.evaluate(idle, silo(), duration=25, **options)
    long = evaluation.metrics["long_run"]
    assert evaluation.metrics["violation_max"]["x"] == 0
    keys = "violation_max", "violation_integral", "violation_time_share"
    assert [long[key]["x"] for key in keys] == pytest.approx([2, 11, 10 / 25])
    assert (long["average_cost"], long["best_steady_cost"]) == pytest.approx((0, 0.44))
    assert evaluation.notes[0].startswith("Warning: the long runs break the limits of x")


def test_estimates_that_no_sensor_tells_apart_stay_within_their_training():
    """One level cannot tell a leak's size from the inflow's."""
    case = stepping(
        states=[State("x", initial=Uniform(4, 6))],
        disturbances=[
            Disturbance("leak", distribution=Uniform(0.2, 0.4), drift=Normal(0, 0.004)),
            Disturbance("inflow", distribution=Uniform(0.5, 1.5), drift=Normal(0, 0.02)),
        ],
        measurements=[Measurement("x", noise=Normal(0, 0.05))],
        dynamics=lambda v: {"x": (1 - v.leak) * v.x + v.inflow + v.u},
        stage_cost=lambda v: (v.x - 5) ** 2,
        steps=16,
        horizon="infinite",
    )
    controller, x = dcv.fit(case, **QUICK), [5.0]
    for noise in np.random.default_rng(0).normal(0, 0.05, 20_000):
        x.append(0.7 * x[-1] + 1 + controller.step([x[-1] + noise])[0])
    assert 0.15 < controller.estimate["leak"] < 0.45
    assert np.mean(x[-2000:]) == pytest.approx(5, abs=0.03)
