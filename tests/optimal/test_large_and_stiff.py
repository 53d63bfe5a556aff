"""Large and stiff models, solved without IPOPT. References are by plain collocation and IPOPT."""

import numpy as np
import pytest

import dcv
from dcv.data.scenarios import listed
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.neighbours import NearestSolutions
from dcv.optimal.problem import Problem
from dcv.optimal.shooting import Shooting


@pytest.fixture(autouse=True)
def no_ipopt(monkeypatch):
    monkeypatch.setattr("dcv.optimal.shooting.Ipopt", pytest.fail)


def in_turn(problem, values):
    solver, solutions = DynamicSolver(problem), NearestSolutions(problem.case)
    for scenario in listed(problem.case, values):
        solutions.add(scenario, outcome := solver.solve(scenario, solutions.nearest(scenario)))
        yield outcome.optima[0]


def test_polymer_takes_the_reference_times_even_from_outside_its_limit():
    values = {"dH": [950, 1235, 665, 1235, 665], "k0": [7, 4.9, 9.1, 9.1, 4.9]}
    optima = list(in_turn(Problem(dcv.cases.polymer(), recover=True), values))
    assert [o.cost for o in optima] == pytest.approx([1.386, 2.106, 1.049, 1.818, 1.232], rel=2e-3)
    for optimum in optima:
        temperature, adiabatic, product = optimum.constrained[1:].T
        assert np.abs(temperature - 363.15).max() < 2 + 1e-4
        assert adiabatic.max() < 382.15 + 1e-4
        assert product[-1] == pytest.approx(20_680, abs=0.1)


def test_column_has_the_reference_costs():
    optima = in_turn(Problem(dcv.cases.column()), {"z": [0.45, 0.5, 0.55]})
    assert [o.cost for o in optima] == pytest.approx([1.5803, 1.1386, 1.4793], abs=2e-4)


def test_many_states_with_a_constraint_cost_what_one_does():
    """Twenty equal lags that share an input are one lag, to the other kind of Newton step."""

    def lags(count):
        case = dcv.DynamicCase(
            "lags",
            states=[dcv.State(f"x{i}", initial=0, bounds=(None, 0.6)) for i in range(count)],
            inputs=[dcv.Input("u", bounds=(0, 2))],
            dynamics=lambda v: {f"x{i}": v.u - v[f"x{i}"] ** 2 for i in range(count)},
            stage_cost=lambda v: 1 + v.u**2,
            until=dcv.Constraint("x0", bounds=(0.59, None)),
            sample_time=0.1,
            steps=20,
        )
        return DynamicSolver(Problem(case)).solve(case.nominal, None).optima[0].cost

    assert lags(20) == pytest.approx(lags(1), rel=1e-5)


def test_a_stiff_model_whose_cost_is_linear_in_the_inputs_needs_no_ipopt():
    """Acid speeds a reaction, and base takes it out at once. IPOPT finds -0.546119 too."""

    def dynamics(v):
        neutralised, reaction = 1e4 * v.H * v.B, 2.5 * v.H * v.A
        return {
            "A": -reaction - 2 * v.B * v.A,
            "P": reaction - 8 * v.H**2 * v.P,
            "H": reaction / 2 - neutralised + v.acid,
            "B": v.base - neutralised,
        }

    case = dcv.DynamicCase(
        "neutralised",
        states=[dcv.State(n, initial=x) for n, x in {"A": 1, "P": 0, "H": 0.01, "B": 0}.items()],
        inputs=[dcv.Input("acid", bounds=(0, 0.2)), dcv.Input("base", bounds=(0, 0.4))],
        dynamics=dynamics,
        stage_cost=lambda v: 0.05 * (v.acid + v.base),
        terminal_cost=lambda v: -v.P,
        sample_time=0.25,
        steps=20,
    )
    (optimum,) = DynamicSolver(Problem(case)).solve(case.nominal, None).optima
    assert optimum.cost == pytest.approx(-0.546119, abs=2e-6)


def test_a_start_far_from_the_usual_range_needs_no_finer_scheme(monkeypatch):
    """Fast lags fall from 1 to near 0 in the first sample, and move little from then on."""
    names, schemes, solve = [f"x{i}" for i in range(20)], set(), Shooting.solve
    case = dcv.DynamicCase(
        "lags",
        states=[dcv.State(name, initial=1) for name in names],
        inputs=[dcv.Input("u", bounds=(0, 0.1))],
        dynamics=lambda v: {name: 300 * (v.u - v[name]) for name in names},
        stage_cost=lambda v: (v.u - 0.05) ** 2,
        sample_time=1,
        steps=30,
    )

    def noted(self, task, *rest):
        schemes.add(task.scheme.parts)
        return solve(self, task, *rest)

    monkeypatch.setattr(Shooting, "solve", noted)
    (optimum,) = DynamicSolver(Problem(case)).solve(case.nominal, None).optima
    assert optimum.states[1:] == pytest.approx(0.05, abs=1e-5)
    assert schemes == {1}
