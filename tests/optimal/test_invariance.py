"""No optimum depends on the offset or scale of the cost, or on any unit or origin."""

from functools import cache

import casadi as ca
import numpy as np
import pytest

import dcv
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem
from dcv.optimal.receding import Planner
from tests.invariance import CASES, EXTREMES, NONE, Change, batch
from tests.optimal.test_small_faults import optimum, scalar

ALONE = {"workers": 1}


def optima(case, change):
    """Return the costs and the inputs of the same six scenarios, in the original units."""
    best = [solution.best for solution in dcv.solve(case(change), 6, data=ALONE)]
    costs = [change.original_cost(run.cost) for run in best]
    return costs, [change.undone("u", run.inputs) for run in best]


@cache
def reference(case):
    return optima(case, NONE)


@pytest.mark.parametrize("change", [*EXTREMES, *map(Change.drawn, range(2))])
@pytest.mark.parametrize("case", CASES)
def test_a_restated_case_has_the_same_optima(case, change):
    costs, inputs = optima(case, change)
    np.testing.assert_allclose(costs, reference(case)[0], atol=1e-4, rtol=0)
    np.testing.assert_allclose(inputs, reference(case)[1], atol=1e-3, rtol=0)


def test_a_constant_in_the_cost_does_not_hide_the_better_of_two_optima():
    case = scalar(
        lambda v: 0.5 * v.x + v.u,
        lambda v: 1e6 + (v.u**2 - 1) ** 2 + v.d * v.x,
        bounds=(-2, 2),
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-0.5, 0.5))],
    )
    u, effects = np.linspace(-2, 2, 4001), np.array([[1.75], [1.5], [1], [0]])
    for solution in dcv.solve(case, 32, data=ALONE):
        least = ((u**2 - 1) ** 2 + solution.scenario["d"] * effects * u).min(axis=1).sum()
        assert solution.best.cost - 4e6 == pytest.approx(least, abs=0.01)


@pytest.mark.parametrize(("weight", "power"), [(1e6, 2), (1e8, 2), (1e9, 2), (1e6, 1)])
def test_a_heavy_soft_limit_costs_what_a_hard_one_does(weight, power):
    """One move takes x to its limit of 1, where an input of 0.1 holds it."""
    case = scalar(
        lambda v: 0.9 * v.x + v.u,
        lambda v: (v.x - 1.2) ** 2 + 0.1 * v.u**2 + weight * ca.fmax(0, v.x - 1) ** power,
        bounds=(-5, 5),
        steps=20,
    )
    assert optimum(case).cost == pytest.approx(1.44 + 0.1 + 19 * 0.04 + 18 * 0.001, abs=5e-4)


def test_a_heavy_soft_limit_on_the_input_is_not_rounded_away():
    """Every input is wanted at 1, and stays at its soft limit of 0.6."""
    case = scalar(
        lambda v: v.u - v.x,
        lambda v: (v.u - 1) ** 2 + 1e9 * ca.fmax(0, v.u - 0.6),
        bounds=(-3, 3),
        discrete=False,
    )
    assert optimum(case).cost == pytest.approx(4 * 0.4**2, rel=5e-4)


@pytest.mark.parametrize("change", EXTREMES)
def test_finite_differences_do_not_drown_in_an_offset(change):
    (exact,) = DynamicSolver(Problem(case := batch())).solve(case.nominal, None).optima
    (best,) = DynamicSolver(Problem(batch(change), "sequential")).solve(case.nominal, None).optima
    assert change.original_cost(best.cost) == pytest.approx(exact.cost, abs=1e-4)


def test_mpc_goes_up_to_a_heavy_soft_limit():
    case = scalar(
        lambda v: 0.9 * v.x + v.u,
        lambda v: (v.x - 1.2) ** 2 + 0.1 * v.u**2 + 1e8 * ca.fmax(0, v.x - 1) ** 2,
        bounds=(-5, 5),
        steps=6,
    )
    planner = Planner(Problem(case))
    first, _, plan = planner.move(np.array([0, 0.0]), np.zeros(planner.size))
    second, _, _ = planner.move(np.array([1, 1.0]), plan)
    assert (*first, *second) == pytest.approx((1, 0.1), abs=1e-3)
