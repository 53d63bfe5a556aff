"""Models that defeat collocation are solved on runs of the plant, without being asked."""

import logging

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcv
from dcv.control.kalman_tuning import kalman_filter
from dcv.data import survey
from dcv.data.workers import Workers
from dcv.errors import ConfigError
from dcv.optimal.dynamic import DynamicSolver
from dcv.optimal.outcome import Outcome
from dcv.optimal.problem import Problem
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
        solver, quick = DynamicSolver(problem), problem.solver == "fatrop"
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
        assert survey.survey(Problem(dcv.cases.semi_batch()), workers).problem.solver == "fatrop"


def test_a_model_that_it_cannot_take_is_refused():
    with pytest.raises(ConfigError, match=r"sequential needs .* up to 15 states.* 'column'"):
        dcv.solve(dcv.cases.column(), data=SEQUENTIAL)
