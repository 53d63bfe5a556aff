"""Networks that hold one layer, or one weight, under several names."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import dcv
from dcv.training.closed_loop.policy import Policy
from tests.exported import CompiledController
from tests.processes import FEW, leaking

READINGS = np.linspace(-0.8, 0.8, 5)[:, None]


class Shared(nn.Module):
    """The same function of the same weights, however they are held."""

    def __init__(self, n_inputs, n_observation, held):
        super().__init__()
        self.first, self.square = nn.Linear(n_observation, 3), nn.Linear(3, 3, bias=False)
        self.last, self.held = nn.Linear(3, n_inputs), held
        if held == "layers twice":
            self.again, self.together = self.square, nn.Sequential(self.first, self.last)
        if held == "weight twice":
            self.again = nn.Linear(3, 3, bias=False, device="meta")
            self.again.weight = self.square.weight

    def forward(self, u, observation):
        again = self.square if self.held == "once" else self.again
        return u - self.last(again(self.square(self.first(observation).tanh()).tanh()))


def fitted(held):
    options = {"data": FEW, "trainer": {"max_epochs": 3}, "examples": 100, "rounds": 0, "window": 1}
    network = partial(Shared, held=held)
    return dcv.fit(leaking(), network=network, optimizer="lm", closed_loop=1, **options)


def inputs(controller):
    return [controller.step(y) for y in READINGS]


@pytest.fixture(scope="module")
def expected():
    return inputs(fitted("once"))


@pytest.mark.parametrize("held", ["layers twice", "weight twice"])
def test_second_names_change_nothing_from_training_to_export(held, expected, tmp_path):
    controller = fitted(held)
    controller.save(tmp_path / "model.ckpt")
    loaded = dcv.load(tmp_path / "model.ckpt", network=partial(Shared, held=held))
    rebuilt = loaded.module.to_controller()
    for each in (controller, loaded, rebuilt, CompiledController(loaded, tmp_path)):
        np.testing.assert_allclose(inputs(each), expected, rtol=0, atol=1e-9)

    # Closed-loop training must see a change of the shared weight in both of its uses.
    module = loaded.module
    policy, last = Policy(rebuilt, module), np.zeros((len(READINGS), 1))
    with torch.no_grad():
        module.network.square.weight *= 0.9
        u = torch.tensor(policy.present()(READINGS, last)[0])
        np.testing.assert_allclose(module.cv(u, torch.tensor(READINGS)), 0, atol=1e-7)
