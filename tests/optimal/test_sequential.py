"""Models that defeat collocation are solved on runs of the plant, without being asked."""

import logging

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcv
from dcv.data import survey
from dcv.data.workers import Workers
from dcv.errors import ConfigError
from dcv.estimation.kalman_tuning import kalman_filter
from dcv.optimal.attempts import AttemptCounts
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import Problem
from dcv.plant.dynamic import Plant
from tests.processes import tank

SEQUENTIAL = {"solver": "sequential"}
START = {"secreted": 0.0, "protein": 0.0, "cells": 1.0, "glucose": 5.0, "volume": 1.0}


def secretion(secreted, protein, cells, glucose, volume, feed, exp=np.exp):
    """Park and Ramirez's yeast, which makes its protein only when glucose has nearly run out."""
    growth, dilution = 21.87 * glucose / (glucose + 0.4) / (glucose + 62.5), feed / volume
    return [
        4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
        glucose * exp(-5 * glucose) / (0.1 + glucose) * cells - dilution * protein,
        (growth - dilution) * cells,
        dilution * (20 - glucose) - 7.3 * growth * cells,
        feed,
    ]


def yeast():
    def dynamics(v):
        return dict(zip(START, secretion(*(v[n] for n in START), v.feed, ca.exp), strict=True))

    return dcv.DynamicCase(
        "yeast",
        states=[dcv.State(name, initial=value) for name, value in START.items()],
        inputs=[dcv.Input("feed", bounds=(0, 2))],
        dynamics=dynamics,
        terminal_cost=lambda v: -v.secreted * v.volume,
        sample_time=0.5,
        steps=30,
    )


def yield_by_scipy(feeds):
    x = list(START.values())
    for feed in feeds:
        x = solve_ivp(lambda _, y, u=feed: secretion(*y, u), (0, 0.5), x, "LSODA", rtol=1e-9).y
        x = x[:, -1]
    return x[0] * x[-1]


def test_a_culture_that_constant_feeds_leave_barren_is_solved_by_default(caplog):
    with caplog.at_level(logging.INFO, "dcv"):
        (solution,) = dcv.solve(yeast())
    assert "by the slower sequential solver" in caplog.text
    feeds = solution.best.inputs[:, 0]
    assert -solution.best.cost == pytest.approx(yield_by_scipy(feeds), rel=1e-4)
    for change in 0.01 * np.random.default_rng(0).normal(size=(4, 30)):
        for nearby in np.clip([feeds + change, feeds - change], 0, 2):
            assert yield_by_scipy(nearby) < -solution.best.cost
    coarse = np.repeat([0.17, 0.29, 0.45, 0.66, 1.44, 2, 0.06, 0.77, 0.78, 0.99], 3)
    assert -solution.best.cost > yield_by_scipy(coarse) > 32


def sharp_culture():
    """Its substrate falls from 4 to 0.01 within a sample, and its kinetics turn at 0.002."""

    def dynamics(v):
        growth, dilution = 0.2 * v.S / (0.005 + v.S), v.F / v.V
        making = 0.2 * v.S / (0.002 + v.S) / (1 + 2 * v.S)
        return {
            "X": (growth - dilution) * v.X,
            "S": dilution * (80 - v.S) - (2 * growth + 1.5 * making) * v.X,
            "P": making * v.X - dilution * v.P,
            "V": v.F,
        }

    start = {"X": 0.5, "S": 4.0, "P": 0.0, "V": 1.0}
    return dcv.DynamicCase(
        "sharp_culture",
        states=[dcv.State(name, initial=value) for name, value in start.items()],
        inputs=[dcv.Input("F", bounds=(0, 0.4))],
        dynamics=dynamics,
        terminal_cost=lambda v: -v.P * v.V,
        constraints=[dcv.Constraint("V", bounds=(None, 3))],
        sample_time=1,
        steps=24,
    )


def test_sharp_kinetics_are_solved():
    """SLSQP on CVODES's exact slopes has crept to a yield of 43.54 after 500 iterations."""
    case = sharp_culture()
    (best,) = DynamicSolver(Problem(case, "sequential")).solve(case.nominal, None).optima
    assert 43.54 < -best.cost < 43.7
    assert best.states[:, 3].max() <= 3


def test_batched_runs_give_the_slopes_of_a_substrate_that_just_runs_out():
    case, step = sharp_culture(), 1e-6
    x, z, u, d, _ = case.rates.sx_in()
    dae = {"x": x, "p": u, "ode": case.rates(x, z, u, d, 0)}
    cvodes = ca.integrator("exact", "cvodes", dae, 0, 1, {"reltol": 1e-11, "abstol": 1e-13})
    start, feed = np.array([8, 0.5, 0.4, 1.3]), ca.MX.sym("feed")
    end = cvodes(x0=start, p=feed)["xf"]
    exact = ca.Function("slope", [feed], [end, ca.jacobian(end, feed)])
    assert float(exact(0.06)[0][1]) < 0.05

    feeds, none = 0.06 + step * np.array([[0], [1], [-1]]), np.zeros((3, 0))
    runs = Plant(case, 1e-6, batch=3).advance(
        np.tile(start, (3, 1)), none, feeds, none, np.zeros(3)
    )
    middle, up, down = runs.states[:, -1]
    slopes = [exact(feed)[1].full().ravel() for feed in feeds]
    assert (up - down) / (2 * step) == pytest.approx(slopes[0], rel=5e-3)
    bends = (slopes[1] - slopes[2]) / (2 * step)
    assert (up + down - 2 * middle) / step**2 == pytest.approx(bends, abs=np.abs(bends).max() / 100)


def test_the_filter_of_such_a_culture_has_the_scale_of_its_product():
    assert 0.3 < kalman_filter(yeast(), range(5), "sequential").scale[0] < 3


def test_a_free_end_on_a_path_constraint_takes_the_known_time():
    """The semi-batch reactor's closed form takes 19.801 h, and holding inputs adds a little."""
    (solution,) = dcv.solve(dcv.cases.semi_batch(), data=SEQUENTIAL)
    assert 19.801 < solution.best.cost < 19.815
    assert solution.best.constrained[:, 1].max() < 80 + 1e-4


def test_it_gives_the_riccati_solution():
    case = tank(
        dynamics=lambda v: {"x": 1.2 * v.x + v.u},
        stage_cost=lambda v: v.x**2 + v.u**2,
        discrete=True,
        sample_time=1,
        steps=4,
        horizon="fixed",
    )
    weight = 0.0
    for _ in range(4):
        weight = 1 + 1.2**2 * weight / (1 + weight)
    (solution,) = dcv.solve(case, {"x": [0.5]}, data=SEQUENTIAL)
    assert solution.best.cost == pytest.approx(weight * 0.5**2, rel=1e-5)


def test_a_scenario_that_the_quick_solvers_fail_on_gets_a_second_solver(empty_cache, monkeypatch):
    def in_process(self, problem, chunks, key, label, ahead=0):
        solver, quick = DynamicSolver(problem), problem.solver == "auto"
        return [
            Outcome("failed", "no luck") if quick and row[1] == 0.7 else solver.solve(row, None)
            for chunk in chunks
            for row in chunk.scenarios
        ]

    monkeypatch.setattr(Workers, "solve", in_process)
    failed, beside = dcv.solve(tank(), {"x": [0.7, 0.7 + 1e-9]})
    assert failed.best.cost == pytest.approx(beside.best.cost, rel=1e-4)


def test_a_case_that_the_quick_solvers_manage_stays_with_them():
    with Workers(1, None, 120) as workers:
        assert (
            survey.survey(Problem(dcv.cases.semi_batch()), workers, AttemptCounts()).problem.solver
            == "auto"
        )


def test_a_model_that_it_cannot_take_is_refused():
    with pytest.raises(ConfigError, match=r"sequential needs .* up to 15 states.* 'column'"):
        dcv.solve(dcv.cases.column(), data=SEQUENTIAL)
