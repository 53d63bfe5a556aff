"""A batch in vector lanes finds what one solve after another does."""

from dataclasses import replace

import numpy as np
import pytest

import dcv
from dcv.data.scenarios import draw
from dcv.optimal.chunk import Chunk
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.neighbours import NearestSolutions
from dcv.optimal.problem import ONE_START, Problem
from dcv.optimal.supervisor import solve_chunk


def test_a_batch_agrees_with_single_solves_and_leaves_them_what_meets_a_limit():
    case = dcv.cases.cstr(steps=40)
    problem, scenarios = Problem(case), draw(case, 20, "sobol", np.random.default_rng(0))
    solver, known = DynamicSolver(problem), NearestSolutions(case)
    known.add(case.nominal, nominal := solver.solve(case.nominal, None))
    easy = solver.solve_together(scenarios, known)
    chunk = Chunk(scenarios, (ONE_START,) * 20, ((case.nominal, nominal),))
    mixed, alone = (solve_chunk(problem, replace(chunk, batched=b), [], 60) for b in (True, False))
    assert [o.status for o in mixed] == [o.status for o in alone]
    assert {outcome.status for outcome in easy.values()} == {"optimal", "infeasible"}
    assert len(easy) > 15
    for i, outcome in ((i, outcome) for i, outcome in easy.items() if outcome.optima):
        assert outcome.optima[0].cost == mixed[i].optima[0].cost
        assert outcome.optima[0].cost == pytest.approx(alone[i].optima[0].cost, rel=1e-5)
    for i, outcome in solver.solve_together(scenarios[:3], known).items():
        assert [o.cost for o in outcome.optima] == [o.cost for o in easy[i].optima]


def test_a_batch_takes_no_runaway_for_proof_that_a_scenario_is_infeasible():
    (found,) = dcv.solve(dcv.cases.cstr(), {"x1": [0.34428514], "x2": [0.56130713]})
    assert found.best.cost == pytest.approx(0.114948, rel=1e-4)
