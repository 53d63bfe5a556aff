"""`dcv.solve`, against closed forms."""

import numpy as np
import pytest

import dcv
from dcv.errors import ConfigError, SolveError
from tests.processes import RICCATI_GAIN, linear_quadratic, tank


def test_listed_scenarios_have_the_riccati_optimum():
    (solution,) = dcv.solve(linear_quadratic(), {"x1": [0.5], "x2": np.array([-0.2])})
    assert (solution.status, solution.scenario) == ("optimal", {"x1": 0.5, "x2": -0.2})
    assert solution.best.inputs[0] == pytest.approx(-RICCATI_GAIN @ [0.5, -0.2], abs=1e-5)
    assert solution.best.states[0] == pytest.approx([0.5, -0.2])
    assert solution.best.times.tolist() == list(range(21))


def test_a_number_draws_the_scenarios_of_an_evaluation():
    case = dcv.cases.toy_constrained()
    solutions = dcv.solve(case, 5, seed=3)
    controller = dcv.fit(case, "fixed", H=[0.3773, -0.1487, 1.1377])
    evaluation = dcv.evaluate(controller, case, scenarios=5, seed=3, simulate=False)
    assert [s.best.cost for s in solutions] == pytest.approx(evaluation.scenarios["optimal_cost"])
    assert [s.scenario for s in dcv.solve(case)] == [{"d": 2.25}]


def test_a_scenario_with_no_optimum_keeps_its_place_and_says_why():
    case = tank(constraints=[dcv.Constraint("x", bounds=(None, 0.0), terminal=True)], steps=2)
    far, near = dcv.solve(case, {"x": [5.0, 0.1]})
    assert (far.status, far.optima, near.status) == ("infeasible", (), "optimal")
    with pytest.raises(SolveError, match="infeasible"):
        _ = far.best
    with pytest.raises(ConfigError, match="Did you mean 'x'"):
        dcv.solve(case, {"X": [0.0]})
