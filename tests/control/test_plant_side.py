"""A controller on a plant that is not ours: told of overrides, and on a simulator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv.errors import ConfigError, ControlError
from tests.exported import CompiledController
from tests.processes import QUICK, tank


@pytest.fixture(scope="module")
def remembering():
    """A controller with a window and a sensor on its input."""
    sensors = [dcv.Measurement("x"), dcv.Measurement("u")]
    return dcv.fit(tank(measurements=sensors), window=3, **QUICK)


def test_the_window_holds_the_inputs_that_were_applied(remembering, tmp_path):
    rng, exported = np.random.default_rng(0), CompiledController(remembering, tmp_path)
    y, applied = rng.uniform(-0.5, 0.5, (6, 2)), rng.uniform(-0.5, 0.5, (6, 1))
    remembering.reset()
    for k in range(6):
        u = remembering.step(y[k], applied=applied[k])
        assert_allclose(exported.step(y[k], applied[k]), u, atol=1e-9)
        past = [np.append(y[max(k - j, 0)], applied[max(k - j + 1, 0)]) for j in (1, 2)]
        c = remembering.law.cv(remembering.signals)(u, np.concatenate([y[k], *past]))
        assert remembering.status & dcv.Status.SATURATED or abs(float(c)) < 1e-9


def test_a_refused_step_keeps_nothing_of_the_applied_input(remembering):
    remembering.reset()
    expected = remembering.step([0.1, 0])
    remembering.reset()
    with pytest.raises(ControlError, match="applied must be"):
        remembering.step([0.1, 0], applied=[0.1, 0.2])
    with pytest.raises(ControlError, match="y must be"):
        remembering.step([0.1], applied=[0.4], bounds={"u": (0.3, 0.4)})
    assert remembering.step([0.1, 0]) == expected


class Tank:
    """The tank, with the exact cost of each sample left to the quadrature of Simpson."""

    def reset(self, seed):
        self.x = np.random.default_rng(seed).uniform(-1, 1)
        return [self.x]

    def advance(self, u):
        x = 5 * u[0] + (self.x - 5 * u[0]) * np.exp(-0.2 * np.array([0, 0.25, 0.5]))
        self.x = x[-1]
        return 0.5 * ((x**2) @ [1, 4, 1] / 6 + 0.5 * u[0] ** 2)

    def step(self, u):
        cost = self.advance(u)
        return {"x": self.x, "other": 0}, cost


class GymnasiumTank(Tank):
    def reset(self, seed):
        return np.array(super().reset(seed)), {}

    def step(self, u):
        cost = self.advance(u)
        return np.array([self.x]), -cost, False, False, {}


@pytest.mark.parametrize("simulator", [Tank(), GymnasiumTank()])
def test_a_table_s_controller_gets_a_closed_loop_on_a_simulator(simulator, tmp_path):
    dcv.dataset(tank(), scenarios=32).save(tmp_path / "log.csv")
    table = dcv.TableCase(
        tmp_path / "log.csv", inputs=["u"], measurements=["x"], time="time", scenario="scenario"
    )
    controller = dcv.fit(table, width=6, trainer={"max_epochs": 15})
    evaluation = dcv.evaluate(controller, simulator, scenarios=6, steps=16)
    starts = evaluation.runs.measurements[:, 0, 0]
    modelled = dcv.evaluate(controller, tank(), scenarios={"x": starts})
    assert_allclose(evaluation.scenarios["cost"], modelled.scenarios["cost"], rtol=1e-3)
    evaluation.save(tmp_path)
    assert "Mean cost" in (tmp_path / "report.html").read_text()


def test_a_simulator_that_fails_is_reported(controller):
    class Brittle(Tank):
        def step(self, u):
            self.advance(u)
            return [self.x if self.x > 0 else np.nan]

    evaluation = dcv.evaluate(controller, Brittle(), scenarios=12, steps=1)
    failed = evaluation.metrics["failed_scenarios"]
    assert 0 < failed == (evaluation.runs.measurements[:, 0, 0] < 0).sum()
    assert "cost_mean" not in evaluation.metrics
    with pytest.raises(ConfigError, match="length of a run"):
        dcv.evaluate(controller, Tank())
    Brittle.step = lambda self, u: {"level": 1}
    with pytest.raises(ConfigError, match=r"must return the measurements \['x'\]"):
        dcv.evaluate(controller, Brittle(), steps=3)


def test_a_simulator_is_judged_against_limits_that_no_sensor_shows(controller):
    class Watched(Tank):
        def step(self, u):
            cost = self.advance(u)
            return {"x": self.x, "heat": 2 * self.x}, cost

    limits = [
        dcv.Constraint("heat", bounds=(None, 1)),
        dcv.Constraint("x", bounds=(-9, 0.2), terminal=True),
    ]
    evaluation = dcv.evaluate(controller, Watched(), scenarios=12, steps=8, constraints=limits)
    heat, metrics = 2 * evaluation.runs.measurements[:, 1, 0], evaluation.metrics
    assert metrics["violation_max"] == pytest.approx({"heat": heat.max() - 1, "x (end)": 0})
    assert 0 < metrics["risk_events"] == (heat > 1).sum()
    with pytest.raises(ConfigError, match=r"gives no 'haet'.*Did you mean 'heat'"):
        dcv.evaluate(
            controller, Watched(), steps=1, constraints=[dcv.Constraint("haet", bounds=(0, 1))]
        )
