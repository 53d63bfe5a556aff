"""The public parts, as a researcher uses them: under a stock Trainer, with parts of one's own."""

import copy
import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import dcv
from dcv.errors import CheckpointError, ConfigError, ControlError
from dcv.losses import Batch, Contrastive, InfoNCE, LeastSquares
from tests.processes import FEW, QUICK, RICCATI_GAIN, linear_quadratic, tank

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STATES = np.random.default_rng(0).uniform(-0.7, 0.7, (10, 2))


class Mine(nn.Module):
    def __init__(self, n_inputs, n_observation, hidden=4):
        super().__init__()
        self.linear = nn.Linear(n_observation, n_inputs)
        self.bent = nn.Sequential(
            nn.Linear(n_observation, hidden), nn.Tanh(), nn.Linear(hidden, n_inputs)
        )

    def forward(self, u, observation):
        return u + self.linear(observation) + self.bent(observation)


class Branching(Mine):
    def forward(self, u, observation):
        return super().forward(u, observation) if observation.sum() < 1e9 else u


class Recurrent(nn.Module):
    def __init__(self, n_inputs, n_observation, layout):
        super().__init__()
        self.layout, self.lstm = layout, nn.LSTM(layout.n_channels, 2, batch_first=True)
        self.attention = nn.MultiheadAttention(2, 1, dropout=0.1, batch_first=True)
        self.out = nn.Linear(2 + n_observation, n_inputs)

    def forward(self, u, observation):
        states = self.lstm(self.layout.sequence(observation, u))[0]
        summary = self.attention(states, states, states)[0][:, -1]
        return u + self.out(torch.cat([summary, observation], dim=1))


def at_the_optimum(h, batch):
    return h(batch.u, batch.observation).square().mean()


def data_of(case=None, **options):
    return dcv.OptimalDataModule(case or linear_quadratic(), data=FEW, examples=300, **options)


def trained(model, data, epochs, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet["enable_checkpointing"] = "callbacks" in options
    trainer = lightning.Trainer(max_epochs=epochs, **quiet | options)
    trainer.fit(model, datamodule=data, ckpt_path=ckpt_path)
    return trainer


def error_of(controller):
    errors = []
    for x in STATES:
        controller.reset()
        errors.append(controller.step(x) + RICCATI_GAIN @ x)
    return np.abs(errors).max()


@pytest.fixture(scope="module")
def mine(session_cache, tmp_path_factory):
    path, model = tmp_path_factory.mktemp("mine") / "model.ckpt", dcv.DCV(network=Mine)
    trained(model, data_of(), 10).save_checkpoint(path)
    return model, path


def test_the_loaders_yield_named_batches_of_separate_scenarios():
    data = data_of(batch_size=64)
    batches = [next(iter(getattr(data, f"{s}_dataloader")())) for s in ("train", "val", "test")]
    assert [type(batch) for batch in batches] == [Batch] * 3
    assert len(batches[0].u) == 64
    for batch in batches:
        np.testing.assert_allclose(batch.u, -batch.observation.numpy() @ RICCATI_GAIN.T, atol=1e-4)
    seen = [
        {tuple(row) for row in data.batch(s).observation.tolist()}
        for s in ("training", "validation", "test")
    ]
    assert len(set.union(*seen)) == sum(map(len, seen))


@pytest.mark.parametrize(
    ("kind", "options", "epochs", "tolerance"),
    [
        (dcv.DCV, {"network": "monotone"}, 15, 2e-3),
        (dcv.DCV, {"network": partial(dcv.networks.GRU, width=4)}, 15, 2e-3),
        (dcv.DCV, {"network": Recurrent}, 10, 5e-3),
        (dcv.DCV, {"network": Mine, "loss": "contrastive_published"}, 15, 2e-3),
        (dcv.DCV, {"network": Mine, "loss": "gain_normalised"}, 15, 2e-3),
        (dcv.DCV, {"network": Mine, "loss": InfoNCE(), "learning_rate": 0.05}, 60, 0.1),
        (
            dcv.DCV,
            {
                "network": Mine,
                "loss": at_the_optimum,
                "dtype": torch.float32,
                "learning_rate": 0.05,
            },
            60,
            0.05,
        ),
        (
            dcv.DCV,
            {
                "network": Mine,
                "optimizer": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"),
            },
            3,
            0.05,
        ),
        (dcv.ExplicitPolicy, {"network": lambda n_u, n_y: nn.Linear(n_y, n_u)}, 5, 1e-4),
    ],
)
def test_a_stock_trainer_recovers_the_riccati_feedback(kind, options, epochs, tolerance):
    model, data = kind(**options), data_of()
    trainer = trained(model, data, epochs)
    assert error_of(model.to_controller()) < tolerance
    assert np.isfinite(trainer.test(model, data, verbose=False)[0]["loss/test"])


def test_a_sequence_is_the_window_oldest_first():
    layout = dcv.networks.Layout(n_measurements=2, n_inputs=1, window=3, n_extra=1)
    observation = torch.tensor([[31.0, 32, 21, 22, 29, 11, 12, 19, 7]])
    expected = [[11, 12, 19], [21, 22, 29], [31, 32, 39]]
    assert layout.sequence(observation, torch.tensor([[39.0]]))[0].tolist() == expected
    assert layout.present(observation).tolist() == [[31, 32, 7]]


def test_a_monotone_network_rises_in_every_direction_whatever_its_weights():
    torch.manual_seed(0)
    network = dcv.networks.Monotone(3, 2)
    for weight in network.parameters():
        nn.init.normal_(weight, std=3)
    u, v, observation = (3 * torch.randn(500, n) for n in (3, 3, 2))
    assert (((network(u, observation) - network(v, observation)) * (u - v)).sum(dim=1) > 0).all()


def test_the_published_loss_is_the_mean_norm_of_equation_19():
    batch, loss = data_of().batch(), Contrastive(negatives=4, squared=False, guard=False)
    moves = []

    def h(u, observation):
        moves.append(u - batch.u.repeat(5, 1))
        return 3 * moves[0]

    torch.testing.assert_close(loss(h, batch), 2 * moves[0].norm(dim=1))
    assert 0.9 < (moves[0] / batch.radius[0]).norm(dim=1).max() <= 1


def test_the_optimum_outweighs_its_negatives_only_where_another_branch_is_near():
    def errors(batch, loss):
        """Return the loss of each point, for a CV that is off by 0.01 everywhere."""
        rows = loss.sample(batch)
        return loss.residuals(lambda u, observation: rows.greatest + 0.01, rows)[: 3 * len(batch.u)]

    both, jump = (
        dcv.OptimalDataModule(case(), data={"scenarios": 400}).batch()
        for case in (dcv.cases.hyperbola, dcv.cases.jump)
    )
    assert both.contested.all() and not data_of().batch().contested.any()
    assert jump.contested.any() and (jump.observation[jump.contested].abs() < 1).all()
    at_optimum, at_negatives = errors(both, Contrastive()).split([800, 1600])
    np.testing.assert_allclose(at_optimum, 0.05)
    np.testing.assert_allclose(at_negatives, 0.01)
    np.testing.assert_allclose(errors(both, Contrastive(guard=False)), 0.01)


def test_a_checkpoint_of_a_users_network_steps_and_exports_where_its_class_is_unknown(mine):
    model, path = mine
    script = (
        "import sys, dcv; c = dcv.load('model.ckpt'); print(c.step([0.3, -0.2]).tolist());"
        "c.export('mine.c'); assert not {'lightning', 'tests'} & set(sys.modules)\n"
        "try: c.module\nexcept dcv.DcvError as error: print(error)"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], cwd=path.parent, text=True)
    assert lines.splitlines()[0] == str(model.to_controller().step([0.3, -0.2]).tolist())
    assert "Mine is not built in" in lines
    assert "dcv.load(path, network=...)" in lines


def test_the_controller_follows_an_edit_of_the_weights_in_the_module_or_in_the_file(mine, tmp_path):
    controller = dcv.load(mine[1], network=Mine)
    before, module = controller.step([0.3, -0.2]), controller.module
    module.network.linear.bias.data += 0.5
    moved = before - 0.5 * module.scaling.basis.diagonal().numpy()
    np.testing.assert_allclose(module.to_controller().step([0.3, -0.2]), moved, atol=1e-9)
    np.testing.assert_allclose(controller.step([0.3, -0.2]), before, atol=1e-12)

    controller.save(path := tmp_path / "model.ckpt")
    entries = torch.load(path)
    entries["state_dict"]["network.linear.bias"] += 0.5
    torch.save(entries, path)
    np.testing.assert_allclose(dcv.load(tmp_path).step([0.3, -0.2]), moved, atol=1e-9)
    opened = dcv.DCV.load_from_checkpoint(path, network=Mine).to_controller()
    np.testing.assert_allclose(opened.step([0.3, -0.2]), moved, atol=1e-9)


def test_a_copy_keeps_the_users_class_and_a_pickle_leaves_it_out(mine):
    controller = mine[0].to_controller()
    assert isinstance(copy.deepcopy(controller).module.network, Mine)
    twin = pickle.loads(pickle.dumps(controller))
    assert (twin.step([0.1, 0.2]) == controller.step([0.1, 0.2])).all()
    with pytest.raises(ConfigError, match="Mine is not built in"):
        _ = twin.module


@pytest.mark.parametrize("optimizer", ["lm", "adam"])
def test_ckpt_path_resumes_to_the_same_weights(optimizer, tmp_path):
    whole, resumed = (dcv.DCV(Mine, optimizer=optimizer) for _ in range(2))
    trained(whole, data_of(), 4, callbacks=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)])
    trained(resumed, data_of(), 4, ckpt_path=tmp_path / "epoch=1.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_fine_tuning_keeps_the_window_and_learns_another_cost(tmp_path):
    dcv.fit(tank(), window=2, **QUICK).save(path := tmp_path / "model.ckpt")
    other = tank(stage_cost=lambda v: v.x**2 + 5 * v.u**2)
    module = dcv.load(path).module
    trained(module, data_of(other), 10)
    tuned = dcv.fit(other, pretrained=path, data=FEW, trainer={"max_epochs": 10}, examples=300)
    before, *after = (
        dcv.evaluate(c, other, scenarios=8).metrics["excess_percent"]
        for c in (dcv.load(path), module.to_controller(), tuned)
    )
    assert before > 10 > 0.5 > max(after)
    assert tuned.signals.window == 2
    with pytest.raises(ConfigError, match="This module sets"):
        trained(module, data_of(), 1)


def test_a_network_that_cannot_be_traced_runs_and_only_its_export_is_refused(tmp_path):
    options = {"network": Branching, "optimizer": "adam", "learning_rate": 0.05, "examples": 100}
    controller = dcv.fit(tank(), data=FEW, trainer={"max_epochs": 40}, **options)
    assert dcv.evaluate(controller, tank(), scenarios=4, trials=0).metrics["excess_percent"] < 5
    with pytest.raises(ControlError, match=r"cannot be exported.*observation.sum"):
        controller.export(tmp_path / "branching.c")
    controller.save(path := tmp_path / "model.ckpt")
    assert dcv.load(path, network=Branching).step([0.3]) == controller.step([0.3])
    with pytest.raises(CheckpointError, match="network="):
        dcv.load(path)


class Random(LeastSquares):
    def residuals(self, h, rows):
        return h(rows.u + torch.randn_like(rows.u), rows.observation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": "transformer"}, "Unknown network 'transformer'"),
        ({"network": Mine, "width": 3}, "Mine has no option 'width'"),
        (
            {"network": lambda n_u, n_y: nn.Bilinear(n_u, n_y, 3)},
            r"must return \(batch, n_inputs\)",
        ),
        ({"network": lambda n_u, n_y: 3}, "must be a torch.nn.Module"),
        ({"loss": "infonce", "optimizer": "lm"}, "needs a loss with residuals"),
        ({"loss": Random()}, r"Draw negatives in the loss's sample\(\)"),
        ({"width": 256, "optimizer": "lm"}, "suits up to 8000"),
        ({"trainer": {"max_epoch": 3}}, "trainer.max_epoch. Did you mean 'max_epochs'"),
    ],
)
def test_a_part_that_does_not_fit_is_explained(options, message):
    with pytest.raises(ConfigError, match=message):
        dcv.fit(tank(), data=FEW, **options)


@dataclass(frozen=True)
class Affine(dcv.Method):
    bias: bool = True

    def fit(self, job):
        module = dcv.ExplicitPolicy(lambda n_u, n_y: nn.Linear(n_y, n_u, self.bias))
        job.train(module)
        job.record.notes.append("An affine policy.")
        return module.to_controller()


def test_a_method_of_ones_own_enters_as_a_class_or_as_an_object():
    assert error_of(dcv.fit(linear_quadratic(), Affine, data=FEW)) < 1e-4
    for controller in (
        dcv.fit(tank(), Affine(bias=False), data=FEW),
        dcv.fit(tank(), Affine, data=FEW, bias=False),
    ):
        assert controller.module.network.bias is None
    evaluation = dcv.evaluate(controller, tank(), scenarios=4)
    assert (evaluation.metrics["method"], evaluation.notes[-1]) == ("affine", "An affine policy.")


def test_a_linear_h_stays_as_designed_or_trains_from_there(tmp_path):
    case, poor = dcv.cases.toy_quadratic(), [0.3, 1.0, -1.0]
    design, data = dcv.fit(case, "fixed", H=poor, data=FEW), dcv.OptimalDataModule(case, data=FEW)
    trained(design.module, data, 1)
    assert design.module.to_controller().H.tolist() == [poor]

    module = dcv.LinearCV(design, trainable=True)
    trained(module, data, 10).save_checkpoint(tmp_path / "model.ckpt")
    loaded = dcv.load(tmp_path / "model.ckpt")
    np.testing.assert_array_equal(loaded.H, module.H.detach())
    loss = dcv.evaluate(loaded, case, scenarios=64, simulate=False).metrics["loss_mean"]
    assert loss == pytest.approx(0.00377, rel=0.1)  # as published for a linear regression


@pytest.mark.parametrize("structure", [1, 2, 3])
def test_a_batchs_h_as_a_layer_is_the_cv_of_its_controller_and_stays_causal(structure):
    case = dcv.cases.fed_batch(steps=3)
    design = dcv.fit(case, "gdsoc_shortcut", structure=structure, data=FEW)
    module = dcv.LinearCV(design, trainable=True)
    trained(module, dcv.OptimalDataModule(case, data=FEW), 3)
    controller, y = module.to_controller(), np.array([[0.7, 0.06, 1.0], [0.5, 0.07, 1.1]])
    u = np.array([controller.step(row) for row in y])
    seen = torch.tensor(controller.signals.observations(y, u))
    np.testing.assert_allclose(module.cv(torch.tensor(u), seen).detach(), 0, atol=1e-12)
    assert (controller.H != design.H).any()
    assert not controller.H[design.H == 0].any()


def test_two_processes_train_by_ddp_to_the_weights_of_one(tmp_path):
    """They meet through a file, and talk on the loopback interface."""
    script = Path(__file__).with_name("two_processes.py")
    alone = dcv.ExplicitPolicy()
    trained(alone, dcv.OptimalDataModule(linear_quadratic(), data=FEW), 3)
    ranks = [subprocess.Popen([sys.executable, script, str(rank), tmp_path]) for rank in (0, 1)]
    try:
        assert [rank.wait(timeout=200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for optimizer in ("lm", "adam"):
        first, second = (torch.load(tmp_path / f"{optimizer}-{rank}.pt") for rank in (0, 1))
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(
        torch.load(tmp_path / "lm-0.pt"), alone.state_dict(), rtol=0, atol=1e-7
    )
    assert error_of(dcv.load(tmp_path / "adam.ckpt")) < 0.1


def test_the_automatic_accelerator_is_never_one_without_float64(monkeypatch):
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda: True)
    devices = []
    watch = lightning.pytorch.callbacks.LambdaCallback(
        on_train_start=lambda trainer, _: devices.append(trainer.strategy.root_device.type)
    )
    trainer = {"accelerator": "auto", "enable_checkpointing": False, "max_epochs": 1}
    dcv.fit(tank(), callbacks=watch, **QUICK | {"trainer": trainer})
    assert devices == ["cpu"]
