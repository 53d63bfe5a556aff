"""The counts of the solver's attempts."""

import json

import dcv
from dcv.data.scenarios import listed
from dcv.data.solving import DataSettings, solve_all
from dcv.optimal.problem import Problem
from tests.processes import tank


def test_each_method_is_counted_for_what_it_solved_also_from_the_cache(empty_cache):
    """DDP heeds no constraint, so it cannot solve the start that runs into the limit."""
    case = tank(
        states=[dcv.State("x", initial=dcv.Uniform(-1, 0), bounds=(None, 1))],
        disturbances=[dcv.Disturbance("goal", distribution=dcv.Uniform(0, 2))],
        stage_cost=lambda v: (v.x - v.goal) ** 2 + v.u**2,
    )
    scenarios = listed(case, {"x": [0.0, 0.0, 0.0, 3.0], "goal": [0.2, 0.4, 2.0, 0.2]})
    fresh, cached = (
        solve_all(Problem(case), scenarios, DataSettings(workers=1), "scenarios") for _ in range(2)
    )
    solved = {name: count["solved"] for name, count in fresh.attempts.counts().items()}
    assert (solved["differential dynamic programming"], solved["interior point"]) == (2, 1)
    assert (solved["all attempts"], solved["warm start"]) == (4, 3)
    assert "IPOPT" not in solved
    assert json.loads(json.dumps(cached.attempts.table())) == fresh.attempts.table()


def test_a_fit_records_the_counts_and_keeps_the_times_out_of_its_metrics(fitted_tank):
    record = fitted_tank.record
    assert record.metrics["solver"]["differential dynamic programming"]["solved"] == 32
    assert all(set(count) == {"tried", "solved"} for count in record.metrics["solver"].values())
    assert [row[0] for row in record.tables["The solver's attempts"]["rows"]] == list(
        record.metrics["solver"]
    )
