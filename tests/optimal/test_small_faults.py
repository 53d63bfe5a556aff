"""Small models on which a solver that only follows slopes gives a wrong answer without a word."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import dcv
from dcv.errors import CaseError, SolveError
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem
from dcv.optimal.static import StaticSolver


def scalar(dynamics, cost, start=0.0, bounds=(-1, 1), **more):
    return dcv.DynamicCase(
        "scalar",
        states=[dcv.State("x", initial=start)],
        inputs=[dcv.Input("u", bounds=bounds)],
        dynamics=lambda v: {"x": dynamics(v)},
        stage_cost=cost,
        **{"discrete": True, "sample_time": 1, "steps": 4} | more,
    )


def optimum(case, x=0.0):
    return DynamicSolver(Problem(case)).solve(np.array([0, x]), None).optima[0]


@pytest.mark.parametrize("lag", [0, 1e4], ids=["explicit", "collocation"])
@pytest.mark.parametrize("before", [ca.lt, ca.le])
def test_a_price_that_steps_at_a_sample_belongs_to_the_interval_that_it_starts(before, lag):
    h = 0.7  # of which three do not make 2.1 in floating point

    def price(t):
        return ca.if_else(before(t, 2.1), 9.0, ca.if_else(before(t, 2.8), 1.0, 1.5))

    case = dcv.DynamicCase(
        "tariff",
        states=[dcv.State(name, initial=0) for name in ("x", "fast")],
        inputs=[dcv.Input("u", bounds=(0, 1))],
        dynamics=lambda v: {"x": v.u, "fast": lag * (v.x - v.fast)},
        stage_cost=lambda v: price(v.t) * v.u,
        constraints=[dcv.Constraint("x", bounds=(h, None), terminal=True)],
        sample_time=h,
        steps=6,
    )
    (best,) = DynamicSolver(Problem(case)).solve(case.nominal, None).optima
    np.testing.assert_allclose(best.inputs[:, 0], [0, 0, 0, 1, 0, 0], atol=1e-5)
    assert best.cost == pytest.approx(h, rel=1e-5)


def test_a_limit_that_steps_down_holds_from_its_own_sample_on():
    case = scalar(
        lambda v: v.u,
        lambda v: (v.u - 1) ** 2,
        discrete=False,
        outputs=lambda v: {"over": v.u - ca.if_else(v.t < 2, 0.8, 0.3)},
        constraints=[dcv.Constraint("over", bounds=(None, 0))],
    )
    np.testing.assert_allclose(optimum(case).inputs[:, 0], [0.8, 0.8, 0.3, 0.3], atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "bounds"),
    [
        (ca.fabs, (-5, 5)),
        (lambda u: u**2, (-5, 5)),
        (lambda u: ca.fmax(u, 0), (-5, 4)),
        (lambda u: ca.if_else(u > 0, u, 0), (-5, 4)),
    ],
)
def test_a_guess_with_no_slope_is_not_taken_for_the_optimum(shape, bounds):
    case = scalar(
        lambda v: 0.5 * v.x + shape(v.u), lambda v: (v.x - 3) ** 2, dcv.Uniform(0, 1e-6), bounds
    )
    assert [s.best.cost for s in dcv.solve(case, 2)] == pytest.approx([9, 9], rel=1e-4)


@pytest.mark.parametrize("switch", [lambda u: ca.if_else(u > 0.5, 1, 0), ca.floor, lambda u: 0])
def test_an_input_with_no_slope_anywhere_is_refused_by_name(switch):
    with pytest.raises(CaseError, match="Input 'u' of 'scalar' has no slope"):
        dcv.solve(scalar(lambda v: v.x + switch(v.u), lambda v: (v.x - 2) ** 2))


@pytest.mark.parametrize(
    "hidden",
    [
        lambda x: max(0, math.sin(x)),
        lambda x: min(1, float(x)),
        lambda x: 1 if math.exp(x) > 2 else 0,
    ],
)
def test_a_symbol_that_is_made_a_number_raises_at_once(hidden):
    with pytest.raises(CaseError, match=r"line \d+: it needs a plain number"):
        scalar(lambda v: hidden(v.x) + v.u, lambda v: v.u**2)
    assert float(ca.SX(2)) == 2


@pytest.mark.parametrize("bounds", [(-1e2, 1e2), (-1e6, 1e6), (0, 1e6), (-1e9, 3), (-1e20, 1e20)])
def test_wide_bounds_give_the_riccati_solution(bounds):
    p = solve_discrete_are([[1.1]], [[0.5]], [[1]], [[1]]).item()
    case = scalar(
        lambda v: 1.1 * v.x + 0.5 * v.u,
        lambda v: v.x**2 + v.u**2,
        dcv.Uniform(-1, 1),
        bounds,
        steps=30,
        horizon="infinite",
    )
    best = optimum(case, -0.8)
    assert best.cost == pytest.approx(0.64 * p, rel=1e-6)
    assert best.inputs[0, 0] == pytest.approx(0.8 * 0.55 * p / (1 + 0.25 * p), rel=1e-5)


@pytest.mark.parametrize("bounds", [(-1e5, 3e5), (0, 1e6), (0, None)])
@pytest.mark.parametrize("valve", [ca.tanh, lambda u: ca.fmin(u, 1)])
def test_wide_bounds_change_nothing_where_an_input_saturates(valve, bounds):
    """One move takes x from 0 to 0.5, so only the first sample costs anything."""
    case = scalar(
        lambda v: v.x / 2 + valve(v.u), lambda v: (v.x - 0.5) ** 2, dcv.Uniform(0, 0.1), bounds
    )
    assert optimum(case, 0).cost == pytest.approx(0.25, abs=1e-6)


def test_wide_bounds_change_nothing_on_a_nonlinear_model_with_a_constraint():
    def filling(bounds):
        return scalar(
            lambda v: v.u - v.x**3,
            lambda v: (v.x - 2) ** 2 + 0.1 * v.u**2,
            dcv.Uniform(0, 0.5),
            bounds,
            discrete=False,
            sample_time=0.25,
            steps=12,
            constraints=[dcv.Constraint("x", bounds=(None, 1))],
        )

    tight, wide = (optimum(filling((0, most)), 0.2) for most in (10, 1e6))
    np.testing.assert_allclose(wide.inputs, tight.inputs, atol=1e-3)
    assert wide.cost == pytest.approx(tight.cost, rel=1e-5)


@pytest.mark.parametrize("bounds", [(-1e6, 1e6), (0, 1e6), (0, 1e9)])
def test_wide_bounds_change_no_steady_state(bounds):
    case = dcv.StaticCase(
        "cubic",
        inputs=[dcv.Input("u", bounds=bounds)],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0.5, 1.5))],
        algebraics=[dcv.Algebraic("z", guess=1)],
        residuals=lambda v: {"z": v.z**3 + v.z - v.u},
        measurements=[dcv.Measurement("z")],
        cost=lambda v: (v.z - v.d) ** 2 + (v.u - 2) ** 2,
    )
    (best,) = StaticSolver(Problem(case)).solve(np.ones(1), None).optima
    assert best.inputs[0, 0] == pytest.approx(2, abs=1e-7)


def test_a_nominal_scenario_that_the_solvers_fail_on_stops_the_run_with_their_reason():
    case = scalar(lambda v: v.x + 1 + v.u / 9, lambda v: ca.sqrt(1.5 - v.x), dcv.Uniform(0, 0.1))
    reasons = r"nominal scenario of 'scalar' cannot be solved: IPOPT.*for the sequential solver, \w"
    with pytest.raises(SolveError, match=reasons):
        dcv.solve(case, 500)


def test_an_infeasible_nominal_scenario_leaves_the_others_to_be_solved():
    case = scalar(
        lambda v: v.x + 0.1 * v.u,
        lambda v: v.u**2,
        dcv.Uniform(-1, 1),
        constraints=[dcv.Constraint("x", bounds=(0.9, None), terminal=True)],
    )
    far, near = dcv.solve(case, {"x": [0.0, 0.7]})
    assert (far.status, near.best.cost) == ("infeasible", pytest.approx(4 * 0.5**2, rel=1e-5))


def test_an_input_is_moved_out_of_a_dead_zone():
    """The nominal input of -0.5 has no effect, and one of 3 reaches the goal in a sample."""
    case = scalar(lambda v: ca.if_else(v.u > 0, v.u, 0), lambda v: (v.x - 3) ** 2, bounds=(-5, 4))
    assert optimum(case).cost == pytest.approx(9, rel=1e-5)


def test_a_limit_that_is_dear_to_keep_is_not_taken_for_infeasible():
    """The input is so weak that the first penalty is cheaper than the 0.5 that it takes."""
    case = scalar(
        lambda v: v.x + 1e-4 * v.u,
        lambda v: v.u**2,
        dcv.Uniform(-1, 1),
        constraints=[dcv.Constraint("x", bounds=(2e-4, None), terminal=True)],
    )
    assert optimum(case).cost == pytest.approx(4 * 0.5**2, rel=1e-4)
