"""Each way to write a model, against a closed form: in the optimum, the closed loop and C."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_discrete_are

import dcv
from dcv.errors import CaseError, ConfigError, SolveError
from tests.exported import CompiledController
from tests.processes import RICCATI_GAIN, A, B, P, R, tank

SMALL = {"data": {"scenarios": 48, "validation": 16}, "width": 8, "examples": 600, "visits": 150}
SMALL |= {"trainer": {"max_epochs": 30}, "closed_loop": 0}


def lag(u=None, **changes):
    """x(k + 1) = 0.9 x + u, which is to be brought to zero."""
    parts = {
        "states": [dcv.State("x", initial=dcv.Uniform(-1, 1))],
        "inputs": [u or dcv.Input("u")],
        "dynamics": lambda v: {"x": 0.9 * v.x + v.u},
        "stage_cost": lambda v: v.x**2 + v.u**2,
        "steps": 24,
        "horizon": "infinite",
    }
    return dcv.DynamicCase("lag", sample_time=1, discrete=True, **parts | changes)


def riccati(A, B, Q, R, N=None):
    A, B, Q, R = (np.array(matrix, float, ndmin=2) for matrix in (A, B, Q, R))
    N = np.zeros_like(B) if N is None else np.array(N, float)
    P = solve_discrete_are(A, B, Q, R, s=N)
    return P, np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)


LAG_COST, LAG_GAIN = (matrix.item() for matrix in riccati(0.9, 1, 1, 1))


def closed_loop(case, tmp_path, **options):
    """Fit and evaluate, and check that the exported C gives the inputs of the closed loop."""
    controller = dcv.fit(case, **SMALL | options)
    evaluation = dcv.evaluate(controller, case, scenarios=12)
    exported = CompiledController(controller, tmp_path)
    inputs = [exported.step(y) for y in evaluation.runs.measurements[0]]
    assert_allclose(inputs, evaluation.runs.inputs[0], atol=1e-9)
    assert evaluation.metrics["failed_scenarios"] == 0
    return controller, evaluation


def vectors(dynamics=lambda v: {"x": A @ v.x + B @ v.u}, **changes):
    parts = {
        "states": [dcv.State("x", size=2, initial=[dcv.Uniform(-1, 1), dcv.Uniform(-2, 2)])],
        "inputs": [dcv.Input("u", size=2, bounds=([None, -9], None))],
        "stage_cost": lambda v: ca.sumsqr(v.x) + v.u.T @ R @ v.u,
    }
    return lag(dynamics=dynamics, **parts | changes)


def test_vectors_with_no_bounds_in_a_casadi_function_get_the_riccati_feedback(tmp_path):
    controller, evaluation = closed_loop(vectors(function(["x", "u"], ca.MX)), tmp_path)
    assert (controller.measurements, controller.inputs) == (["x[0]", "x[1]"], ["u[0]", "u[1]"])
    x = evaluation.runs.states[:, 0]
    assert_allclose(evaluation.scenarios["optimal_cost"], ((x @ P) * x).sum(axis=1), rtol=1e-6)
    assert_allclose(evaluation.runs.inputs[:, 0], -x @ RICCATI_GAIN.T, atol=0.02)
    assert evaluation.metrics["excess_percent"] < 0.1


def test_outputs_measurements_constraints_and_scenarios_take_vectors():
    case = vectors(
        outputs=lambda v: {"y": [v.x[0] + v.x[1], v.x[0] - v.x[1]], "first": v.x[:1]},
        measurements=[
            dcv.Measurement("y"),
            dcv.Measurement("first", size=1),
            dcv.Measurement("x[1]"),
        ],
        constraints=[dcv.Constraint("y", size=2, bounds=(None, np.array([5, 6])))],
    )
    assert [m.name for m in case.measurements] == ["y[0]", "y[1]", "first", "x[1]"]
    assert [(c.name, c.upper) for c in case.constraints] == [("y[0]", 5), ("y[1]", 6)]
    (solution,) = dcv.solve(case, {"x": [[0.5, 0.25]]})
    assert_allclose(solution.best.measurements[0], [0.75, 0.25, 0.5, 0.25])


@pytest.mark.parametrize("size", [1e-5, 1, 3e6])
@pytest.mark.parametrize("bounds", [(None, None), (0, None)])
def test_an_input_with_no_bound_may_have_any_size(size, bounds):
    case = lag(
        dcv.Input("u", bounds=bounds),
        dynamics=lambda v: {"x": 0.9 * v.x + v.u / size},
        stage_cost=lambda v: v.x**2 + (v.u / size) ** 2,
    )
    (solution,) = dcv.solve(case, {"x": [-0.7]})
    assert solution.best.inputs[0, 0] == pytest.approx(0.7 * LAG_GAIN * size, rel=1e-4)
    static = dcv.StaticCase(
        "bowl",
        inputs=case.inputs,
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(1, 2))],
        measurements=[dcv.Measurement("u"), dcv.Measurement("d")],
        cost=lambda v: 1 + (v.u / size - v.d) ** 2,
    )
    assert dcv.solve(static)[0].best.inputs[0, 0] == pytest.approx(1.5 * size, rel=1e-5)


def test_a_static_case_with_no_bounds_is_designed_and_run():
    case = dcv.StaticCase(
        "bowl",
        inputs=[dcv.Input("u", size=2)],
        disturbances=[dcv.Disturbance("d", size=2, distribution=dcv.Uniform(1, 2))],
        outputs=lambda v: {"y": v.u + v.d},
        measurements=[dcv.Measurement("u"), dcv.Measurement("y")],
        cost=lambda v: ca.sumsqr(v.u - A @ v.d),
    )
    evaluation = dcv.evaluate(dcv.fit(case, "gsoc", data={"scenarios": 16}), case, scenarios=8)
    assert evaluation.metrics["loss_max"] < 1e-12
    run = evaluation.transient
    assert_allclose(run.inputs[-1], A @ run.disturbances[-1], atol=1e-3)


def test_a_cost_that_falls_without_end_is_no_optimum():
    with pytest.raises(SolveError):
        dcv.solve(lag(stage_cost=lambda v: -v.u, steps=3))


def test_a_rate_limit_is_kept_exactly(tmp_path):
    # With no cost on u, an integrator from rest at 1 is best run down as fast as it can still stop.
    case = lag(
        dcv.Input("u", rate=0.1),
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: v.x**2 + 1e-3 * v.u**2,
    )
    (solution,) = dcv.solve(case, {"x": [1.0]})
    assert_allclose(solution.best.inputs[:3, 0], [-0.1, -0.2, -0.3], atol=1e-5)
    controller, evaluation = closed_loop(case, tmp_path)
    assert np.abs(np.diff(evaluation.runs.inputs, axis=1, prepend=0)).max() <= 0.1
    assert evaluation.metrics["excess_percent"] < 2

    wild = np.random.default_rng(0).normal(0, 5, (200, 1))
    assert np.abs(np.diff([[0], *map(controller.step, wild)], axis=0)).max() <= 0.1
    controller.reset()
    assert 0.69 < controller.step([1.0], applied=[0.8])[0] < 0.91


def test_a_cost_on_moves_gives_the_riccati_solution_of_the_augmented_state(tmp_path):
    cost, gain = riccati([[0.9, 0], [0, 0]], [[1], [1]], np.diag([1, 3]), 4, [[0], [-3]])
    _, evaluation = closed_loop(lag(dcv.Input("u", move_cost=3)), tmp_path)
    x = evaluation.runs.states[:, 0, 0]
    assert_allclose(evaluation.scenarios["optimal_cost"], cost[0, 0] * x**2, rtol=1e-5)
    assert_allclose(evaluation.runs.inputs[:, 0, 0], -gain[0, 0] * x, atol=0.01)
    assert evaluation.metrics["excess_percent"] < 0.5


def test_dead_time_of_an_input_gives_the_predictor(tmp_path):
    _, evaluation = closed_loop(lag(dcv.Input("u", delay=2)), tmp_path)
    x = evaluation.runs.states[:, 0, 0]
    expected = (1 + 0.81 + 0.81**2 * LAG_COST) * x**2
    assert_allclose(evaluation.scenarios["optimal_cost"], expected, rtol=1e-5)
    assert_allclose(evaluation.runs.inputs[:, 0, 0], -LAG_GAIN * 0.81 * x, atol=0.01)
    assert evaluation.metrics["excess_percent"] < 0.5


def test_dead_time_and_moves_in_continuous_time():
    """The cost of a held input over a sample is Van Loan's integral."""
    F, W = np.array([[-0.2, 1], [0, 0]]), np.diag([1, 0.5])
    blocks = expm(0.5 * np.block([[-F.T, W], [0 * F, F]]))
    (a, b), Q = blocks[2, 2:], blocks[2:, 2:].T @ blocks[:2, 2:] + np.diag([0, 2])
    cost, gain = riccati([[a, b], [0, 0]], [[0], [1]], (Q + Q.T) / 2, 2, [[0], [-2]])
    case = tank(inputs=[dcv.Input("u", delay=1, move_cost=2)], steps=60)
    best = dcv.solve(case, {"x": [0.8]})[0].best
    assert (best.cost, best.inputs[0, 0]) == pytest.approx(
        (0.64 * cost[0, 0], -0.8 * gain[0, 0]), 1e-4
    )


def test_a_late_sensor_is_made_up_for_by_the_past_inputs(tmp_path):
    _, evaluation = closed_loop(lag(measurements=[dcv.Measurement("x", delay=2)]), tmp_path)
    runs = evaluation.runs
    assert_allclose(runs.measurements[:, 2:, 0], runs.states[:, :-3, 0])
    assert_allclose(runs.inputs[:, 3:, 0], -LAG_GAIN * runs.states[:, 3:-1, 0], atol=0.02)
    assert evaluation.metrics["excess_percent"] < 1


def test_a_set_point_with_a_preview_is_met_on_time(tmp_path):
    case = lag(
        disturbances=[dcv.Disturbance("r", distribution=dcv.Uniform(-1, 1), hold=3)],
        measurements=[dcv.Measurement("x"), dcv.Measurement("r", preview=1)],
        stage_cost=lambda v: (v.x - v.r) ** 2,
    )
    controller, evaluation = closed_loop(case, tmp_path)
    assert controller.measurements == ["x", "r", "r(k+1)"]
    x, r, ahead = evaluation.runs.measurements.T
    assert_allclose(ahead[:-1], r[1:])
    assert_allclose(x[1:], r[1:], atol=0.02)


def test_a_drifting_load_is_cancelled(tmp_path):
    case = lag(
        disturbances=[dcv.Disturbance("d", distribution=0.5, drift=dcv.Normal(0, 0.05))],
        measurements=[dcv.Measurement("x"), dcv.Measurement("d")],
        dynamics=lambda v: {"x": 0.9 * v.x + v.u + v.d},
        stage_cost=lambda v: v.x**2 + (v.u + v.d) ** 2,
    )
    runs = closed_loop(case, tmp_path)[1].runs
    x, d = runs.measurements.T
    assert (d[0] == 0.5).all()
    assert np.diff(d, axis=0).std() == pytest.approx(0.05, rel=0.15)
    assert_allclose(runs.inputs.T[0], -LAG_GAIN * x - d, atol=0.03)


def test_prices_follow_their_profile(tmp_path):
    prices = np.linspace(1, 2, 6) ** 2
    case = lag(
        disturbances=[dcv.Disturbance("price", profile=prices)],
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: v.price * v.u**2,
        terminal_cost=lambda v: (v.x - 3) ** 2,
        steps=6,
        horizon="fixed",
    )
    _, evaluation = closed_loop(case, tmp_path)
    worth = (3 - evaluation.runs.states[:, 0]) / (1 + (1 / prices).sum())
    assert_allclose(evaluation.runs.inputs[..., 0], worth / prices, atol=0.02)
    linear = dcv.evaluate(
        dcv.fit(case, "gdsoc", structure=2, **{"data": SMALL["data"]}), case, scenarios=12
    )
    assert_allclose(linear.runs.inputs[..., 0], worth / prices, atol=1e-4)


def function(names, kind=ca.SX):
    x, u = kind.sym("x", 2), kind.sym("u", 2)
    return ca.Function("f", [x, u], [A @ x + B @ u], names, ["next"])


def swapped():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    return ca.Function("f", [u, x], [A @ x + B @ u], ["u", "x"], ["x_next"])


@pytest.mark.parametrize("dynamics", [function(["a", "b"]), swapped()])
def test_a_casadi_function_is_a_model(dynamics):
    (solution,) = dcv.solve(vectors(dynamics), {"x": [[1, -1]]})
    assert solution.best.cost == pytest.approx(P[0, 0] - 2 * P[0, 1] + P[1, 1], rel=1e-6)


def integrator(plugin="cvodes", duration=1.0):
    """Over one unit of time this is the lag."""
    x, u, rate = ca.SX.sym("x"), ca.SX.sym("u"), np.log(0.9)
    options = {"abstol": 1e-11, "reltol": 1e-11} if plugin == "cvodes" else {}
    return ca.integrator(
        "F", plugin, {"x": x, "p": u, "ode": rate * (x - 10 * u)}, 0, duration, options
    )


def test_an_integrator_is_a_discrete_model(tmp_path):
    few = {"scenarios": 12, "validation": 4}
    _, evaluation = closed_loop(lag(dynamics=integrator(), steps=12), tmp_path, data=few)
    x = evaluation.runs.states[:, 0, 0]
    assert_allclose(evaluation.scenarios["optimal_cost"], LAG_COST * x**2, rtol=1e-5)
    assert evaluation.metrics["excess_percent"] < 0.5


def test_an_integrator_gives_its_equations_to_a_continuous_model():
    written = tank(dynamics=lambda v: {"x": np.log(0.9) * (v.x - 10 * v.u)})
    costs = [
        dcv.solve(c, {"x": [1]})[0].best.cost
        for c in (written, tank(dynamics=integrator("rk", 0.5)))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)
    with pytest.raises(CaseError, match=r"does not integrate over one sample_time of 0\.5"):
        tank(dynamics=integrator())


def test_names_that_python_normalises_are_found(tmp_path):
    micro = "\N{MICRO SIGN}"
    dynamics = eval(f"lambda v: dict({micro}=0.9 * v.{micro} + v.u)")
    states = [dcv.State(micro, initial=dcv.Uniform(-1, 1))]
    case = lag(states=states, dynamics=dynamics, stage_cost=lambda v: v[micro] ** 2 + v.u**2)
    controller, _ = closed_loop(case, tmp_path)
    assert controller.measurements == [micro]
    assert controller.step([0.5]) == pytest.approx(-0.5 * LAG_GAIN, abs=1e-3)
    with pytest.raises(CaseError, match="cannot tell"):
        lag(states=[*states, dcv.State("\N{GREEK SMALL LETTER MU}", initial=1)], dynamics=dynamics)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dcv.State("x", size=3, initial=[1, 2]), "has 2 values, but its size is 3"),
        (lambda: dcv.State("x", size=0, initial=0), "whole number from 1 to"),
        (lambda: dcv.Input("u", bounds=([0, 0], [1, 1])), "needs its `size`"),
        (lambda: dcv.Input("u", rate=0), "rate of input 'u' must be above 0"),
        (lambda: dcv.Input("u", delay=0.5), "in samples"),
        (lambda: dcv.Disturbance("d"), "needs a distribution, drift or profile"),
        (lambda: dcv.Disturbance("d", drift=0.1), "such as Normal"),
        (lambda: vectors(lambda v: {"x": v.x[0]}), "'x' must be 2 numbers, not 1 by 1"),
        (lambda: vectors(lambda v: {"x": v.x, "x[0]": 0}), r"gives 'x\[0\]' twice"),
        (lambda: vectors(stage_cost=lambda v: v.x @ v.x), "A vector is a column"),
        (lambda: vectors(stage_cost=lambda v: sum(v.x)), "loops over a vector"),
        (lambda: vectors(stage_cost=lambda v: v.x**2), "must be one number, not 2 by 1"),
        (lambda: vectors(measurements=[dcv.Measurement("x", size=1)]), "names has 2 entries"),
        (lambda: lag(dynamics=swapped()), "have the sizes"),
        (
            lambda: lag(disturbances=[dcv.Disturbance("d", profile=[1, 2])], horizon="fixed"),
            "has 2 values",
        ),
        (lambda: lag(measurements=[dcv.Measurement("x", preview=2)]), "no disturbance"),
        (
            lambda: dcv.StaticCase(
                "s", inputs=[dcv.Input("u", rate=1)], measurements=[dcv.Measurement("u")], cost=abs
            ),
            "`rate` of 'u' does not apply",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(CaseError, match=message):
        make()


def test_a_linear_batch_design_refuses_dead_time():
    with pytest.raises(ConfigError, match="'u' has a dead time"):
        dcv.fit(lag(dcv.Input("u", delay=1), horizon="fixed"), "gdsoc")
