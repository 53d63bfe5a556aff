"""Levenberg-Marquardt, and the Trainer of `dcv.fit`."""

import os
import signal

import numpy as np
import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from scipy.optimize import least_squares

import dcv
from dcv.training import jacobian
from tests.processes import QUICK, tank


@pytest.mark.parametrize("rows_at_once", [7, 8192])
def test_levenberg_marquardt_finds_scipys_minimum_in_blocks_of_any_size(rows_at_once, monkeypatch):
    monkeypatch.setattr(jacobian, "_ROWS", rows_at_once)
    x = np.linspace(0, 2, 50)[:, None]
    y = 2 * np.exp(-1.5 * x) + np.random.default_rng(0).normal(0, 0.05, x.shape)
    weights = torch.ones(2, dtype=torch.float64)
    optimizer, rows = dcv.LevenbergMarquardt([weights]), [torch.tensor(x), torch.tensor(y)]
    for _ in range(30):
        optimizer.step(lambda: (lambda w, r: w[0][0] * torch.exp(w[0][1] * r[0]) - r[1], rows))
    best = least_squares(
        lambda w: (w[0] * np.exp(w[1] * x) - y)[:, 0], [1, 1], xtol=1e-14, ftol=1e-14
    )
    np.testing.assert_allclose(weights, best.x, rtol=1e-6)


class Awkward(torch.nn.Module):
    """Plain layers, one that is used twice, one whose weight is also used apart, and a GRU."""

    def __init__(self):
        super().__init__()
        self.first, self.twice, self.tied = (torch.nn.Linear(2, 2) for _ in range(3))
        self.gru = torch.nn.GRUCell(2, 2)

    def forward(self, x):
        h = self.twice(self.twice(torch.relu_(self.first(x))).tanh())
        return self.gru(self.tied(h) + h @ self.tied.weight)


def test_the_jacobian_is_that_of_autograd_for_every_way_of_using_a_weight():
    torch.manual_seed(0)
    network, rows = Awkward().double(), torch.randn(9, 2, dtype=torch.float64)
    names, weights = zip(*((k, v.detach()) for k, v in network.named_parameters()), strict=True)

    def residuals(values, x):
        return torch.func.functional_call(network, dict(zip(names, values, strict=True)), x)

    parts = torch.autograd.functional.jacobian(lambda *values: residuals(values, rows), weights)
    with torch.no_grad():
        found = jacobian.Jacobian(residuals, list(weights), rows)(rows)
    torch.testing.assert_close(
        found, torch.cat([part.transpose(0, 1).reshape(18, -1) for part in parts], dim=1)
    )


def interrupt():
    raise KeyboardInterrupt


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


class Stopper(Callback):
    def __init__(self, stop):
        self.stop, self.epochs = stop, []

    def on_train_epoch_start(self, trainer, module):
        if module.current_epoch == 5 and (stop := self.stop):
            self.stop = None
            stop()
        else:
            self.epochs.append(module.current_epoch)


@pytest.mark.parametrize(
    ("optimizer", "stop", "error"),
    [
        ("lm", interrupt, KeyboardInterrupt),
        ("adam", interrupt, KeyboardInterrupt),
        ("lm", terminate, SystemExit),
    ],
)
def test_stopped_training_resumes_to_the_same_weights(optimizer, stop, error):
    trainer = {"max_epochs": 8, "checkpoint_seconds": 0}
    options = QUICK | {"optimizer": optimizer, "trainer": trainer, "seed": 5 + (stop is terminate)}
    whole, stopper = dcv.fit(tank(), **options), Stopper(stop)
    with pytest.raises(error) as stopped:
        dcv.fit(tank(), callbacks=stopper, **options)
    assert getattr(stopped.value, "code", 143) == 143
    resumed = dcv.fit(tank(), callbacks=stopper, **options)
    assert stopper.epochs[:5] == [0, 1, 2, 3, 4]
    assert stopper.epochs[5:] in ([5, 6, 7], [6, 7])
    assert resumed.step([0.3]) == whole.step([0.3])
    assert resumed.record.curves == whole.record.curves


def test_the_best_validation_weights_are_kept():
    kept = []

    class Spoiler(Callback):
        def on_train_epoch_end(self, trainer, module):
            weight = module.network.linear.weight
            kept.append((trainer.callback_metrics["loss/validation"], weight.clone()))
            if module.current_epoch == 3:  # spoil all later epochs
                weight.data += 100

    controller = dcv.fit(tank(), optimizer="adam", callbacks=Spoiler(), **QUICK)
    best = min(kept[:4], key=lambda pair: pair[0])[1]
    assert torch.equal(controller.module.network.linear.weight, best)


def test_lightnings_callbacks_and_any_trainer_argument_reach_every_training(tmp_path):
    stopping, saving = EarlyStopping("loss/validation", 1e3, 2), ModelCheckpoint(tmp_path)
    options = QUICK | {"trainer": {"max_epochs": 9, "precision": "32-true", "min_epochs": 1}}
    controller = dcv.fit(tank(), callbacks=[stopping, saving], rounds=1, visits=20, **options)
    assert len(controller.record.curves["Training"]["lines"]["validation"][1]) == 3 + 3
    assert controller.module.network.linear.weight.dtype == torch.float32
    assert dcv.load(saving.best_model_path).step([0.3]) < 0
