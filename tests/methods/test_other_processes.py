"""Processes of kinds that the papers lack: wide bounds, a model that reads the time, an angle."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import dcv
from dcv.errors import ControlError
from dcv.evaluation.validation import Validation
from tests.processes import FEW, QUICK, SMALL, planned, tank


def scalar(bounds, **changes):
    parts = {"inputs": [dcv.Input("u", bounds=bounds)], "discrete": True, "sample_time": 1}
    return tank(**parts | changes)


@pytest.mark.parametrize(
    ("bounds", "options"),
    [((-1e2, 1e2), {}), ((-1e6, 1e6), {}), ((-3, 1e6), {"window": 2, "root": "previous"})],
)
def test_bounds_that_stand_for_none_give_the_riccati_feedback(bounds, options):
    case = scalar(
        bounds,
        dynamics=lambda v: {"x": 1.1 * v.x + 0.5 * v.u},
        stage_cost=lambda v: v.x**2 + v.u**2,
        steps=30,
    )
    P = solve_discrete_are([[1.1]], [[0.5]], [[1.0]], [[1.0]])[0, 0]
    controller = dcv.fit(case, **QUICK | options)
    assert controller.step([0.8]) == pytest.approx(-0.8 * 0.55 * P / (1 + 0.25 * P), abs=2e-3)


def test_a_model_that_reads_the_time_is_followed_to_its_last_step_and_no_further():
    case = scalar(
        (-6, 6),
        dynamics=lambda v: {"x": 0.8 * v.x + v.u},
        stage_cost=lambda v: (v.x - 2 * (v.t > 11.5)) ** 2 + 1e-3 * v.u**2,
    )
    controller, x = dcv.fit(case, data=FEW, trainer={"max_epochs": 60}, width=12), [0.5]
    for _ in range(16):
        x.append(0.8 * x[-1] + controller.step([x[-1]])[0])
    assert x[1:] == pytest.approx([0] * 11 + [2] * 5, abs=0.05)
    with pytest.raises(ControlError, match="ended after 16 steps"):
        controller.step([2.0])


@pytest.mark.parametrize("options", [{}, {"window": 2, "form": "forecast"}])
def test_a_periodic_state_gets_the_same_input_a_whole_turn_later(options):
    case = scalar(
        (-90, 90),
        states=[dcv.State("x", "deg", initial=dcv.Uniform(-60, 60), period=360)],
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: 1 - ca.cos(v.x * np.pi / 180) + 1e-4 * v.u**2,
        steps=8,
    )
    controller, inputs = dcv.fit(case, **QUICK | options), []
    for angle in (20.0, 380.0, -700.0):
        controller.reset()
        inputs.append(controller.step([angle])[0])
        assert controller.status == dcv.Status.OK
    (best,) = dcv.solve(case, {"x": [20]})
    assert inputs == pytest.approx([inputs[0]] * 3, abs=1e-7)
    assert inputs[0] == pytest.approx(best.optima[0].inputs[0, 0], rel=0.03)


@pytest.mark.parametrize("share", [0, 0.3])
def test_runs_of_a_table_that_are_only_locally_optimal_are_not_learnt(share):
    """The best input is -x at a cost of x^2. Above x = 0.3 some runs take 1 - x, and pay 1 more."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (200, 1)) * [1, 0.5]
    local = (x[:, :1] > 0.3) * (rng.uniform(size=(200, 1)) < share) * [1, 0]
    columns = {"x": x, "u": local - x, "cost": x**2 + local, "t": 0 * x + [0, 1]}
    columns["run"] = 0 * x + np.arange(200)[:, None]
    roles = {"inputs": ["u"], "measurements": ["x"], "scenario": "run", "time": "t", "cost": "cost"}
    table = dcv.TableCase({name: a.ravel() for name, a in columns.items()}, **roles)
    controller = dcv.fit(table, "explicit", width=4, trainer={"max_epochs": 10})
    assert controller.step([0.7]) == pytest.approx(-0.7, abs=1e-3)
    assert any("locally optimal" in note for note in controller.record.notes) == bool(share)


def test_the_given_share_of_scenarios_gets_its_local_optimum():
    case = scalar(
        (-3, 3),
        stage_cost=lambda v: (v.u**2 - 1) ** 2 + 0.2 * v.u,
        steps=1,
        horizon="fixed",
        starts=4,
    )
    inputs = dcv.dataset(case.with_optima("local", 0.25), scenarios=16)["u"]
    assert np.sort(inputs).round().tolist() == [-1] * 12 + [1] * 4


def test_optima_on_a_constraint_get_relabelled_states_unasked():
    """The best input holds x on its limit, so optimal runs alone never show an x above it."""
    case = scalar(
        (-2, 2),
        states=[dcv.State("x", initial=dcv.Uniform(0, 0.5), bounds=(None, 1))],
        dynamics=lambda v: {"x": 1.5 * v.x + v.u},
        stage_cost=lambda v: 0.01 * v.u**2 - v.x,
        steps=6,
    )
    controller = dcv.fit(case, visits=40, **QUICK)
    assert planned(controller) == ["Perturbation", "Imitation", "DAgger"]
    assert controller.step([1.2]) == pytest.approx(1 - 1.5 * 1.2, abs=0.02)


def balanced():
    """The best input cancels a load, so no optimal run shows the unstable x away from zero."""
    return dcv.DynamicCase(
        "balanced",
        states=[dcv.State("x", initial=0)],
        inputs=[dcv.Input("u", bounds=(-30, 30))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0.5, 1))],
        measurements=[dcv.Measurement("x"), dcv.Measurement("d")],
        dynamics=lambda v: {"x": 2 * v.x + v.u + v.d**2},
        stage_cost=lambda v: v.x**2 + 0.01 * (v.u + v.d**2) ** 2 + v.d,
        sample_time=1,
        steps=20,
        discrete=True,
    )


def test_a_loop_that_strays_from_the_optimal_runs_gets_perturbed_states_unasked():
    case, options = balanced(), QUICK | {"closed_loop": 2}
    plain, steadied = (dcv.fit(case, perturbed=count, **options) for count in (0, "auto"))
    results = [dcv.evaluate(c, case, scenarios=16, trials=0) for c in (plain, steadied)]
    assert "does better" in steadied.record.metrics["plan"][1]["outcome"]
    assert results[1].metrics["loss_mean"] < results[0].metrics["loss_mean"] / 100


def test_perturbed_states_that_do_not_help_are_dropped(monkeypatch):
    monkeypatch.setattr("dcv.stages.base.validate", lambda *_: Validation(1e9, 0, 0))
    first = dcv.stages.Imitation()
    plain, tried = (
        dcv.fit(balanced(), stages=stages, **SMALL)
        for stages in ([first], [first, dcv.stages.PerturbedRefit(states=20)])
    )
    assert "did not help" in tried.record.metrics["plan"][1]["outcome"]
    assert tried.record.metrics["validation_loss"] == plain.record.metrics["validation_loss"]
    assert "Relabelled states" not in tried.record.tables
    assert tried.step([0.0, 0.7]) == plain.step([0.0, 0.7])


def test_a_poor_fit_at_a_jump_is_mended_in_closed_loop():
    """x is to go to the nearer of two wells, so the best input jumps at x = 0."""
    case = scalar(
        (-1, 1),
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: (v.x**2 - 1) ** 2 + 0.1 * v.u**2,
        steps=6,
    )
    options = {"data": FEW, "trainer": {"max_epochs": 8}, "examples": 100, "visits": 60}
    options["closed_loop"] = 0
    plain, mended = (dcv.fit(case, rounds=rounds, **options) for rounds in (0, "auto"))
    losses = [dcv.evaluate(c, case, scenarios=64).metrics["loss_mean"] for c in (plain, mended)]
    assert mended.record.metrics["closed_loop_rounds"] >= 1
    assert losses[1] < losses[0] / 2
