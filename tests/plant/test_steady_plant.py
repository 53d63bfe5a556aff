"""Steady states and their derivatives, against balances solved by hand and finite differences."""

import casadi as ca
import numpy as np
import pytest

import dcv
from dcv.errors import CaseError
from dcv.plant.steady import SteadyPlant


def implicit(residual, guess=1.0, **more):
    return dcv.StaticCase(
        "implicit",
        inputs=[dcv.Input("u", bounds=(-4, 4))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0, 2))],
        algebraics=[dcv.Algebraic("z", guess=guess)],
        residuals=lambda v: {"z": residual(v)},
        measurements=[dcv.Measurement("z")],
        cost=lambda v: v.z**2,
        **more,
    )


def test_the_evaporator_settles_where_its_balances_say():
    rng = np.random.default_rng(0)
    u = rng.uniform([120, 7], [380, 12], (200, 2))
    d = rng.uniform([4.75, 32, 20], [5.25, 48, 30], (200, 3))
    (F200, F1), (X1, _, T200) = u.T, d.T
    F5 = F1 * (1 - X1 / 35.5)
    P2 = (T200 + 38.5 * F5 * (0.14 * F200 + 6.84) / (0.9576 * F200) - 55) / 0.507
    state = SteadyPlant(dcv.cases.evaporator()).settle(u, d)
    np.testing.assert_allclose(state.measurements[:, [0, 5]].T, [F5, P2], rtol=1e-10)


def test_derivatives_agree_with_finite_differences():
    plant = SteadyPlant(dcv.cases.evaporator())
    point, prices = np.array([[250, 10, 5.1, 38, 27.0]]), np.array([[-2.0, 30, 0.5]])

    def at(p):
        return plant.settle(p[:, :2], p[:, 2:])

    def differences(function):
        steps = np.diag(1e-5 * point[0])
        slopes = [(function(at(point + h)) - function(at(point - h))) / 2 / h.sum() for h in steps]
        return np.stack(slopes, axis=-1)

    def lagrangian_gradient(state):
        slopes = plant.jacobians(state)[0]
        return slopes.cost + prices @ slopes.constrained[0]

    for name in ("unknowns", "cost", "measurements", "constrained"):
        found = np.concatenate([getattr(s, name) for s in plant.jacobians(at(point))], axis=-1)
        wanted = differences(lambda state, name=name: getattr(state, name))
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-8)
    hessians = np.concatenate(plant.hessians(at(point), prices), axis=-1)
    np.testing.assert_allclose(hessians, differences(lagrangian_gradient), rtol=1e-5)


def test_a_row_without_a_steady_state_is_nan_and_spoils_no_other():
    plant = SteadyPlant(implicit(lambda v: v.z**2 - v.u - v.d))
    state = plant.settle(np.array([[3.0], [-3.0], [-0.75]]), np.ones((3, 1)))
    np.testing.assert_allclose(state.unknowns[:, 0], [2, np.nan, 0.5])
    assert np.isnan(state.cost).tolist() == [False, True, False]


def test_a_guess_from_which_plain_newton_diverges():
    plant = SteadyPlant(implicit(lambda v: ca.atan(v.z - 20 * v.u), guess=30.0))
    u = np.linspace(-4, 4, 9)[:, None]
    np.testing.assert_allclose(plant.settle(u, np.ones((9, 1))).unknowns, 20 * u, atol=1e-8)


def test_equations_with_no_solution_are_named():
    with pytest.raises(CaseError, match=r"No steady state of 'implicit'.*guesses for z"):
        SteadyPlant(implicit(lambda v: v.z**2 + 1)).settle(np.zeros((1, 1)), np.ones((1, 1)))


@pytest.mark.parametrize(
    ("held", "message"),
    [
        ([], "integrator must be Held"),
        ([dcv.Held("level", 1, by="outflw")], "Did you mean 'outflow'"),
        ([dcv.Held("level", 1, by="outflow"), dcv.Held("feed", 1)], "nothing to optimise"),
        ([dcv.Held("level", 1, by="outflow"), dcv.Held("feed", 3)], r"outside its bounds"),
        ([dcv.Held("level", "full", by="outflow")], "finite number"),
    ],
)
def test_mistakes_in_what_is_held(held, message):
    with pytest.raises(CaseError, match=message):
        dcv.StaticCase(
            "tank",
            states=[dcv.State("level", initial=1)],
            inputs=[dcv.Input("feed", bounds=(0, 2)), dcv.Input("outflow", bounds=(0, 2))],
            dynamics=lambda v: {"level": v.feed - v.outflow},
            measurements=[dcv.Measurement("feed")],
            cost=lambda v: v.feed**2,
            held=held,
        )
