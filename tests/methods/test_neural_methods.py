import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcv
from dcv.errors import ConfigError
from tests.processes import FEW, QUICK, RICCATI_GAIN, linear_quadratic, pushed_to_a_limit, tank


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        ("dcv", {}, 1e-3),
        ("dcv", {"form": "forecast", "forecast_steps": 2, "tau": 3.0}, 1e-3),
        ("dcv", {"activation": "tanh", "depth": 1, "negatives": 3}, 2e-3),
        (
            "dcv",
            {"optimizer": "adam", "trainer": {"max_epochs": 60}, "activation": "softplus"},
            0.06,
        ),
        ("dcv_local", {}, 2e-3),
        ("dcv_local", {"form": "forecast"}, 2e-3),
        ("explicit", {}, 1e-3),
    ],
)
def test_the_riccati_feedback_is_recovered(method, options, tolerance):
    controller = dcv.fit(linear_quadratic(), method, **QUICK | options)
    for x in np.random.default_rng(0).uniform(-0.7, 0.7, (20, 2)):
        np.testing.assert_allclose(controller.step(x), -RICCATI_GAIN @ x, atol=tolerance)
    if "tau" in options:
        indices = dcv.evaluate(controller, linear_quadratic(), scenarios=8).metrics["indices"]
        assert (indices["gain"], indices["index"]) == (pytest.approx(3, rel=0.02), 0)


def test_a_cv_of_the_past_is_held_at_zero_by_feedback():
    controller = dcv.fit(tank(), form="none", **QUICK)
    metrics = dcv.evaluate(controller, tank(), scenarios=16).metrics
    assert metrics["excess_percent"] < 0.1
    assert metrics["indices"]["index"] == 1


def test_the_same_seed_gives_the_same_controller_and_another_does_not(controller):
    same, other = (dcv.fit(tank(), seed=seed, **QUICK).step([0.3]) for seed in (0, 1))
    assert same == controller.step([0.3]) != other


def obstacle(tilt):
    """Cross from x = -1 to 1 in four moves, round a hill in the way, with a slope to one side."""
    return dcv.DynamicCase(
        "obstacle",
        states=[
            dcv.State("x", initial=dcv.Uniform(-1.1, -0.9)),
            dcv.State("y", initial=dcv.Uniform(-0.05, 0.05)),
        ],
        inputs=[dcv.Input(name, bounds=(-1, 1)) for name in ("dx", "dy")],
        dynamics=lambda v: {"x": v.x + v.dx, "y": v.y + v.dy},
        stage_cost=lambda v: v.dx**2 + v.dy**2 + 6 * ca.exp(-(v.x**2) - 8 * v.y**2) + tilt * v.y,
        terminal_cost=lambda v: 10 * ((v.x - 1) ** 2 + v.y**2),
        sample_time=1,
        steps=4,
        discrete=True,
        starts=6,
        optima="both",
    )


OBSTACLE = {"data": {"scenarios": 64, "validation": 16}, "trainer": {"max_epochs": 60}, "width": 12}


def test_a_dcv_goes_round_an_obstacle_where_the_explicit_policy_averages_the_two_ways():
    case, start = obstacle(0.0), [-1.0, 0.0]
    implicit, policy = dcv.fit(case, radius=0.3, **OBSTACLE), dcv.fit(case, "explicit", **OBSTACLE)
    ways = implicit.roots(start)
    assert sorted(ways[:, 1]) == pytest.approx([-ways[:, 1].max(), ways[:, 1].max()], abs=0.03)
    assert abs(implicit.step(start)[1]) > 0.4
    assert abs(policy.step(start)[1]) < 0.1
    good, bad = (
        dcv.evaluate(c, case, scenarios=16).metrics["excess_percent"] for c in (implicit, policy)
    )
    assert good < 3
    assert bad > 30


def test_two_optima_get_several_attempts_even_if_too_few_examples_show_their_gap():
    case, data = obstacle(0.0), OBSTACLE["data"]
    assert dcv.OptimalDataModule(case, data=data, examples=20).branch_gap is None
    controller = dcv.fit(case, data=data, examples=20, trainer={"max_epochs": 1})
    assert "the best of 3 attempts" in controller.record.metrics["plan"][0]["outcome"]


def test_where_the_best_input_jumps_weights_that_were_lucky_in_validation_are_not_kept(monkeypatch):
    def harm(search, *_):
        search._module.network.linear.weight.data *= 0.5
        return 1.0

    ranks = itertools.count(0, -1)
    monkeypatch.setattr("dcv.training.closed_loop.search.Search.step", harm)
    monkeypatch.setattr(
        "dcv.training.closed_loop.objective.Objective.rank", lambda *_: (0, next(ranks))
    )
    case = obstacle(0.0).with_optima("global")
    stages = ["Imitation", dcv.stages.PolicyOptimisation(steps=1, tolerance=0)]
    metrics = dcv.fit(case, stages=stages, **OBSTACLE).record.metrics
    assert metrics["closed_loop"] == {"steps": 1, "kept": False, "risk_met": False}
    assert metrics["plan"][1]["gain"] == 0


@pytest.mark.parametrize("tilt", [0.2, -0.2])
def test_of_two_roots_the_one_with_the_lower_cost_to_go_is_taken(tilt):
    controller = dcv.fit(obstacle(tilt), radius=0.3, **OBSTACLE)
    for y in (-0.03, 0.0, 0.03):
        controller.reset()
        assert len(controller.roots([-1.0, y])) == 2
        assert np.sign(controller.step([-1.0, y])[1]) == -np.sign(tilt)


def test_other_root_rules_take_the_lowest_root_or_stay_near_the_last():
    options = {"data": {"scenarios": 200, "validation": 50}, "trainer": {"max_epochs": 40}}
    first, previous = (
        dcv.fit(dcv.cases.hyperbola(), root=rule, **options) for rule in ("first", "previous")
    )
    assert first.roots([5.0])[:, 0] == pytest.approx([-(24**0.5), 24**0.5], abs=0.2)
    assert first.step([5.0]) == pytest.approx(-(24**0.5), abs=0.2)
    path = np.array([previous.step([x])[0] for x in np.linspace(3, 9, 40)])
    assert np.abs(np.diff(path)).max() < 0.5


def test_back_off_removes_the_violations_that_an_unknown_disturbance_causes():
    case, options = pushed_to_a_limit(), QUICK | {"perturbed": 60, "rounds": 1, "visits": 60}
    worst = {}
    for name, backoff in (("none", None), ("given", {"x": 0.1}), ("auto", "auto")):
        controller = dcv.fit(case, backoff=backoff, risk=None, **options)
        worst[name] = dcv.evaluate(controller, case, scenarios=32).metrics["violation_max"]["x"]
    assert worst["none"] > 0.02
    assert worst["given"] == worst["auto"] == 0
    assert controller.record.metrics["backoff"]["x"] < 0.1


def test_the_reported_cost_is_that_of_an_independent_simulation():
    case = pushed_to_a_limit(horizon="fixed")
    controller = dcv.fit(case, rounds=0, perturbed=0, risk=None, **QUICK)
    reported = dcv.evaluate(controller, case, scenarios={"x": [0.75], "inflow": [0.18]}).metrics
    state, highest = [0.75, 0.0], 0
    for _ in range(case.steps):
        (u,) = controller.step(state[:1])
        path = solve_ivp(
            lambda _, s, u=u: [-0.2 * s[0] + u + 0.18, -s[0] + 0.01 * u**2],
            (0, 0.5),
            state,
            rtol=1e-11,
            atol=1e-13,
        ).y
        state, highest = path[:, -1], max(highest, path[0].max())
    assert reported["cost_mean"] == pytest.approx(state[1], abs=1e-8)
    assert reported["violation_max"]["x"] == pytest.approx(highest - 1, abs=1e-8)


def test_a_nonlinear_cv_at_steady_state_beats_the_best_linear_one():
    case = dcv.cases.toy_quadratic()
    controller = dcv.fit(
        case,
        data={"scenarios": 64, "validation": 16},
        trainer={"max_epochs": 30},
        width=8,
        closed_loop=0,
    )
    assert dcv.evaluate(controller, case, scenarios=64).metrics["loss_mean"] < 0.002778 / 10


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("dvc", {}, "Unknown method 'dvc'. Did you mean 'dcv'"),
        ("gsoc", {}, "does not suit 'tank'.*These do: dcv"),
        ("dcv", {"widht": 3}, "Unknown setting method.widht. Did you mean 'width'"),
        ("dcv", {"width": 0}, "method.width must be above 0"),
        ("dcv", {"form": "none at all"}, "must be 'implicit' or 'forecast' or 'none'"),
        ("dcv", {"measurements": ["y"]}, "no measurement 'y'"),
        ("dcv", {"backoff": {"x": 0.1}}, "No constraint 'x' to back off"),
        ("dcv", {"seed": -1}, "seed must be"),
        ("dcv", {"data": {"scenarios": 0}}, "data.scenarios must be above 0"),
        ("dcv", {"trainer": {"accelerator": "abacus"}}, "trainer.accelerator=abacus"),
    ],
)
def test_a_wrong_setting_is_refused_before_any_solve(method, options, message, empty_cache):
    with pytest.raises(ConfigError, match=message):
        dcv.fit(tank(), method, **{"data": FEW} | options)
    assert not empty_cache.exists()
