"""The guard under controllers that ignore their limits, where the safe input is known."""

import copy
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import dcv
from dcv import Constraint, Input, State, Status, Uniform
from dcv.guard.design import guard_for
from dcv.guard.quadratic import soft_program
from tests.evaluation.laws import stepping, written
from tests.exported import CompiledController
from tests.processes import QUICK, pushed_to_a_limit


def guarded(case, policy, **signals):
    controller = written(case, policy, **signals)
    return controller.with_guard(guard_for(case, controller.signals, 1e-3, "auto"))


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_program_agrees_with_a_general_solver(seed):
    rng, weights = np.random.default_rng(seed), np.array([1, 1, 0.01])
    target, J, r = rng.normal(size=3), rng.normal(size=(6, 3)), rng.normal(size=6)
    found = soft_program(weights, 6, 1e-2)(target, J, r, -0.7, 0.5).full().ravel()

    def cost(x):
        return weights @ (x - target) ** 2 + (np.maximum(J @ x + r, 0) ** 2).sum() / 1e-2

    assert (
        cost(found) <= minimize(cost, np.zeros(3), bounds=[(-0.7, 0.5)] * 3, tol=1e-12).fun + 1e-7
    )


def test_two_inputs_are_moved_to_the_nearest_safe_ones_and_safe_ones_are_left(tmp_path):
    case = stepping(
        states=[State("x", initial=Uniform(-1, 1), bounds=(None, 1))],
        inputs=[Input(name, bounds=(-1, 1)) for name in "uv"],
        dynamics=lambda v: {"x": v.x + v.u + 2 * v.v},
    )
    controller = guarded(case, lambda _: ca.MX(ca.DM([0.5, 0.5])))
    exported = CompiledController(controller, tmp_path)
    for each in (controller, exported):
        assert (each.step([-0.6]).tolist(), each.status) == ([0.5, 0.5], Status.OK)
        assert_allclose(each.step([0.5]), [0.3, 0.1], atol=0.01)  # 0.5 - (1, 2) / 5
        assert each.status == Status.GUARDED
    assert_allclose(controller.step([0.5], bounds={"v": (0.4, 1)}), [-0.3, 0.4], atol=0.02)


def test_an_input_is_left_alone_if_only_a_backup_far_from_it_is_safe():
    """Little coolant lets the reactor ignite if it is held, but full cooling after it does not."""
    controller = guarded(dcv.cases.cstr(), lambda _: ca.MX(0.45))
    for x1 in np.linspace(0.41, 0.44, 12):
        for x2 in np.linspace(0.65, 0.665, 12):
            controller.reset()
            assert controller.step([x1, x2]).tolist() == [0.45]


@pytest.mark.parametrize("lag", [{}, {"delay": 1}, {"rate": 0.6}], ids=str)
def test_a_cart_at_full_power_is_braked_in_time(lag):
    """The limit is two integrations from the input, so one sample's prediction comes too late."""
    case = stepping(
        states=[
            State("p", initial=Uniform(-0.2, 0), bounds=(None, 1)),
            State("w", initial=Uniform(0, 0.1)),
        ],
        inputs=[Input("u", bounds=(-1, 0.3), nominal=0, **lag)],
        dynamics=lambda v: {"p": v.w, "w": v.u},
        stage_cost=lambda v: v.u**2 - v.p,
        discrete=False,
        sample_time=0.5,
        steps=16,
    )
    rates = {"u": lag["rate"]} if "rate" in lag else {}
    controller = guarded(case, lambda _: ca.MX(0.3), rates=rates)
    runs = dcv.evaluate(controller, case, scenarios=4, trials=0, faults=False).runs
    assert runs.states[..., 0].max(axis=1).min() > 0.95
    assert runs.violations[:, 0].max() == 0


def test_a_limit_at_the_end_is_kept_only_there():
    case = stepping(constraints=[Constraint("x", bounds=(None, 1), terminal=True)], steps=4)
    controller, x = guarded(case, lambda _: ca.MX(0.9), seen_upper=np.array([9.0])), [0.0]
    for _ in range(4):
        x.append(x[-1] + controller.step(x[-1:])[0])
    assert_allclose(x, [0, 0.9, 1.8, 2.7, 1], atol=0.03)


@pytest.mark.parametrize("method", ["dcv", "nominal", "mpc"])
def test_by_default_any_method_keeps_a_limit_that_it_would_break(method, tmp_path):
    case = pushed_to_a_limit(measurements=[dcv.Measurement("x", noise=dcv.Normal(0, 0.01))])
    controller = dcv.fit(case, method, **QUICK if method == "dcv" else {"data": QUICK["data"]})
    controller.save(tmp_path / "model.ckpt")
    options = {
        "scenarios": 20 if method == "mpc" else 100,
        "trials": 0,
        "duration": 4,
        "faults": False,
    }
    kept, bare = (
        dcv.evaluate(c, case, **options) for c in (dcv.load(tmp_path), controller.with_guard(None))
    )
    assert kept.metrics["violation_share"]["x"] <= 0.01
    assert bare.metrics["violation_share"]["x"] > 0.3
    assert np.median(kept.runs.states[:, -1]) > 0.9
    if method == "dcv":
        for twin in (copy.deepcopy(controller), controller.module.to_controller()):
            assert_allclose(twin.step([0.99]), dcv.load(tmp_path).step([0.99]))
            assert Status.GUARDED in twin.status


def test_a_soft_limit_is_passed_where_that_pays():
    """x^2 - 6 x is least at 3. With a price p beyond 1, it is least at 3 - p / 2, or else at 1."""
    for price, best in ((2, 2), (50, 1)):
        limit = Constraint("u", bounds=(-2, 1), penalty=price)
        case = stepping(constraints=[limit], stage_cost=lambda v: v.u**2 - 6 * v.u)
        assert_allclose(dcv.solve(case)[0].best.inputs, best, atol=1e-3)
        static = dcv.StaticCase(
            "soft",
            inputs=case.inputs,
            measurements=[dcv.Measurement("u")],
            constraints=[limit],
            cost=lambda v: v.u**2 - 6 * v.u,
        )
        assert_allclose(dcv.solve(static)[0].best.inputs, best, atol=1e-3)


def noisy_valve():
    return stepping(
        states=[State("x", initial=Uniform(0, 1), bounds=(None, 1))],
        inputs=[Input("u", bounds=(-1, 1), noise=dcv.Normal(0, 0.05))],
        dynamics=lambda v: {"x": v.u},
        steps=40,
    )


def test_a_trusted_controller_gets_a_margin_only_once_it_has_needed_the_guard():
    case = noisy_valve()
    for wanted, inputs in ((0.95, [0.95, 0.95]), (1.0, [1, 1 - 3.09 * 0.05])):
        controller = guarded(case, lambda _, wanted=wanted: ca.MX(wanted))
        controller = controller.with_guard(replace(controller.guard, trusted=True))
        first = controller.step([0.5])
        assert_allclose([first[0], controller.step(first)[0]], inputs, atol=0.01)


def test_trust_ends_with_the_samples_that_training_has_run_for():
    case = noisy_valve()
    controller = guarded(case, lambda _: ca.MX(0.95))
    controller = controller.with_guard(replace(controller.guard, trusted=True, trusted_for=3))
    inputs = [controller.step([0.95])[0] for _ in range(30)]
    assert_allclose([*inputs[:3], inputs[-1]], [0.95, 0.95, 0.95, 1 - 3.09 * 0.05], atol=0.01)
    assert np.abs(np.diff(inputs)).max() < 0.01


def test_a_margin_ends_where_the_first_of_two_tied_disturbances_reaches_its_range():
    """The sensor shows that a - b = 0.9, so the hidden a + b is at most 1.1, and not 2."""
    case = stepping(
        states=[State("x", initial=0, bounds=(None, 1.5)), State("y", initial=0)],
        inputs=[Input("u", bounds=(-2, 2))],
        disturbances=[dcv.Disturbance(name, distribution=Uniform(0, 1)) for name in "ab"],
        measurements=[dcv.Measurement("y", noise=dcv.Normal(0, 1e-3))],
        dynamics=lambda v: {"x": v.u + v.a + v.b, "y": v.a - v.b},
        steps=20,
    )
    controller = guarded(case, lambda _: ca.MX(2.0))
    inputs = [controller.step([y])[0] for y in (0, 0.9, 0.9)]
    assert 1.5 - 1.2 < inputs[-1] < 1.5 - 1.1


def test_the_guard_does_not_feed_a_runaway_under_an_mpc_that_rides_its_limit():
    """Cold feed cools at once, and then reacts for long and heats twice as much."""
    case = stepping(
        states=[
            State("T", initial=Uniform(0.8, 0.9), bounds=(None, 1)),
            State("stock", initial=0.5),
        ],
        inputs=[Input("feed", bounds=(0, 2))],
        measurements=[dcv.Measurement("T", noise=dcv.Normal(0, 0.005))],
        dynamics=lambda v: {
            "T": 0.5 * v.T + v.stock - 0.5 * v.feed,
            "stock": 0.95 * v.stock + 0.05 * v.feed,
        },
        stage_cost=lambda v: -v.feed + 0.05 * v.feed**2,
        steps=60,
    )
    controller = dcv.fit(case, "mpc", real_time=False, data=QUICK["data"])
    riding = controller.with_law(controller.signals, replace(controller.law, backoff={}))
    result, before = (
        dcv.evaluate(c, case, scenarios=3, trials=0, duration=1, faults=False)
        for c in (controller, riding.with_guard(controller.guard))
    )
    assert result.metrics["violation_max"]["T"] == 0 < before.metrics["violation_max"]["T"]
    assert np.median(result.runs.states[:, 30:, 0]) > 0.9
