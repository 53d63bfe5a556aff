"""Static cases in closed loop, at rest and in time, against closed forms and the papers."""

import json
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import dcv
from dcv.cascade.installation import Installation
from dcv.cascade.steady_loop import SteadyLoop
from dcv.cascade.transient import simulate
from dcv.data.solving import DataSettings
from dcv.errors import ConfigError, DesignError
from dcv.evaluation.settings import EvaluationSettings
from dcv.plant.steady import SteadyPlant

DATA = {"scenarios": 16, "workers": 1}
TOY_H = [0.3773, -0.1487, 1.1377]
EVAPORATOR = {
    "measurements": ["F5", "F100", "F2", "F200"],
    "H": [
        [-10.2683, 2.5153, 4.2310, -49.0691, 0.0713],
        [-24.3848, 6.0142, 8.4050, -74.1862, -0.0241],
    ],
}


def fitted(case, method="gradient", **options):
    return dcv.fit(case, method, data=DATA, risk=None, **options), case


def evaluated(pair, **options):
    return dcv.evaluate(*pair, data=DATA, **{"simulate": False, **options})


def installed(pair, **options):
    return Installation(*pair, EvaluationSettings(**options), DataSettings(workers=1))


def run_in_time(pair, rng=None, **options):
    """Return the run at 2401 evenly spaced times."""
    made = installed(pair, **options)
    run = simulate(made.controller, made.plant, made.programme(0), rng)
    rows = np.searchsorted(run.times, made.programme(0).times * (1 - 1e-12))
    controlled = {name: values[rows] for name, values in run.controlled.items()}
    return replace(run, inputs=run.inputs[rows], controlled=controlled)


def held_for(interval, **values):
    return {name: {"values": listed, "interval": interval} for name, listed in values.items()}


@pytest.fixture(autouse=True)
def few_solves(monkeypatch):
    monkeypatch.setattr("dcv.cascade.installation._SCENARIOS", 64)
    monkeypatch.setattr("dcv.evaluation.static._OPTIMAL_POINTS", 8)


@pytest.fixture(scope="module")
def toy():
    return fitted(dcv.cases.toy_constrained(), "fixed", H=TOY_H)


@pytest.fixture(scope="module")
def evaporator():
    return fitted(dcv.cases.evaporator(), "fixed", **EVAPORATOR)


@pytest.fixture(scope="module")
def fixed_feed():
    return fitted(dcv.cases.evaporator_fixed_feed())


@pytest.fixture(scope="module")
def nested():
    """The optimum is d, clipped to 1 - d <= u <= 1 + d / 2. The second limit has no sensor."""
    return fitted(
        dcv.StaticCase(
            "nested",
            inputs=[dcv.Input("u", bounds=(-5, 5))],
            disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0, 4))],
            outputs=lambda v: {"above": 1e6 * (v.u - v.d / 2), "below": -1e-6 * (v.u + v.d)},
            measurements=[dcv.Measurement("above"), dcv.Measurement("d")],
            constraints=[
                dcv.Constraint("above", bounds=(None, 1e6)),
                dcv.Constraint("below", bounds=(None, -1e-6)),
            ],
            cost=lambda v: (v.u - v.d) ** 2 / 2,
        )
    )


def toy_root(d):
    """The rising root of the published CV, or the lower bound where it has none."""
    a, b, c = TOY_H[2] / 4, TOY_H[1], TOY_H[0] - TOY_H[2] * d / 2
    square = b**2 - 4 * a * c
    return np.where(square > 0, (np.sqrt(np.abs(square)) - b) / (2 * a), 0)


@pytest.mark.parametrize("cascade", [False, True])
def test_the_toy_rests_on_its_rising_root_or_is_counted(toy, cascade):
    d = np.linspace(0.5, 4, 64)
    evaluation = evaluated(toy, scenarios={"d": d}, cascade=cascade)
    u, best = toy_root(d), np.minimum(d, np.sqrt(2 * d))
    u = np.minimum(u, np.sqrt(2 * d)) if cascade else u
    loss, g = ((u - d) ** 2 - (best - d) ** 2) / 2, u**2 / 4 - d / 2
    found, metrics = evaluation.scenarios, evaluation.metrics
    np.testing.assert_allclose(found["loss"], loss, atol=1e-7)
    np.testing.assert_allclose(found["lagrangian_loss"], loss + 2 * (d / best - 1) * g, atol=1e-6)
    np.testing.assert_array_equal(found["no_solution"], d < 0.63)
    assert (metrics["no_solution_scenarios"], metrics["scenarios"]) == (3, 64)
    assert metrics["violation_max"]["y2"] == pytest.approx(g.max(), abs=1e-9)
    assert metrics["violation_share"]["y2"] == (g > 1e-9).mean()


def test_a_plant_that_loses_its_steady_state_is_a_failure_and_errors_shift_the_rest():
    case = dcv.StaticCase(
        "fold",
        inputs=[dcv.Input("u", bounds=(-4, 4), nominal=2)],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0, 2))],
        algebraics=[dcv.Algebraic("z", guess=1)],
        residuals=lambda v: {"z": v.z**2 - v.u},
        measurements=[dcv.Measurement("z"), dcv.Measurement("d")],
        cost=lambda v: v.z,
    )
    u, y = ca.SX.sym("u"), ca.SX.sym("y", 2)
    plant, d = SteadyPlant(case), np.array([[0.1], [1.5], [-1.0]])
    errors = np.tile([0.05, 0, 0.3], (3, 1))  # of z, d and u
    wiring = np.eye(1), ["z", "d"], (np.array([-4.0]), np.array([4.0]))
    loop = SteadyLoop(plant, ca.Function("c", [u, y], [y[0] - y[1]]), *wiring)
    equilibrium = loop.equilibrium(np.array([2.0]), d, errors)
    np.testing.assert_allclose(equilibrium.state.unknowns[:, 0], [0.05, 1.45, np.nan])
    assert equilibrium.failed.tolist() == [False, False, True]
    loop = SteadyLoop(plant, ca.Function("c", [u, y], [u - y[1] - 2]), *wiring)
    np.testing.assert_allclose(loop.equilibrium(np.array([2.0]), d, errors).state.inputs, d + 2.3)


def test_a_stable_root_is_found_where_newtons_steps_go_round_it():
    """From the unit circle each full step turns u by 60 degrees, and comes no nearer to 0."""
    case = dcv.StaticCase(
        "plane",
        states=[dcv.State("x", initial=0)],
        inputs=[dcv.Input("u", size=2, bounds=(-9, 9))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-1, 1))],
        measurements=[dcv.Measurement("d")],
        dynamics=lambda v: {"x": v.d - v.x},
        cost=lambda v: v.x**2 + ca.sumsqr(v.u),
    )
    u, y = ca.SX.sym("u", 2), ca.SX.sym("y")
    size = ca.sqrt(ca.fmin(ca.fmax(ca.sumsqr(u), 0.6), 1.4))
    cos, sin = (f(3**0.5 * ca.log(size)) for f in (ca.cos, ca.sin))
    c = ca.Function("c", [u, y], [size * ca.blockcat([[cos, -sin], [sin, cos]]) @ u])
    loop = SteadyLoop(SteadyPlant(case), c, np.eye(2), ["d"], (np.full(2, -9.0), np.full(2, 9.0)))
    rest = loop.equilibrium(np.array([1.0, 0.0]), np.zeros((1, 1)))
    np.testing.assert_allclose(rest.state.inputs, 0, atol=1e-8)


def test_the_cascade_keeps_the_pressure_within_its_sensors_error(evaporator, tmp_path):
    evaluation = evaluated(evaporator, scenarios=64, simulate=True)
    metrics, sensor = evaluation.metrics, 0.025 * 51.4138
    assert (
        metrics["violation_max"]["P2"] <= sensor < metrics["without_cascade"]["violation_max"]["P2"]
    )
    assert metrics["no_solution_scenarios"] == 0
    for options in ({"noise": False}, {"backoff": {"P2": sensor}}):
        assert evaluated(evaporator, scenarios=64, **options).metrics["violation_max"]["P2"] < 1e-9

    evaluation.save(tmp_path)
    assert "CV2 → P2 → F1" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "metrics.json").read_text())["simulation"]["duration"] > 0


def test_a_subset_of_the_sensors_meets_the_same_noise(evaporator):
    H, case = np.zeros((2, 11)), evaporator[1]
    H[:, [0, 1, 4, 7, 8]] = EVAPORATOR["H"]
    few, every = (evaluated(p, scenarios=32) for p in (evaporator, fitted(case, "fixed", H=H)))
    np.testing.assert_allclose(few.scenarios["loss"], every.scenarios["loss"], atol=1e-7)


def test_two_constraints_are_nested_on_one_input(nested):
    evaluation = evaluated(nested, scenarios=32)
    assert evaluation.metrics["cascade"] == {"u": ["above", "below"]}
    assert np.abs(evaluation.scenarios["loss"]).max() < 1e-7
    assert any("needs a sensor on below" in note for note in evaluation.notes)
    run = run_in_time(nested, steps=held_for(100, d=[1, 3.6, 0.1, 1.5]))
    assert run.inputs[[599, 1199, 1799, -1], 0] == pytest.approx([1, 2.8, 0.9, 1.5], abs=1e-4)


def test_constraints_that_are_active_together_are_paired_by_relative_gain():
    case = dcv.StaticCase(
        "crossed",
        inputs=[dcv.Input(name, bounds=(-4, 4)) for name in "ab"],
        disturbances=[dcv.Disturbance(name, distribution=dcv.Uniform(0, 2)) for name in "pq"],
        outputs=lambda v: {"g": 0.2 * v.a + v.b, "h": v.a + 0.3 * v.b},
        measurements=[dcv.Measurement(name) for name in "ghpq"],
        constraints=[dcv.Constraint(name, bounds=(None, 1)) for name in "gh"],
        cost=lambda v: (v.a - v.p) ** 2 + 2 * (v.b - v.q) ** 2 + (v.a - v.p) * (v.b - v.q),
    )
    pair = fitted(case)
    cascade = installed(pair).cascade
    assert cascade.chains == [[1], [0]]
    assert cascade.relative_gains == pytest.approx({0: 1 / 0.94, 1: 1 / 0.94})
    # With linear constraints, whichever loops remain hold exactly the conditions of optimality.
    assert np.abs(evaluated(pair, scenarios=64).scenarios["loss"]).max() < 1e-7


def test_a_constraint_that_only_a_poor_cv_breaks_is_guarded(nested):
    case = dcv.StaticCase(
        "slack",
        inputs=nested[1].inputs,
        disturbances=nested[1].disturbances,
        outputs=lambda v: {"gap": v.u - v.d},
        measurements=[dcv.Measurement("u"), dcv.Measurement("gap")],
        constraints=[dcv.Constraint("gap", bounds=(-1, 1))],
        cost=lambda v: v.gap**2,
    )
    evaluation = evaluated(fitted(case, "fixed", H=[-2, 1, 0]), scenarios={"d": [0, 2.5, 4]})
    assert evaluation.scenarios["cost"] == pytest.approx([1, 0.25, 1])


def test_a_constraint_that_no_pi_loop_can_hold_is_left_open_with_the_reason():
    case = dcv.StaticCase(
        "two_sided",
        inputs=[dcv.Input("u", bounds=(-3, 3))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(-2, 2.5))],
        outputs=lambda v: {"g": v.u**2},
        measurements=[dcv.Measurement("d")],
        constraints=[dcv.Constraint("g", bounds=(None, 1))],
        cost=lambda v: (v.u - v.d) ** 2,
    )
    evaluation = evaluated(fitted(case), scenarios={"d": [-2]})
    assert evaluation.metrics["violation_max"]["g"] == pytest.approx(3)
    assert any("'u' to 'g' changes sign" in note for note in evaluation.notes)


def test_a_dynamic_model_with_an_algebraic_variable_in_bad_units():
    case = dcv.StaticCase(
        "tank",
        states=[dcv.State("x", initial=1e-8, bounds=(None, 2e-8))],
        algebraics=[dcv.Algebraic("z", guess=1e7)],
        inputs=[dcv.Input("u", bounds=(0, 2e6), noise=dcv.Uniform(-1e3, 1e3))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(1, 3))],
        residuals=lambda v: {"z": (v.z / 1e7) ** 3 + v.z / 1e7 - v.u / 1e5},
        dynamics=lambda v: {"x": (v.z * 1e-15 - v.x) / 3600},
        measurements=[dcv.Measurement("x"), dcv.Measurement("d")],
        cost=lambda v: 1e9 * (v.x / 1e-8 - v.d) ** 2,
    )
    pair = fitted(case, "fixed", H=[0, 1e8, -1])
    run = run_in_time(pair, np.random.default_rng(0), steps=held_for(1e5, d=[1.2, 2.8, 1.5]))
    assert run.controlled["x"][[799, 1599, -1]] / 1e-8 == pytest.approx([1.2, 2, 1.5], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "constraint", "limit", "interval", "free", "bound"),
    [
        ("toy", "y2", 0, 20, {"d": 1}, {"d": 3.5}),
        ("evaporator", "P2", 40, 1500, {"X1": 5, "T200": 25}, {"X1": 4.75, "T200": 20}),
        ("fixed_feed", "P2", 40, 600, {"F1": 10, "T200": 25}, {"F1": 8, "T200": 21}),
    ],
)
def test_hand_over_and_back_without_windup(request, name, constraint, limit, interval, free, bound):
    runs = []
    for stay in (1, 4):  # intervals on the constraint
        values = {key: [free[key], *[bound[key]] * stay, *[free[key]] * (5 - stay)] for key in free}
        runs.append(run_in_time(request.getfixturevalue(name), steps=held_for(interval, **values)))
    short, long = (run.controlled[constraint] for run in runs)
    cvs = np.array([v for key, v in runs[1].controlled.items() if key.startswith("CV")])
    swing, size = abs(limit - long[0]), np.abs(cvs).max(axis=1)

    assert long[2000] == pytest.approx(limit, abs=1e-4 * swing)
    assert (np.abs(cvs[:, 2000]) > 0.01 * size).sum() == 1  # just one CV is given up
    assert (np.abs(cvs[:, -1]) < 0.002 * size).all()
    assert long[-1] == pytest.approx(long[0], abs=0.002 * swing)
    # A wound-up integral would take longer to come back after the longer stay.
    np.testing.assert_allclose(long[2000:], short[800:1201], atol=0.005 * swing)


def test_a_saturated_valve_does_not_wind_up_the_loops_outside_it():
    case = dcv.StaticCase(
        "short_valve",
        inputs=[dcv.Input("u", bounds=(0, 2))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0, 4))],
        outputs=lambda v: {"g": v.u + v.d},
        measurements=[dcv.Measurement("g"), dcv.Measurement("d")],
        constraints=[dcv.Constraint("g", bounds=(1, None))],
        cost=lambda v: (v.u - v.d) ** 2,
    )
    run = run_in_time(fitted(case), steps=held_for(10, d=[1, 4, 4, 4, 4, 1]))
    assert run.inputs[[2000, -1], 0] == pytest.approx([2, 1], abs=1e-3)


def test_given_gains_and_the_integral_of_the_cost_follow_the_closed_form(nested):
    # Under PI control, u - d after a unit step in d is -exp(-t Ki / (1 + K)) / (1 + K).
    steps = {"d": {"values": [1, 2, 2, 2], "interval": 30, "lag": 1e-4}}
    run = run_in_time(
        nested, cascade=False, steps=steps, tuning={"CV1": [0.5, 2]}, sample_time=0.005
    )
    assert run.inputs[720, 0] - 2 == pytest.approx(-np.exp(-1) / 1.5, rel=1e-3)
    assert run.total_cost == pytest.approx(6 / (4 * 1.5**2), rel=3e-3)  # sampling adds 0.2 %


def test_a_long_run_keeps_the_times_at_which_steps_fall(nested):
    made = installed(nested, cascade=False, steps=held_for(20, d=[1, 2, 1]), sample_time=0.001)
    run = simulate(made.controller, made.plant, made.programme(0), None)
    assert len(run.times) <= 24_001
    assert np.isin([20, 40, 60], run.times.round(6)).all()


def test_unstable_loops_are_reported_beside_the_steady_state(toy):
    evaluation = evaluated(toy, scenarios=8, simulate=True, tuning={"CV1": [-0.1, 1]})
    assert "unstable together" in evaluation.metrics["simulation"]["failed"]
    assert any("no dynamic simulation" in note for note in evaluation.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backoff": {"y3": 0.1}}, "No constraint 'y3'"),
        ({"pairing": {"y2": "v"}}, "cannot use 'v'"),
        ({"tuning": {"cv1": 2}}, "Did you mean 'CV1'"),
        ({"tuning": {"CV1": [1, 2, 3]}}, r"\[gain, integral time\]"),
        ({"tuning": {"CV1": [0, 2]}}, "not 0"),
        ({"steps": {"e": {}}}, "no disturbance: 'e'"),
        ({"steps": {"d": {"intervall": 1}}}, "Did you mean 'interval'"),
        ({"steps": {"d": {"values": []}}}, "1 or more"),
        ({"steps": {"d": {"interval": 1e-6}}, "duration": 10}, "too many steps"),
    ],
)
def test_wrong_settings_are_named(toy, options, message):
    with pytest.raises(ConfigError, match=message):
        evaluated(toy, scenarios=8, simulate=True, **options)


def test_a_cv_that_no_input_moves_is_refused(nested):
    controller, case = nested
    u, y = ca.SX.sym("u"), ca.SX.sym("y", len(controller.measurements))
    law = replace(controller.law, formula=controller.law.formula.of([u, y], y[-1]))
    with pytest.raises(DesignError, match="dc/du is singular"):
        evaluated((dcv.Controller(controller.signals, law), case))


def test_the_set_point_of_a_cv_can_be_stepped(nested):
    # CV1 is u - d, in the unit of u.
    run = run_in_time(nested, cascade=False, steps=held_for(100, CV1=[0, 0.5]))
    assert run.inputs[[1199, -1], 0] == pytest.approx([2, 2.5], abs=1e-4)
    with pytest.raises(ConfigError, match="values must be given"):
        run_in_time(nested, steps={"CV1": {}})
