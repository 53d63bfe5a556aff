"""A fit runs the stages that it is given, says what they did, and can be repeated exactly."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import dcv
from dcv.errors import ConfigError
from dcv.stages import DAgger, Imitation, Perturbation, PolicyOptimisation, Stage
from tests.processes import FEW, SMALL, leaking, planned, pushed_to_a_limit, tank

BRIEF = {"data": FEW, "trainer": {"max_epochs": 4}, "examples": 100}


def two_wells():
    return tank(
        states=[dcv.State("x", initial=dcv.Uniform(-1.2, 1.2))],
        inputs=[dcv.Input("u", bounds=(-3, 3))],
        dynamics=lambda v: {"x": v.x + v.u},
        stage_cost=lambda v: (v.x**2 - 1) ** 2 + 0.1 * v.x + 0.5 * v.u**2,
        discrete=True,
        sample_time=1,
        steps=4,
        horizon="fixed",
    )


def moves(controller):
    readings = np.linspace(0.1, 0.9, 3 * len(controller.measurements)).reshape(3, -1)
    controller.reset()
    return [controller.step(y).tolist() for y in readings]


@dataclass(frozen=True)
class Shift(Stage):
    by: float

    def run(self, fit):
        with torch.no_grad():
            fit.module.network.layers[-1].bias += self.by


def test_exactly_the_given_stages_run_and_each_is_charged_with_its_own_gain():
    stages = [Imitation(), Shift(0.5), DAgger(rounds=1, visits=20)]
    controller = dcv.fit(tank(), stages=stages, **SMALL)
    first, shifted, mended = controller.record.metrics["plan"]
    assert planned(controller) == ["Imitation", "Shift", "DAgger"]
    assert shifted["gain"] == first["loss"] - shifted["loss"] < -0.01
    assert mended["gain"] > 0.01
    assert controller.record.config["method"]["stages"][1]["by"] == 0.5
    assert [row[0] for row in controller.record.tables["Plan"]["rows"]] == planned(controller)


def test_the_validation_loss_of_a_stage_is_that_of_its_controller_in_closed_loop():
    controller = dcv.fit(tank(), stages=[Imitation(), Shift(0.3)], **SMALL)
    scenarios = dcv.OptimalDataModule(tank(), data=FEW).validation.scenarios
    loss = dcv.evaluate(controller, tank(), scenarios={"x": scenarios[:, -1]}).metrics["loss_mean"]
    assert controller.record.metrics["plan"][-1]["loss"] == pytest.approx(loss, rel=1e-4)


def test_a_list_of_stages_gets_none_of_those_that_the_default_plan_would_add():
    controller = dcv.fit(pushed_to_a_limit(), stages=["Imitation"], **BRIEF)
    assert planned(controller) == ["Imitation"]
    assert "Relabelled states" not in controller.record.tables


@pytest.mark.parametrize(
    ("case", "method", "options"),
    [
        (two_wells(), "dcv", {"visits": 20}),
        (two_wells().with_optima("both"), "dcv_local", {}),
        (leaking(), "explicit", {"window": 2, "visits": 20, "optimizer": "adam", "closed_loop": 1}),
        (pushed_to_a_limit(), "dcv", {"backoff": "auto", "perturbed": 10, "visits": 10}),
        (dcv.cases.toy_constrained(), "dcv", {"closed_loop": 1}),
        (dcv.cases.toy_constrained(), "lgsoc", None),
        (leaking(horizon="fixed"), "mpc", None),
    ],
    ids=["jumps", "branches", "window", "back-off", "static", "linear", "mpc"],
)
def test_the_record_of_a_checkpoint_gives_the_same_controller(case, method, options, tmp_path):
    first = dcv.fit(case, method, seed=1, **{"data": FEW} if options is None else BRIEF | options)
    first.save(tmp_path / "model.ckpt")
    record = dcv.load(tmp_path / "model.ckpt").record
    sections = {name: record.config[name] for name in ("data", "trainer")}
    again = dcv.fit(case, record.method, seed=record.seed, **sections, **record.config["method"])
    assert moves(again) == moves(first)
    assert again.record.config == record.config


def test_defaults_that_are_spelt_out_change_nothing():
    spelt = {"network": "mlp", "loss": "contrastive", "optimizer": "lm", "width": 16, "depth": 2}
    spelt |= {"activation": "relu", "attempts": 1, "closed_loop": 4, "rounds": "auto"}
    left_out, given = (dcv.fit(tank(), **BRIEF | options) for options in ({}, spelt))
    assert [c.record.config["method"]["stages"][-1]["width"] for c in (left_out, given)] == [32, 32]
    assert moves(given) == moves(left_out)


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (tank(), {"stages": []}, "is empty"),
        (tank(), {"stages": [print]}, "must be a dcv.stages.Stage"),
        (tank(), {"stages": [{"_target_": "os.system"}]}, "never imported"),
        (tank(), {"stages": [{"_target_": "DAgger", "round": 1}]}, "Did you mean 'rounds'"),
        (tank(), {"stages": [DAgger(rounds=1.5)]}, "DAgger.rounds must be a whole number"),
        (tank(), {"stages": [Imitation()], "rounds": 2}, "does not go with method.stages"),
        (tank(), {"risk": 1.0}, "method.risk must be from"),
        (dcv.cases.jump(), {"stages": [PolicyOptimisation()]}, "does not suit 'jump'"),
        (dcv.cases.toy_quadratic(), {"stages": [Perturbation()]}, "needs a dynamic model"),
        (tank(), {"width": 10**5}, "method.width may be at most"),
        (tank(), {"window": 10**5}, "method.window may be at most"),
        (tank(), {"data": {"scenarios": 10**9}}, "data.scenarios may be at most"),
    ],
)
def test_a_wrong_plan_or_size_is_refused_before_any_solve(case, options, message, empty_cache):
    with pytest.raises(ConfigError, match=message):
        dcv.fit(case, **options)
    assert not empty_cache.exists()
