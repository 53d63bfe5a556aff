import signal

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcv
from dcv.plant.dynamic import Plant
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


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_a_substrate_runs_out_and_does_not_leap_over_the_pole_of_its_kinetics(tolerance):
    case = tank(dynamics=lambda v: {"x": -20 * v.x / (1e-6 + v.x) + 0 * v.u})
    ends = Plant(case, tolerance).advance(np.abs(X), NONE, U, NONE, NOW, parts=1).states[:, -1]
    np.testing.assert_allclose(ends, 0, atol=1e-6)


def test_a_state_passes_a_divisor_that_is_no_pole():
    case = tank(dynamics=lambda v: {"x": -4 * (v.x - 0.123) / (v.x - 0.123) + 0 * v.u})
    ends = Plant(case).advance(X, NONE, U, NONE, NOW).states[:, -1]
    np.testing.assert_allclose(ends, X - 2)


@pytest.mark.parametrize("fast", [1, 1e4])
def test_a_nonlinear_model_follows_scipy_whether_stiff_or_not(fast):
    def rates(t, x, y, u, sin=np.sin):
        return y * sin(3 * t) + u, -fast * (y - x**2) - x * y

    case = tank(
        states=[dcv.State(name, initial=0.5) for name in "xy"],
        dynamics=lambda v: dict(zip("xy", rates(v.t, v.x, v.y, v.u, ca.sin), strict=True)),
    )
    starts = np.hstack([X, -X])
    ends = Plant(case).advance(starts, NONE, U, NONE, NOW + 1).states[:, -1]
    for start, (u,), end in zip(starts, U, ends, strict=True):
        wanted = solve_ivp(
            lambda t, s, u=u: rates(t, *s, u), (1, 1.5), start, "LSODA", rtol=1e-11, atol=1e-12
        )
        np.testing.assert_allclose(end, wanted.y[:, -1], atol=1e-7)


@pytest.mark.parametrize("before", [ca.lt, ca.le])
def test_a_jump_at_a_sample_belongs_to_the_interval_that_it_starts(before):
    case = tank(dynamics=lambda v: {"x": ca.if_else(before(v.t, 1), v.u, 1e6)})
    path = Plant(case).advance(0 * X, NONE, U, NONE, np.array([0.5, 1]))
    np.testing.assert_allclose(path.states[:, -1, 0], [0.1, 5e5], rtol=1e-12)


def test_an_algebraic_model_whose_first_pivot_vanishes_is_integrated_all_the_same():
    case = tank(
        algebraics=[dcv.Algebraic(name, guess=1) for name in "ab"],
        residuals=lambda v: {"a": v.u * v.a + v.b - v.x, "b": v.a + v.u * v.b - v.x},
        dynamics=lambda v: {"x": -v.a},
    )
    end = Plant(case).advance(X, np.ones((1, 2)), 0 * U, NONE, NOW).states[:, -1]
    np.testing.assert_allclose(end, X * np.exp(-case.sample_time), rtol=1e-6)


def test_an_interrupt_inside_a_casadi_integrator_is_no_result(monkeypatch):
    """IDAS gets the algebraic model that our own steps fail on, and is interrupted at once."""
    case = tank(
        algebraics=[dcv.Algebraic("z", guess=1)],
        residuals=lambda v: {"z": v.z - v.x},
        dynamics=lambda v: {"x": 5 * v.z**2 + ca.sin(1e5 * v.t)},
    )
    plant, make = Plant(case), ca.integrator

    def interrupted(*arguments):
        idas = make(*arguments)
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        return idas

    monkeypatch.setattr(ca, "integrator", interrupted)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            plant.advance(X, X, U, NONE, NOW)
    finally:
        signal.signal(signal.SIGALRM, before)
