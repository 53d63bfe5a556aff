"""Optimal steady states, against published optima, closed forms and SciPy."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import dcv
from dcv.optimal.problem import Problem
from dcv.optimal.static import StaticSolver


def solve(case, d=None, **settings):
    scenario = case.nominal if d is None else np.array(d, dtype=float)
    return StaticSolver(Problem(case, **settings)).solve(scenario, None)


def scalar(cost, **more):
    return dcv.StaticCase(
        "scalar",
        inputs=[dcv.Input("u", bounds=(-2, 2))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-1, 1))],
        measurements=[dcv.Measurement("u")],
        cost=cost,
        **more,
    )


@pytest.mark.parametrize(
    ("name", "cost", "values"),
    [
        ("exothermic_cstr", -5149.31, {"Ti": 424.292, "T": 426.803}),
        ("evaporator", -582.23, {"F200": 217.74, "F1": 9.469, "P2": 51.41}),
        ("evaporator_fixed_feed", 6178.25, {"F200": 230.54, "P2": 56.43, "F3": 28.00}),
    ],
)
def test_nominal_optima(name, cost, values):
    case = getattr(dcv.cases, name)()
    (best,) = solve(case).optima
    found = dict(zip([m.name for m in case.measurements], best.measurements[0], strict=True))
    assert best.cost == pytest.approx(cost, abs=0.006)
    assert {key: found[key] for key in values} == pytest.approx(values, abs=0.006)


@pytest.mark.parametrize("d", [0.7, 1.9, 2.1, 3.5])
def test_the_toy_meets_its_conditions_of_optimality(d):
    (best,) = solve(dcv.cases.toy_constrained(), [d]).optima
    u = min(d, np.sqrt(2 * d))
    multiplier = 2 * (d - u) / u
    wanted = {
        "multipliers": [multiplier, 0],
        "active": [d > 2, 0],
        "hessian": [[1 + multiplier / 2]],
        "cost_hessian": [[1]],
        "cross_hessian": [[-1]],
        "gain": [[1], [u / 2]],
        "disturbance_gain": [[0], [-0.5]],
        "constraint_gain": [[u / 2]],
    }
    assert best.inputs[0, 0] == pytest.approx(u)
    for key, value in wanted.items():
        np.testing.assert_allclose(getattr(best, key), value, atol=1e-6, err_msg=key)


def test_a_back_off_costs_what_the_multiplier_of_a_lower_bound_says():
    case, d = dcv.cases.evaporator(), [4.8, 35, 22]
    (tight,), (loose,) = (solve(case, d, backoff={"P2": b}).optima for b in (1e-3, 0))
    assert tight.constrained[0] == pytest.approx(40.001, abs=1e-6)
    assert loose.multipliers[0] == pytest.approx((loose.cost - tight.cost) / 1e-3, 1e-3)


@pytest.mark.parametrize("target", [3, -3])
def test_multipliers_of_input_bounds_are_signed(target):
    (best,) = solve(scalar(lambda v: (v.u - target) ** 2 / 2)).optima
    assert best.multipliers == pytest.approx([np.sign(target)])


@pytest.mark.parametrize(
    ("z_unit", "u_unit", "equation", "money"),
    [(1, 1, 1, 1), (1e-9, 1e7, 1e12, 1e-10), (1e8, 1e-6, 1e-13, 1e11)],
)
def test_an_implicit_model_in_any_units(z_unit, u_unit, equation, money):
    case = dcv.StaticCase(
        "cubic",
        inputs=[dcv.Input("u", bounds=(0, 10 * u_unit))],
        algebraics=[dcv.Algebraic("z", guess=z_unit / 3)],
        residuals=lambda v: {"z": equation * ((v.z / z_unit) ** 3 + v.z / z_unit - v.u / u_unit)},
        measurements=[dcv.Measurement("z")],
        cost=lambda v: money * ((v.z / z_unit - 2) ** 2 + 0.02 * (v.u / u_unit) ** 2),
    )
    wanted = minimize_scalar(
        lambda u: (brentq(lambda z: z**3 + z - u, -5, 5) - 2) ** 2 + 0.02 * u**2, bounds=(0, 10)
    )
    (best,) = solve(case).optima
    assert best.inputs[0, 0] / u_unit == pytest.approx(wanted.x, rel=1e-5)
    assert best.cost / money == pytest.approx(wanted.fun, rel=1e-8)


def test_several_starts_find_both_wells_best_first():
    outcome = solve(scalar(lambda v: (v.u**2 - 1) ** 2 + v.d * v.u, starts=5), [0.3])
    low, _, high = np.sort(np.roots([4, 0, -4, 0.3]))
    assert [o.inputs[0, 0] for o in outcome.optima] == pytest.approx([low, high])


def test_a_start_on_a_maximum_is_not_taken_for_the_optimum():
    (best,) = solve(scalar(lambda v: (v.u**2 - 1) ** 2)).optima
    assert abs(best.inputs[0, 0]) == pytest.approx(1)


def test_a_feed_that_the_condenser_cannot_take_is_infeasible():
    # 10.65 kg/min of vapour need 410 kW, and F200 = 400 at P2 = 80 takes 399.6 kW.
    outcome = solve(dcv.cases.evaporator_fixed_feed(), [12, 4, 40, 30])
    assert (outcome.status, outcome.optima) == ("infeasible", ())


def test_a_model_that_gives_nan_fails_with_a_reason():
    outcome = solve(scalar(lambda v: (v.u - (v.d + 0.5) ** 0.5) ** 2), [-0.9])
    assert (outcome.status, outcome.reason) == (
        "failed",
        "IPOPT ended with Invalid_Number_Detected",
    )
