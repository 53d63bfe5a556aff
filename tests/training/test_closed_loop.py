"""Closed-loop training, and the risk that it can be asked to keep."""

import copy

import lightning
import numpy as np
import pytest
import torch

import dcv
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.data.scenarios import draw
from dcv.data.solving import DataSettings
from dcv.errors import ConfigError
from dcv.training.closed_loop.clipping import Clipping
from dcv.training.closed_loop.dynamic import DynamicLoop
from dcv.training.closed_loop.objective import Objective
from dcv.training.closed_loop.penalty import Penalty
from dcv.training.closed_loop.scenarios import Scenarios
from dcv.training.closed_loop.search import set_weights, weights_of
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.closed_loop.static import StaticLoop
from dcv.training.closed_loop.step import Step
from dcv.training.closed_loop.trial import Moves, Trial
from tests.processes import FEW, QUICK, leaking, linear_quadratic, pushed_to_a_limit, tank


class Smooth(torch.nn.Module):
    def __init__(self, n_inputs, n_observation):
        super().__init__()
        self.hidden = torch.nn.Linear(n_inputs + n_observation, 5)
        self.out = torch.nn.Linear(5, n_inputs)

    def forward(self, u, observation):
        return u + self.out(torch.tanh(self.hidden(torch.cat([u, observation], dim=1))))


def imitated(epochs, network=Smooth):
    data, module = dcv.OptimalDataModule(leaking(), data=FEW, window=1), dcv.DCV(network)
    lightning.Trainer(max_epochs=epochs, **QUIET).fit(module, datamodule=data)
    return data, module


QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
LIMITED = [dcv.State("x", initial=dcv.Uniform(-1, 0.2), bounds=(None, 0.25))]
FREE_END = {
    "stage_cost": lambda v: 1 + 20 * v.u**2,
    "dynamics": lambda v: {"x": v.u + v.inflow / 4},
    "until": dcv.Constraint("x", bounds=(0.3, None)),
    "states": [dcv.State("x", initial=dcv.Uniform(-0.5, 0))],
}


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"states": LIMITED}, {"window": 3}),
        ({"measurements": [dcv.Measurement("x", delay=1)]}, {"window": 2, "form": "none"}),
        (FREE_END, {"window": 1}),
        ({"states": LIMITED}, {"memory": "kalman"}),
        ({"inputs": [dcv.Input("u", bounds=(-0.5, 0.5), delay=1)]}, {"memory": "kalman"}),
    ],
    ids=[
        "window and limit",
        "feedback and delay",
        "free end",
        "filter and limit",
        "filter and dead time",
    ],
)
def test_the_slope_of_the_closed_loop_cost_is_that_of_finite_differences(
    changes, options, monkeypatch
):
    monkeypatch.setattr("dcv.training.closed_loop.policy._STEEPEST", 1e9)  # these fits are rough
    case = leaking(**{"horizon": "fixed"} | changes)
    settings = {"data": FEW, "trainer": {"max_epochs": 8}, "examples": 300, "rounds": 0}
    controller = dcv.fit(case, network=Smooth, closed_loop=0, perturbed=0, **settings | options)
    count, module = len(case.constraints), controller.module
    penalty = Penalty(*(np.full(count, value) for value in (3.0, 0.2, 0.05)))
    loop = DynamicLoop(controller, module, case, np.ones(count), np.zeros(count), "auto")
    scenarios = draw(case, 24, "random", np.random.default_rng(0))

    def run(shift):
        module.network.out.bias.data += shift
        return loop.run(scenarios, np.random.default_rng(1))

    def cv():
        return module.cv(*map(torch.tensor, (moves.u, moves.observation))).detach().numpy()

    moves = run(0.1).moves(penalty, np.inf)  # off the optimum, where the runs' slopes would cancel
    by_cv = (moves.saturation == 0) * moves.slope * moves.by_cv[:, 0]
    before, above, after = cv(), run(1e-4).penalised(penalty), cv()
    below = run(-2e-4).penalised(penalty)
    assert (by_cv * (after - before)).sum() == pytest.approx(np.nansum(above - below) / 2, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"method": "explicit"}, {"network": Smooth}], ids=str)
def test_the_closed_loop_loses_less_than_imitation(options):
    """One noisy reading hides the inflow, so the optimiser's own move is a poor one to copy."""
    case = leaking()
    options = QUICK | {"window": 1, "rounds": 0} | options
    if "network" in options:
        del options["width"]
    copied, trained = (dcv.fit(case, **options | {"closed_loop": steps}) for steps in (0, 6))
    losses = [dcv.evaluate(c, case, scenarios=64).metrics["loss_mean"] for c in (copied, trained)]
    assert trained.record.metrics["closed_loop"]["kept"]
    assert losses[1] < 0.9 * losses[0]


def test_it_is_a_stage_for_a_stock_trainer_that_never_leaves_worse_weights(monkeypatch):
    data, module = imitated(8)
    trainer, stage = lightning.Trainer(max_epochs=3, **QUIET), dcv.ClosedLoopTraining(module, data)
    trainer.fit(stage)
    assert stage.improved
    assert trainer.callback_metrics["closed_loop/loss"] < stage.losses[0]

    kept = stage.controller.step([0.4])
    monkeypatch.setattr(
        "dcv.training.closed_loop.step.Step.weights",
        lambda *_: [weight.detach() + 0.3 for weight in module.parameters()],
    )
    lightning.Trainer(max_epochs=2, **QUIET).fit(stage := dcv.ClosedLoopTraining(module, data))
    assert not stage.improved
    assert module.to_controller().step([0.4]) == pytest.approx(kept, abs=1e-9)


def test_a_steady_state_is_trained_within_its_cascade():
    case, options = dcv.cases.toy_constrained(), {"data": FEW, "width": 4}
    fits = [dcv.fit(case, closed_loop=n, trainer={"max_epochs": 3}, **options) for n in (0, 4)]
    before, after = (dcv.evaluate(c, case, scenarios=64, simulate=False).metrics for c in fits)
    assert after["loss_mean"] < 0.8 * before["loss_mean"]
    assert after["violation_relative"] <= before["violation_relative"] + 1e-6
    assert ["within its cascade" in " ".join(c.record.notes) for c in fits] == [False, True]


def test_with_no_cascade_the_lagrangian_falls_and_breaking_the_limit_does_not_pay():
    case, options = dcv.cases.toy_constrained(), {"data": FEW, "width": 4, "cascade": False}
    fits = [dcv.fit(case, closed_loop=n, trainer={"max_epochs": 3}, **options) for n in (0, 8)]
    bare = {"scenarios": 64, "simulate": False, "cascade": False}
    before, after = (dcv.evaluate(c, case, **bare).metrics for c in fits)
    assert after["lagrangian_loss_mean"] < 0.8 * before["lagrangian_loss_mean"]
    assert after["violation_relative"] < before["violation_relative"]
    assert "within its cascade" not in " ".join(fits[1].record.notes)


def test_the_risk_is_kept_by_caution_while_the_disturbance_is_unknown_and_only_then():
    case = pushed_to_a_limit()
    options = QUICK | {"perturbed": 60, "rounds": 0, "closed_loop": 40}
    evaluation = dcv.evaluate(dcv.fit(case, **options).with_guard(None), case, scenarios=16)
    assert evaluation.metrics["risk_trials"] == 1000
    assert evaluation.metrics["risk_bound"] <= 0.01
    margins = 1 - evaluation.runs.states[:, :, 0]
    assert margins[:, 3:6].mean() < margins[:, 1].mean() / 2


def test_a_first_move_that_imitation_saturates_is_taken_off_its_bound():
    """The mean inflow leaves room for more than the largest input, and a high one does not."""
    level, feed = dcv.State("x", initial=0.7, bounds=(None, 1)), dcv.Input("u", bounds=(-0.3, 0.3))
    case = pushed_to_a_limit(states=[level], inputs=[feed], sample_time=1.0, steps=4)
    options = QUICK | {"perturbed": 60, "rounds": 0}
    copied = dcv.fit(case, risk=None, **options)
    trained = dcv.fit(case, risk=0.05, **options | {"closed_loop": 22})
    assert copied.step([0.7]) == 0.3
    assert trained.with_guard(None).step([0.7]) < 0.28


def test_an_imitation_that_breaks_limits_grossly_gives_way_to_a_briefer_one():
    case, options = pushed_to_a_limit(), QUICK | {"perturbed": 0, "rounds": 0}
    fits = [dcv.fit(case, **options | {"closed_loop": steps}).with_guard(None) for steps in (0, 12)]
    before, after = (dcv.evaluate(c, case, scenarios=64, trials=0).metrics for c in fits)
    assert "brief imitation" in fits[1].record.metrics["plan"][-1]["outcome"]
    assert after["violation_mean"]["x"] < before["violation_mean"]["x"] / 3


def test_momentum_brings_a_policy_back_from_afar_in_fewer_steps():
    data, imitation = imitated(8)
    imitation.network.out.bias.data += 1

    def loss_saved(momentum):
        settings = ClosedLoopSettings(momentum=momentum, reach=0.01)
        stage = dcv.ClosedLoopTraining(copy.deepcopy(imitation), data, settings=settings)
        lightning.Trainer(max_epochs=4, **QUIET).fit(stage)
        return stage.losses[0] - stage.losses[-1]

    assert loss_saved(0.6) > 1.3 * loss_saved(0) > 0


def test_after_a_step_that_fails_the_slopes_are_cut_back_otherwise(monkeypatch):
    data, module = imitated(2)
    growths, lengths = [], []

    def clipping(points, growth):
        growths.append(growth)
        return Clipping(points, growth)

    def harmful(_, damping, length):
        lengths.append(length)
        return [weight.detach() + 1 for weight in module.parameters()]

    monkeypatch.setattr("dcv.training.closed_loop.dynamic.Clipping", clipping)
    monkeypatch.setattr("dcv.training.closed_loop.step.Step.weights", harmful)
    lightning.Trainer(max_epochs=3, **QUIET).fit(dcv.ClosedLoopTraining(module, data))
    assert growths[0] == growths[2] < growths[1]
    assert lengths[0] == lengths[3] == lengths[6]


def test_infeasible_scenarios_that_no_solved_one_points_to_are_not_trained_for():
    """From over 1, the plant runs away whatever the input. That is one start in fifty."""
    level = dcv.State("x", initial=dcv.Uniform(0, 1.02), bounds=(None, 1.5))
    case = tank(states=[level], dynamics=lambda v: {"x": 0.5 * v.x + v.u}, steps=30)
    data = dcv.OptimalDataModule(case, data={"scenarios": 16, "validation": 8})
    assert len(data.training.usable) + len(data.validation.usable) == 24
    starts = np.linspace(0.905, 1.015, 12)
    scenarios = np.column_stack([0 * starts, starts])
    assert Scenarios(data).feasible(scenarios, runs(1.0, 0.1, count=12)).tolist() == [*(starts < 1)]
    controller = dcv.fit(case, data={"scenarios": 16, "validation": 8}, examples=400, width=6)
    assert controller.record.metrics["closed_loop"]["risk_met"]


def runs(cost, *excess, count=4):
    excesses, late = np.tile(excess, (count, 1, 1, 1)), np.zeros(count, bool)
    return Trial(np.full(count, cost), excesses, 1.0, None, late)


def prices(trials):
    goal, seen = Objective(trials[0], spread=1.0, risk=0.01, check=lambda: iter(())), []
    for trial in trials:
        goal.rank(trial)
        goal.adapt(trial)
        seen.append(goal.penalty.price[0])
    return seen


def test_the_price_stops_rising_while_violations_fall_at_next_to_no_cost():
    def price(cost_of_a_step):
        return prices([runs(1e4 + cost_of_a_step * i, 0.5 * 0.95**i) for i in range(12)])[-1]

    assert price(1e-3) < 50
    assert price(100.0) > 1000


def test_each_input_that_is_to_leave_its_bound_counts_although_another_is_free():
    data, module = dcv.OptimalDataModule(linear_quadratic(), data=FEW), dcv.ExplicitPolicy()
    module.prepare(data)
    examples = data.examples()
    rows = np.ones((len(examples), 1))
    identity = rows[:, :, None] * np.eye(2)
    moves = Moves(
        examples.inputs, examples.observations, -identity, rows * [0.1, 0], rows * [1, 0], identity
    )
    step = Step(module, moves, np.random.default_rng(0), False, ClosedLoopSettings())
    promised, leaving = step.promised(step.weights(1e-3, 1))
    assert leaving == pytest.approx(promised)
    assert leaving > 0


def test_a_price_that_grew_for_long_falls_quickly_once_the_risk_is_kept():
    seen = prices([runs(1e4, 0.05)] * 12 + [runs(1.1e4, -0.001)] * 3)
    assert seen[-1] < seen[11] / 100


def test_steps_that_stall_do_not_raise_the_penalty_far_above_the_whole_cost():
    assert prices([runs(1.0, 0.05)] * 12)[-1] < 50


def test_a_step_leaves_the_network_as_it_is_at_examples_that_no_run_comes_near():
    data, module = dcv.OptimalDataModule(linear_quadratic(), data=FEW), dcv.ExplicitPolicy()
    module.prepare(data)
    examples = module.double().examples
    first = examples.observations[:, 0]
    near, far = (examples.picked(s * first > np.quantile(s * first, 0.9)) for s in (1, -1))
    rows = np.ones((len(near), 1))
    identity = rows[:, :, None] * np.eye(2)
    moves = Moves(near.inputs, near.observations, -identity, rows * [0, 0], rows * [1, 0], identity)
    points, start = (torch.tensor(far.inputs), torch.tensor(far.observations)), weights_of(module)
    before, changes = module.cv(*points), []
    for held in (None, far):
        set_weights(module, start)
        step = Step(module, moves, np.random.default_rng(0), False, ClosedLoopSettings(), held)
        set_weights(module, step.weights(1e-4, 1))
        changes.append((module.cv(*points) - before).abs().mean())
    assert changes[1] < changes[0] / 3


def test_the_cheapest_weights_that_keep_the_risk_rank_first_and_a_check_can_refute_them():
    checks = [runs(1.0, -0.1)]
    goal = Objective(runs(1.0, 0.05), spread=1.0, risk=0.01, check=lambda: iter(checks * 50))
    assert goal.rank(runs(1.2, -0.001)) < goal.rank(runs(0.9, 0.01)) < goal.rank(runs(0.8, 0.05))
    checks[0] = runs(1.0, 0.01)
    assert goal.rank(runs(1.3, -0.001)) < goal.rank(runs(1.1, -0.001))


def test_a_risk_that_no_controller_can_keep_is_reported(tmp_path):
    """The first move has to suit the inflow within a narrow band, before anything shows it."""
    case = pushed_to_a_limit(states=[dcv.State("x", initial=0.99, bounds=(0.98, 1))])
    with pytest.warns(dcv.RiskWarning, match="risk of 0.05 was not reached"):
        controller = dcv.fit(
            case, risk=0.05, **QUICK | {"perturbed": 0, "rounds": 0, "closed_loop": 2}
        )
    evaluation = dcv.evaluate(controller, case, scenarios=8, trials=40)
    assert "risk of 0.05 does not hold" in " ".join(evaluation.notes)
    evaluation.plots.clear()
    evaluation.save(tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert report.index("was not reached") < report.index("Mean loss")


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        (tank(), {"risk": 1.5}, "method.risk must be"),
        (tank(), {"stages": [{"_target_": "PolicyOptimisation", "momentum": 1}]}, "below 1"),
        (tank(), {"closed_loop": -1}, "method.closed_loop must be"),
        (dcv.cases.jump(), {"closed_loop": 3}, "needs a model"),
        (dcv.cases.cstr(), {"cascade": False}, "for static cases"),
    ],
)
def test_a_wrong_setting_is_refused(case, options, message):
    with pytest.raises(ConfigError, match=message):
        dcv.fit(case, **options)


def test_a_cv_that_has_gone_flat_regains_its_slope():
    data, module = imitated(4, "mlp")
    with torch.no_grad():  # the same roots, at a third of the slope
        for weight in (*module.network.layers[-1].parameters(), module.network.linear.weight):
            weight /= 3
    stage = dcv.ClosedLoopTraining(module, data)
    lightning.Trainer(max_epochs=6, **QUIET).fit(stage)
    (u,) = stage.controller.step([0.4])
    above, below = (stage.controller.cv([0.4], [u + du])[0] for du in (0.01, -0.01))
    assert (above - below) / 0.02 == pytest.approx(1, abs=0.2)


def test_a_static_run_that_rests_beyond_a_limit_is_a_failure_and_no_gain():
    case = dcv.StaticCase(
        "loaded",
        inputs=[dcv.Input("u", bounds=(0, 2))],
        disturbances=[dcv.Disturbance("d", distribution=dcv.Uniform(0, 1))],
        outputs=lambda v: {"load": v.u + v.d},
        measurements=[dcv.Measurement("load", noise=dcv.Normal(0, 0.01)), dcv.Measurement("d")],
        constraints=[dcv.Constraint("load", bounds=(None, 1.5))],
        cost=lambda v: (v.u - 1) ** 2 - v.load,
    )
    controller = dcv.fit(case, data=FEW, trainer={"max_epochs": 3}, closed_loop=0, risk=None)
    installed = Installation(controller, case, CascadeSettings(), DataSettings())
    loop = StaticLoop(installed, controller.module, None)
    trial = loop.run(np.array([[0.5]] * 20 + [[3.0]]), np.random.default_rng(0))
    assert np.isnan(trial.cost).tolist() == [False] * 20 + [True]
