"""Equal bounds on a constraint declare an equality."""

import numpy as np
import pytest

import dcv
from dcv.errors import CaseError
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem
from tests.processes import QUICK, tank


def cart(start, end, steps, limit=None):
    """A double integrator that is to go from one (p, w) to another in a unit of time."""
    return dcv.DynamicCase(
        "cart",
        states=[
            dcv.State("p", initial=start[0], bounds=(None, limit)),
            dcv.State("w", initial=start[1]),
        ],
        inputs=[dcv.Input("u", bounds=(-20, 20))],
        dynamics=lambda v: {"p": v.w, "w": v.u},
        stage_cost=lambda v: v.u**2 / 2,
        constraints=[
            dcv.Constraint(name, bounds=(value, value), terminal=True)
            for name, value in zip("pw", end, strict=True)
        ],
        sample_time=1 / steps,
        steps=steps,
    )


def outcome(case):
    return DynamicSolver(Problem(case)).solve(case.nominal, None)


def test_a_cart_comes_to_rest_with_the_least_energy():
    (best,) = outcome(cart((1, 0), (0, 0), 10)).optima
    assert best.cost == pytest.approx(6 / (1 - 1 / 10**2), rel=1e-5)
    assert best.states[-1] == pytest.approx([0, 0], abs=1e-5)


def test_bryson_and_denhams_problem_costs_four():
    """The closed form is 4 / (9 l). Holding the input for a sample adds a little."""
    (best,) = outcome(cart((0, 1), (0, -1), 90, limit=1 / 9)).optima
    assert best.cost == pytest.approx(4, rel=5e-4)


def test_an_end_that_is_out_of_reach_is_infeasible():
    far = outcome(cart((10, 0), (0, 0), 10))
    assert far.status == "infeasible"
    assert "p (end)" in far.reason


@pytest.mark.parametrize("held", ["x", "total"])
def test_an_equality_along_the_path_holds_at_each_sample(held):
    """Either way a + b = 1, and a**2 + 3 b**2 is then least at a = 0.75."""
    case = tank(
        states=[dcv.State("x", initial=1)],
        inputs=[dcv.Input(name, bounds=(0, 2)) for name in "ab"],
        outputs=lambda v: {"total": v.a + v.b},
        dynamics=lambda v: {"x": v.a + v.b - v.x**2},
        stage_cost=lambda v: v.a**2 + 3 * v.b**2,
        constraints=[dcv.Constraint(held, bounds=(1, 1))],
    )
    (best,) = outcome(case).optima
    np.testing.assert_allclose(best.inputs, np.tile([0.75, 0.25], (16, 1)), atol=1e-4)


def test_a_controller_is_fitted_and_judged_with_an_equality():
    case = cart((dcv.Uniform(0.5, 1), 0), (0, 0), 6)
    controller = dcv.fit(case, "mpc", data=QUICK["data"], backoff="auto")
    metrics = dcv.evaluate(controller, case, scenarios=4).metrics
    assert abs(metrics["loss_mean"]) < 1e-3
    assert metrics["violation_relative"] < 1e-3


def test_only_a_constraint_that_a_run_can_keep_may_be_an_equality():
    with pytest.raises(CaseError, match="Only a Constraint may have equal bounds"):
        dcv.Input("u", bounds=(1, 1))
    with pytest.raises(CaseError, match=r"`until` of 'tank' cannot be an equality"):
        tank(until=dcv.Constraint("x", bounds=(0, 0)))
