"""The Kalman filter and the learnt recurrent state, as parts of the one controller function."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv.errors import ConfigError
from dcv.estimation.kalman_tuning import kalman_filter
from tests.exported import CompiledController
from tests.processes import FEW, QUICK, leaking, tank


class Filtered:
    """A case's filter by itself, on a plant that the test moves."""

    def __init__(self, case):
        self.filter = kalman_filter(case, range(len(case.measurements)))
        self._memory, self._k = np.zeros(self.filter.memory_size), 0

    def step(self, y, last):
        reading, self._memory, alarm = self.filter.function(y, last, self._k, self._memory)
        self._k, self.alarm = self._k + 1, bool(alarm)
        return self.filter.values(reading.full().T)[0]


def advanced(x, u, inflow):
    """The exact step of the leaking tank."""
    return np.exp(-0.1) * x + 5 * (1 - np.exp(-0.1)) * (u + inflow)


def test_on_a_linear_model_the_estimate_is_that_of_the_textbook_filter():
    filtered, rng = Filtered(leaking(steps=4000)), np.random.default_rng(0)
    A = np.array([[advanced(1, 0, 0), advanced(0, 0, 1)], [0, 1]])
    mean, P, x, u = np.zeros(2), np.diag([1 / 3, 0.04 / 3]), 0.6, 0.0
    for k in range(20):
        y = x + rng.normal(0, 0.02)
        gain = P[0] / (P[0, 0] + 0.02**2)
        mean, P = mean + gain * (y - mean[0]), P - np.outer(gain, P[0])
        assert_allclose(filtered.step(y, u), mean, atol=1.5e-3)
        u = 0.3 * np.sin(k)
        x, mean, P = advanced(x, u, 0.15), A @ (mean + np.array([0, u])) - [0, u], A @ P @ A.T
    assert not filtered.alarm


@pytest.mark.parametrize(
    ("x", "inflow"),
    [(8.0, lambda k: 0.5), (0.0, lambda k: -0.2 + 0.004 * k), (0.0, lambda k: 0.3 * (k > 40))],
    ids=["poor first guess", "drift", "step"],
)
def test_the_filter_follows_what_the_case_did_not_declare(x, inflow):
    filtered, rng = Filtered(leaking()), np.random.default_rng(0)
    for k in range(100):
        estimate = filtered.step(x + rng.normal(0, 0.02), -0.1)
        before, x = x, advanced(x, -0.1, inflow(k))
    assert_allclose(estimate, [before, inflow(99)], atol=0.05)
    assert not filtered.alarm


def test_an_estimate_stays_where_the_model_is_defined():
    """The tank is nearly empty, so half of the readings are below zero."""
    case = leaking(
        states=[dcv.State("x", initial=dcv.Uniform(0.01, 1))],
        inputs=[dcv.Input("u", bounds=(0, 0.5))],
        disturbances=[dcv.Disturbance("valve", distribution=dcv.Uniform(0.3, 0.5))],
        dynamics=lambda v: {"x": v.u - v.valve * ca.sqrt(v.x)},
    )
    filtered, rng = Filtered(case), np.random.default_rng(0)
    levels = [filtered.step(0.0025 + rng.normal(0, 0.02), 0.02)[0] for _ in range(60)]
    assert min(levels) > 0
    assert levels[-1] == pytest.approx(0.0025, abs=0.003)


KINDS = {
    "algebraic": {
        "algebraics": [dcv.Algebraic("out", guess=0)],
        "residuals": lambda v: {"out": v.out + v.out**3 - 0.2 * v.x},
        "dynamics": lambda v: {"x": v.u + v.inflow - v.out},
    },
    "discrete": {"discrete": True, "dynamics": lambda v: {"x": 0.9 * v.x + v.u + v.inflow}},
    "late sensor": {"measurements": [dcv.Measurement("x", noise=dcv.Normal(0, 0.02), delay=2)]},
    "late valve": {"inputs": [dcv.Input("u", bounds=(-0.5, 0.5), delay=2, rate=0.3)]},
    "steps": {"disturbances": [dcv.Disturbance("inflow", distribution=dcv.Normal(0, 0.1), hold=4)]},
    "stiff": {
        "states": [dcv.State("x", initial=dcv.Uniform(-1, 1)), dcv.State("valve", initial=0)],
        "dynamics": lambda v: {"x": v.valve + v.inflow - 0.2 * v.x, "valve": 1e4 * (v.u - v.valve)},
    },
    "angle": {
        "states": [dcv.State("x", initial=dcv.Uniform(5.5, 7), period=2 * np.pi)],
        "dynamics": lambda v: {"x": v.u + v.inflow},
        "stage_cost": lambda v: 2 - 2 * ca.cos(v.x) + 0.5 * v.u**2,
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_on_each_kind_of_model_a_small_imitation_on_the_filter_is_as_good_as_mpc(kind, tmp_path):
    case = leaking(**KINDS[kind])
    enough = {"data": FEW | {"scenarios": 96}, "examples": 1000, "width": 8}
    controller = dcv.fit(case, perturbed=0, rounds=0, **QUICK | enough)
    mpc = dcv.fit(case, "mpc", data=FEW)
    assert controller.record.config["method"]["memory"] == "kalman"
    ours, theirs = (dcv.evaluate(c, case, scenarios=12, faults=False) for c in (controller, mpc))
    assert ours.metrics["cost_mean"] < 1.02 * theirs.metrics["cost_mean"]
    assert theirs.metrics["controller_status"]["not_converged"] == 0
    assert ours.metrics["controller_status"]["unexplained"] == 0
    exported = CompiledController(controller, tmp_path)
    inputs = [exported.step(y) for y in ours.runs.measurements[0]]
    assert_allclose(inputs, ours.runs.inputs[0], atol=1e-8)


def test_a_default_dcv_is_as_good_as_mpc():
    case = leaking(**KINDS["discrete"] | KINDS["late sensor"], steps=10)
    ours, theirs = (dcv.evaluate(dcv.fit(case, m), case, scenarios=24) for m in ("dcv", "mpc"))
    assert ours.metrics["cost_mean"] < 1.02 * theirs.metrics["cost_mean"]


@pytest.fixture(scope="module")
def fits(session_cache):
    options = QUICK | {"visits": 150}
    return {m: dcv.fit(leaking(), memory=m, **options) for m in ("window", "kalman", "recurrent")}


def test_a_recursive_state_loses_less_than_a_short_window(fits):
    loss = {
        m: dcv.evaluate(c, leaking(), scenarios=48).metrics["loss_mean"] for m, c in fits.items()
    }
    short = dcv.evaluate(dcv.fit(leaking(), window=1, **QUICK), leaking(), scenarios=48)
    assert loss["kalman"] < loss["window"]
    assert max(loss.values()) < short.metrics["loss_mean"] / 2


@pytest.mark.parametrize("memory", ["kalman", "recurrent"])
def test_a_memory_is_saved_exported_drawn_and_fine_tuned(memory, fits, tmp_path):
    controller, readings = fits[memory], np.linspace(0.8, 0.2, 8)[:, None]
    controller.save(path := tmp_path / "model.ckpt")
    controller.reset()
    wanted = [controller.step(y) for y in readings]
    copies = (loaded := dcv.load(path)), loaded.module.to_controller()
    for other in (*copies, CompiledController(controller, tmp_path)):
        assert_allclose([other.step(y) for y in readings], wanted, atol=1e-9)
    stages = [dcv.stages.PolicyOptimisation(steps=2)]
    tuned = dcv.fit(leaking(), pretrained=str(path), data=FEW, stages=stages)
    assert tuned.signals.filter.kind == memory
    evaluation = dcv.evaluate(tuned, leaking(), scenarios=8)
    assert evaluation.metrics["spectral_radius"] < 1
    labels = [ax.get_xlabel() for ax in evaluation.figures()["zero_set"].axes]
    assert ("inflow, estimated" in labels) == (memory == "kalman")


def test_a_sensor_that_the_model_cannot_explain_is_flagged(fits):
    controller, x, flags = fits["kalman"], 0.3, []
    controller.reset()
    for k in range(60):
        (u,) = controller.step([x + 0.5 * (-1) ** k * (15 <= k < 25)])
        x = advanced(x, u, 0.1)
        flags.append(dcv.Status.UNEXPLAINED in controller.status)
    assert not any(flags[:15])
    assert all(flags[19:25])  # two are left out, and after each the filter is ready for a jump
    assert not any(flags[50:])


def test_a_recurrent_state_serves_a_table():
    """The input is the running sum of the measurement, which no short window holds."""
    y = np.random.default_rng(0).uniform(-1, 1, (120, 10))
    run, t = np.indices(y.shape)
    columns = {"y": y, "u": 0.2 * y.cumsum(axis=1), "run": run, "t": t}
    roles = {"inputs": ["u"], "measurements": ["y"], "scenario": "run", "time": "t"}
    table = dcv.TableCase({name: a.ravel() for name, a in columns.items()}, **roles)
    controller = dcv.fit(table, memory="recurrent", width=6, trainer={"max_epochs": 15})
    readings = np.array([0.8, 0.5, 0.6, -0.2, 0.4, -0.7])
    assert_allclose([controller.step([y])[0] for y in readings], 0.2 * readings.cumsum(), atol=0.05)


def test_the_memory_follows_the_case_and_a_given_window_keeps_its_meaning():
    def chosen(case, **options):
        settings = dcv.OptimalDataModule(case, **options).settings
        return settings.memory, settings.window

    assert chosen(tank()) == ("window", 1)
    assert chosen(leaking()) == ("kalman", 1)
    assert chosen(leaking(), window=3) == ("window", 3)
    assert chosen(leaking(), memory="window") == ("window", 4)
    with pytest.raises(ConfigError, match="takes the place of a window"):
        chosen(leaking(), memory="kalman", window=3)
    with pytest.raises(ConfigError, match="has no time"):
        chosen(dcv.cases.jump(), memory="recurrent")
