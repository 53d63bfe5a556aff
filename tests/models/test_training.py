import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import dcv
from dcv.models import levenberg_marquardt
from dcv.models.levenberg_marquardt import LevenbergMarquardt
from dcv.models.regression import Regression
from tests.processes import QUICK, tank


@pytest.mark.parametrize("rows_at_once", [7, 8192])
def test_levenberg_marquardt_finds_scipys_minimum_in_blocks_of_any_size(rows_at_once, monkeypatch):
    monkeypatch.setattr(levenberg_marquardt, "_ROWS", rows_at_once)
    x = np.linspace(0, 2, 50)[:, None]
    y = 2 * np.exp(-1.5 * x) + np.random.default_rng(0).normal(0, 0.05, x.shape)
    weights = torch.ones(2, dtype=torch.float64)
    optimizer, rows = LevenbergMarquardt([weights]), [torch.tensor(x), torch.tensor(y)]
    for _ in range(30):
        optimizer.step(lambda: (lambda w, x, y: w[0][0] * torch.exp(w[0][1] * x) - y, rows))
    best = least_squares(
        lambda w: (w[0] * np.exp(w[1] * x) - y)[:, 0], [1, 1], xtol=1e-14, ftol=1e-14
    )
    np.testing.assert_allclose(weights, best.x, rtol=1e-6)


@pytest.mark.parametrize("optimizer", ["lm", "adam"])
def test_interrupted_training_resumes_to_the_same_weights(optimizer, monkeypatch):
    options = QUICK | {
        "optimizer": optimizer,
        "trainer": {"max_epochs": 8, "checkpoint_seconds": 0},
    }
    whole = dcv.fit(tank(), seed=5, **options)
    epochs, cut = [], [5]

    def start(module):
        if module.current_epoch in cut:
            raise KeyboardInterrupt(cut.pop())
        epochs.append(module.current_epoch)

    monkeypatch.setattr(Regression, "on_train_epoch_start", start)
    with pytest.raises(KeyboardInterrupt):
        dcv.fit(tank(), seed=5, **options)
    resumed = dcv.fit(tank(), seed=5, **options)
    assert epochs == list(range(8))
    assert resumed.step([0.3]) == whole.step([0.3])
    assert resumed.record.curves == whole.record.curves


def test_the_best_validation_weights_are_kept(monkeypatch):
    kept = []

    def note(module):
        kept.append((module.history["validation"][-1], module.network.linear.weight.clone()))
        if module.current_epoch == 3:  # spoil all later epochs
            module.network.linear.weight.data += 100

    monkeypatch.setattr(Regression, "on_train_epoch_end", note)
    controller = dcv.fit(tank(), optimizer="adam", **QUICK)
    best = min(kept[:4], key=lambda pair: pair[0])[1]
    assert torch.equal(controller._lightning["state_dict"]["network.linear.weight"], best)
