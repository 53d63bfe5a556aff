"""Cases with several optima get their best one, with `starts` left at its default."""

import logging
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcv
from dcv.data.solving import DataSettings, solve_all
from dcv.errors import CaseError
from dcv.evaluation.suboptimal import corrected
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.problem import Problem, Search
from experiments.hard_cases import DynamicProgramming


def swing(period, cost=lambda v: 2 * (1 - ca.cos(v.angle))):
    return dcv.DynamicCase(
        "swing",
        states=[
            dcv.State("angle", initial=dcv.Uniform(-np.pi, np.pi), period=period),
            dcv.State("speed", initial=dcv.Uniform(-1, 1)),
        ],
        inputs=[dcv.Input("torque", bounds=(-2, 2))],
        dynamics=lambda v: {"angle": v.speed, "speed": 15 * ca.sin(v.angle) + 3 * v.torque},
        stage_cost=lambda v: cost(v) + 0.1 * v.speed**2 + 0.01 * v.torque**2,
        sample_time=0.05,
        steps=160,
        horizon="infinite",
    )


def hanging():
    """A damped pendulum whose angle is taken from the bottom."""
    return dcv.DynamicCase(
        "hanging",
        states=[
            dcv.State("angle", initial=dcv.Uniform(-np.pi, np.pi), period=2 * np.pi),
            dcv.State("speed", initial=dcv.Uniform(-2, 2)),
        ],
        inputs=[dcv.Input("u", bounds=(-2.5, 2.5))],
        dynamics=lambda v: {
            "angle": v.speed,
            "speed": v.u - 9.81 * ca.sin(v.angle) - 0.1 * v.speed,
        },
        stage_cost=lambda v: 2 * (1 + ca.cos(v.angle)) + 0.05 * v.speed**2 + 0.02 * v.u**2,
        sample_time=0.08,
        steps=150,
        horizon="infinite",
    )


def wells():
    """Two wells, of which the one on the left is the deeper."""
    return dcv.DynamicCase(
        "wells",
        states=[dcv.State("x", initial=dcv.Uniform(-0.5, 1.5))],
        inputs=[dcv.Input("u", bounds=(-0.5, 0.5))],
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: (v.x**2 - 1) ** 2 + 0.2 * v.x + v.u**2,
        sample_time=1,
        steps=12,
        discrete=True,
    )


def wells_on_a_grid(starts):
    x, u = np.linspace(-2, 2, 2001), np.linspace(-0.5, 0.5, 501)[:, None]
    value = 0 * x
    for _ in range(12):
        value = ((x**2 - 1) ** 2 + 0.2 * x + u**2 + np.interp(x + u, x, value)).min(axis=0)
    return np.interp(starts, x, value)


def test_a_pendulum_is_swung_up_as_cheaply_as_by_dynamic_programming_even_with_no_period():
    solutions = dcv.solve(swing(None), 20)
    starts = np.array([[s.scenario[name] for s in solutions] for name in ("angle", "speed")])
    bounds = 1.02 * DynamicProgramming(dcv.cases.pendulum()).costs(starts)
    assert np.mean([solution.best.cost for solution in solutions] < bounds) >= 0.95


@pytest.mark.parametrize(
    ("state", "cheapest"),
    [([-2.902, -0.023], 0.13), ([2.978, 1.299], 0.16)],
)
def test_a_pendulum_that_can_just_be_caught_is_not_let_fall(state, cheapest):
    """The costs are those of dynamic programming on a grid. A fall and a swing cost 3.8."""
    outcome = DynamicSolver(Problem(hanging())).solve(np.array([0, *state]), None)
    assert outcome.optima[0].cost < cheapest


def test_an_optimum_serves_as_a_start_whole_periods_away():
    solver = DynamicSolver(Problem(dcv.cases.pendulum()))
    best = solver.solve(np.array([0, 3.0, 0.5]), None, Search(5)).optima[0]
    (again,) = solver.solve(np.array([0, 3.0 - 4 * np.pi, 0.5]), best, Search(0)).optima
    np.testing.assert_allclose(again.inputs, best.inputs, atol=1e-3)


def test_equations_that_are_not_periodic_are_refused_by_name():
    with pytest.raises(CaseError, match=r"stage_cost\(\) of 'swing' .* state 'angle'"):
        swing(2 * np.pi, lambda v: v.angle**2)
    with pytest.raises(CaseError, match=r"dynamics\(\) .* 'speed' when state 'angle'"):
        swing(np.pi)


def test_the_deeper_well_is_found_unasked_on_any_number_of_workers(caplog, tmp_path, monkeypatch):
    costs = []
    for workers in (1, 3):
        monkeypatch.setenv("DCV_CACHE_DIR", str(tmp_path / str(workers)))
        with caplog.at_level(logging.INFO, "dcv"):
            solutions = dcv.solve(wells(), 40, data={"workers": workers})
        costs.append([solution.best.cost for solution in solutions])
    assert "'wells' has several optima" in caplog.text
    assert costs[0] == costs[1]
    assert costs[0] == pytest.approx(
        wells_on_a_grid([s.scenario["x"] for s in solutions]), abs=1e-3
    )


def test_a_run_that_beats_an_optimum_replaces_it_and_leaves_the_cache_alone():
    problem, scenarios, data = Problem(wells()), np.array([[0, 0.9], [0, 1.0]]), DataSettings()
    right = solve_all(problem, scenarios, data, "scenarios")
    local = [DynamicSolver(problem).solve(scenario, None) for scenario in scenarios]
    run = replace(right.paths[0], inputs=0.9 * right.paths[0].inputs)
    solved, suboptimal = corrected(problem, replace(right, outcomes=local), [run, None], data)
    assert (suboptimal.count, suboptimal.replaced, solved.key) == (1, 1, right.key)
    assert solved.best[0].cost == pytest.approx(wells_on_a_grid(0.9), abs=1e-3)
    assert solved.best[1].cost > wells_on_a_grid(1.0) + 0.1


def test_a_steady_state_takes_the_least_of_many_minima():
    def cost(u, w, d, on=ca):
        return on.sin(3 * u + d) * on.cos(2 * w) + 0.1 * (u - 1) ** 2 + 0.1 * (w + d) ** 2

    case = dcv.StaticCase(
        "ripples",
        inputs=[dcv.Input(name, bounds=(-4, 4)) for name in "uw"],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-2, 2))],
        measurements=[dcv.Measurement("u")],
        cost=lambda v: cost(v.u, v.w, v.d),
    )
    grid = np.linspace(-4, 4, 601)
    for solution in dcv.solve(case, 16):
        least = cost(grid, grid[:, None], solution.scenario["d"], np).min()
        assert solution.best.cost == pytest.approx(least, abs=1e-3)


def test_an_evaluation_reports_the_optima_that_its_closed_loop_beats(monkeypatch):
    case = dcv.StaticCase(
        "tilted",
        inputs=[dcv.Input("u", bounds=(-2, 2), nominal=1)],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0.2, 0.4))],
        measurements=[dcv.Measurement("u")],
        cost=lambda v: (v.u**2 - 1) ** 2 + v.d * v.u,
    )
    controller = dcv.fit(case, "fixed", H=[[1.0, 1.0]])
    monkeypatch.setattr("dcv.data.survey.is_convex", lambda case: True)  # so no search is made
    monkeypatch.setattr("dcv.optimal.problem.REVISION", -1)
    evaluation = dcv.evaluate(controller, case, scenarios={"d": [0.25, 0.35]})
    assert (evaluation.metrics["beaten_optima"], evaluation.metrics["replaced_optima"]) == (2, 2)
    assert any("cost less than the optimum in 2" in note for note in evaluation.notes)
    for d, cost in zip([0.25, 0.35], evaluation.scenarios["optimal_cost"], strict=True):
        u = np.roots([4, 0, -4, d]).min()
        assert cost == pytest.approx((u**2 - 1) ** 2 + d * u)


def overflowing_culture():
    """Fed gently, its cells grow fast. Overfed, they make acetate, which all but stops them."""

    def dynamics(v):
        uptake, dilution = 1.25 * v.S / (0.05 + v.S), v.F / v.V
        oxidised = 0.6 * uptake / (0.6**6 + uptake**6) ** (1 / 6)
        return {
            "X": (0.5 * oxidised / (1 + v.A / 2) - dilution) * v.X,
            "S": dilution * (200 - v.S) - uptake * v.X,
            "A": 0.6 * (uptake - oxidised) * v.X - dilution * v.A,
            "V": v.F,
        }

    return dcv.DynamicCase(
        "overflow",
        states=[dcv.State(n, initial=x) for n, x in {"X": 2, "S": 0.5, "A": 0, "V": 2}.items()],
        inputs=[dcv.Input("F", bounds=(0, 0.5))],
        dynamics=dynamics,
        terminal_cost=lambda v: -v.X * v.V,
        constraints=[dcv.Constraint("V", bounds=(None, 4))],
        sample_time=0.5,
        steps=24,
    )


def test_a_narrow_way_that_every_beam_misses_is_found():
    """Flooding the tank at once is a local optimum too, which yields 15.7."""
    case = overflowing_culture()
    (solution,) = dcv.solve(case)
    gentle, x = 0.0105 * np.exp(0.12 * np.arange(24)), case.initial(case.nominal)
    for feed in gentle:
        x = solve_ivp(lambda _, y, u=feed: case.rates(y, [], u, [], 0).full()[:, 0], (0, 0.5), x).y
        x = x[:, -1]
    assert -solution.best.cost > x[0] * x[3] > 30


@pytest.mark.parametrize(
    ("case", "starts", "state", "ends"),
    [
        (dcv.cases.detour(), {"y": [-0.1, 0.1]}, (12, 1), [-1, 1]),
        (dcv.cases.boilers(), {"steam1": [0.45, 0.55]}, (-1, 0), [0, 1]),
    ],
)
def test_the_best_of_two_ways_is_the_one_that_a_start_leans_to(case, starts, state, ends):
    found = [solution.best.states[state] for solution in dcv.solve(case, starts)]
    assert found == pytest.approx(ends, abs=0.3)
