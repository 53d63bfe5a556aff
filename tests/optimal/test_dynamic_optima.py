import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcv
from dcv.data.scenarios import listed
from dcv.data.solving import DataSettings, solve_all
from dcv.errors import ConfigError, SolveError
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem
from tests.processes import RICCATI_GAIN, P, linear_quadratic, tank


def solved(case, values, **options):
    return solve_all(Problem(case, **options), listed(case, values), DataSettings(), "scenarios")


def costs(case, values, **options):
    return [optimum.cost for optimum in solved(case, values, **options).best]


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_cstr_reaches_the_checked_costs(solver):
    states = {"x1": [0.11303333, 0.34226667], "x2": [0.74226667, 0.5828]}
    case = dcv.cases.cstr()
    solve = DynamicSolver(Problem(case, solver)).solve
    found = [solve(scenario, None).optima[0].cost for scenario in listed(case, states)]
    assert found == pytest.approx([0.066847, 0.048835], abs=1e-5)


def test_luus_cstr_has_both_optima_and_they_are_no_artefact_of_the_discretisation():
    outcome = DynamicSolver(Problem(dcv.cases.luus_cstr())).solve(np.array([0, 0.09, 0.09]), None)
    assert [o.cost for o in outcome.optima] == pytest.approx([0.137024, 0.28268], abs=1e-5)
    assert [o.inputs[0, 0] for o in outcome.optima] == pytest.approx([3.69, 1.04], abs=0.005)


def test_fed_batch_reaches_the_checked_optimum():
    (optimum,) = solved(dcv.cases.fed_batch(), {"k1": [0.053]}).best
    assert optimum.cost == pytest.approx(-0.271687, abs=1e-6)
    assert optimum.inputs[[0, -1], 0] == pytest.approx([0.659e-3, 0.414e-3], abs=1e-6)


def least_batch_time(k):
    """Ride the temperature limit until the reactor is full, and then wait."""

    def rates(_, x, feeding):
        a, b, volume = x
        u = feeding * k * a * b * volume / (2 - b)
        return [-k * a * b - u / volume * a, -k * a * b + u / volume * (2 - b), u]

    def full(_, x, feeding):
        return x[2] - 1 if feeding else 1.4 - x[0] * x[2] - 0.6

    full.terminal, t, x = True, 0, [2, 0.63, 0.7]
    for feeding in (True, False):
        phase = solve_ivp(rates, (t, 100), x, args=(feeding,), events=full, rtol=1e-10, atol=1e-12)
        t, x = phase.t[-1], phase.y[:, -1]
    return t


def test_semi_batch_ends_when_the_closed_form_does():
    rates = 0.0482 * np.linspace(0.8, 1.2, 10)
    found = costs(dcv.cases.semi_batch(), {"k": rates})
    assert found == pytest.approx([least_batch_time(k) for k in rates], rel=1e-3)


def test_a_linear_quadratic_case_gives_the_riccati_solution():
    x = np.array([0.7, -0.4])
    (optimum,) = solved(linear_quadratic(), {"x1": x[:1], "x2": x[1:]}).best
    assert optimum.cost == pytest.approx(x @ P @ x, rel=1e-6)
    np.testing.assert_allclose(optimum.inputs[0], -RICCATI_GAIN @ x, atol=1e-6)


def test_units_do_not_matter():
    big, small = 1e5, 1e-4
    other = tank(
        states=[dcv.State("x", initial=dcv.Uniform(-big, big))],
        inputs=[dcv.Input("u", bounds=(-0.5 * small, 0.5 * small))],
        dynamics=lambda v: {"x": -0.2 * v.x + big * v.u / small},
        stage_cost=lambda v: small * ((v.x / big) ** 2 + 0.5 * (v.u / small) ** 2),
    )
    assert costs(other, {"x": [0.9 * big]})[0] / small == pytest.approx(
        *costs(tank(), {"x": [0.9]})
    )


def test_an_algebraic_equation_gives_the_optimum_of_its_explicit_form():
    implicit = tank(
        algebraics=[dcv.Algebraic("z", guess=1)],
        residuals=lambda v: {"z": ca.log(v.z) - v.x},
        dynamics=lambda v: {"x": -0.2 * ca.log(v.z) + v.u},
    )
    assert costs(implicit, {"x": [0.9]}) == pytest.approx(costs(tank(), {"x": [0.9]}), rel=1e-5)


def test_a_stiff_actuator_is_as_good_as_none():
    stiff = tank(
        states=[dcv.State("x", initial=dcv.Uniform(-1, 1)), dcv.State("valve", initial=0)],
        dynamics=lambda v: {"x": -0.2 * v.x + v.valve, "valve": 1e5 * (v.u - v.valve)},
    )
    assert costs(stiff, {"x": [0.9]}) == pytest.approx(costs(tank(), {"x": [0.9]}), rel=1e-4)


def test_a_terminal_constraint_with_back_off_is_met_at_least_effort():
    case = tank(
        dynamics=lambda v: {"x": v.u},
        stage_cost=lambda v: v.u**2,
        constraints=[dcv.Constraint("x", bounds=(1, None), terminal=True)],
        horizon="fixed",
    )
    (optimum,) = solved(case, {"x": [0.0]}, backoff={"x (end)": 0.2}).best
    np.testing.assert_allclose(optimum.inputs, 1.2 / 8, atol=1e-5)


def test_the_optimum_follows_a_disturbance_that_varies():
    case = tank(
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-0.4, 0.4), hold=8)],
        stage_cost=lambda v: (v.u - v.d) ** 2,
    )
    scenario = np.array([[0, 0.0, 0.3, -0.1]])
    (optimum,) = solve_all(Problem(case), scenario, DataSettings(), "scenarios").best
    np.testing.assert_allclose(optimum.inputs[:, 0], np.repeat([0.3, -0.1], 8), atol=1e-6)


def test_infeasible_scenarios_are_counted_with_their_reasons():
    case = tank(
        states=[dcv.State("x", initial=dcv.Uniform(0, 1), bounds=(None, 2))],
        dynamics=lambda v: {"x": v.x + v.u},
    )
    assert dict(solved(case, {"x": [0.2, 0.8, 3.0]}).tally()) == {
        "optimal": 1,
        "infeasible: cannot keep x within bounds": 1,
        "infeasible: starts outside the bounds of x": 1,
    }
    with pytest.raises(SolveError, match=r"No feasible scenario.*cannot keep x"):
        solved(case, {"x": [0.8]})


def test_sweeps_agree_with_ipopt_when_two_coupled_inputs_saturate(monkeypatch):
    case = tank(
        states=[dcv.State(name, initial=dcv.Uniform(-1, 1)) for name in "xy"],
        inputs=[dcv.Input(name, bounds=(-0.3, 0.4)) for name in "uw"],
        dynamics=lambda v: {"x": ca.sin(v.y) + v.u + 0.7 * v.w, "y": -v.x * v.y + v.w - 0.5 * v.u},
        stage_cost=lambda v: v.x**2 + v.y**2 + 0.1 * (v.u + v.w) ** 2 + 0.1 * v.w**2,
        terminal_cost=lambda v: v.x**4,
    )
    states = {"x": [0.9, 0.7, -0.5, 0.1], "y": [-0.8, -0.2, 0.6, 0.1]}
    ipopt = DynamicSolver(Problem(case, "ipopt"))
    reference = [ipopt.solve(scenario, None).optima[0] for scenario in listed(case, states)]
    monkeypatch.setattr("dcv.optimal.shooting.Shooting.solve", pytest.fail)  # sweeps or nothing
    solver = DynamicSolver(Problem(case))
    for scenario, theirs in zip(listed(case, states), reference, strict=True):
        (ours,) = solver.solve(scenario, reference[1]).optima
        np.testing.assert_allclose(ours.inputs, theirs.inputs, atol=1e-3)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)
    assert reference[0].inputs.min() == pytest.approx(-0.3, abs=1e-5)  # it does saturate


def test_a_run_that_starts_on_a_limit_has_a_sample_to_reach_its_back_off():
    """semi_batch starts at 80 degC, and cannot be 0.3 K cooler an eighth of a sample later."""
    case = dcv.cases.semi_batch()
    data = dcv.OptimalDataModule(case, data={"scenarios": 2}, backoff={"T_cf": 0.3})
    assert data.training.tally() == {"optimal": 2}
    for optimum in data.training.paths:
        assert optimum.constrained[:3, 1] == pytest.approx(79.7, abs=0.005)


def test_the_solver_that_was_called_fatrop_is_refused_with_its_new_name():
    with pytest.raises(ConfigError, match="solver must be 'auto' or"):
        dcv.solve(tank(), data={"solver": "fatrop"})
