import casadi as ca
import numpy as np
import pytest

import dcv
from dcv.process.plant import Plant
from tests.processes import tank

X, U = np.array([[1.0], [-0.3]]), np.array([[0.2], [0.5]])
NONE, NOW = np.empty((2, 0)), np.zeros(2)


@pytest.mark.parametrize("rate", [0.2, 1e5])
def test_a_lag_follows_its_exponential_however_stiff(rate):
    case = tank(dynamics=lambda v: {"x": rate * (v.u - v.x)}, stage_cost=lambda v: v.t)
    path = Plant(case).advance(X, NONE, U, NONE, NOW + 2)
    times = np.linspace(0, 0.5, path.states.shape[1])
    np.testing.assert_allclose(path.states[..., 0], U + (X - U) * np.exp(-rate * times), atol=1e-7)
    np.testing.assert_allclose(path.cost[:, -1], (2.5**2 - 2**2) / 2, rtol=1e-7)


def test_algebraic_equations_are_solved_along_the_way():
    case = tank(
        algebraics=[dcv.Algebraic("z", guess=1)],
        residuals=lambda v: {"z": ca.log(v.z) - v.x},
        dynamics=lambda v: {"x": v.u - ca.log(v.z)},
    )
    path = Plant(case).advance(X, np.ones((2, 1)), U, NONE, NOW)
    np.testing.assert_allclose(path.states[:, -1], U + (X - U) * np.exp(-0.5), atol=1e-7)
    np.testing.assert_allclose(path.algebraics, np.exp(path.states), rtol=1e-6)


def test_a_run_that_blows_up_leaves_the_others_alone():
    path = Plant(tank(dynamics=lambda v: {"x": 5 * v.x**2})).advance(X, NONE, U, NONE, NOW)
    assert np.isnan(path.states[0, -1, 0])
    assert path.states[1, -1, 0] == pytest.approx(-0.3 / (1 + 0.3 * 5 * 0.5), rel=1e-6)
