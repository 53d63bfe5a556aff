import copy

import numpy as np
import pytest
import torch
from torch import nn

import dcv
from dcv.errors import ControlError
from dcv.laws.law import FeedbackLaw
from dcv.symbolic.rowwise import Rowwise
from dcv.tracing.untraced import Untraced
from tests.tracing.controllers import OBSERVATION, ROWS, controller_of, signals


class ThroughNumpy(nn.Module):
    """Autograd sees only the first term, whose slope has the wrong sign."""

    failure = None

    def forward(self, u, observation):
        if self.failure:
            raise self.failure
        error = u - observation[:, :2]
        return -error + torch.from_numpy(2 * np.sinh(error.detach().numpy()))


class Branching(nn.Module):
    def forward(self, u, observation):
        return u - observation[:, :2] if observation[0, 2] > 0 else 2 * u - 2 * observation[:, :2]


def untraced(module):
    return Untraced(module, *ROWS, "It calls numpy.sinh.")


@pytest.mark.parametrize("module", [ThroughNumpy, Branching])
def test_the_loop_runs_through_torch(module):
    controller = copy.deepcopy(controller_of(untraced(module())))
    ys = 0.8 * OBSERVATION[:4]
    for y in ys:
        np.testing.assert_allclose(controller.step(y), y[:2], atol=1e-9)
        np.testing.assert_allclose(controller.roots(y), [y[:2]], atol=1e-9)
        expected = module()(torch.ones(1, 2), torch.tensor(y[None]))[0]
        np.testing.assert_allclose(controller.cv(y, [1, 1]), expected)
    memory = np.zeros(controller.layout.size)
    np.testing.assert_allclose(Rowwise(controller.to_casadi())(ys, memory), ys[:, :2], atol=1e-9)
    tangents = controller.law.tangents(ys, ys[:, :2])
    np.testing.assert_allclose(tangents, [np.eye(2, 12)] * 4, atol=1e-5)


@pytest.mark.parametrize("name", ["loop.c", "loop.casadi"])
def test_only_the_export_is_refused(name, tmp_path):
    controller = dcv.Controller(signals(), FeedbackLaw(untraced(ThroughNumpy()), np.eye(2)))
    y = OBSERVATION[0]
    np.testing.assert_allclose(controller.step(y), 2 * np.sinh(y[:2]) - y[:2])
    with pytest.raises(ControlError, match=r"cannot be exported. It calls numpy\.sinh"):
        controller.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_what_forward_raises_reaches_the_caller(failure, monkeypatch):
    controller, y = controller_of(untraced(ThroughNumpy())), OBSERVATION[:1]
    monkeypatch.setattr(ThroughNumpy, "failure", failure)
    for call in (controller.law.roots_from, controller.law.tangents):
        with pytest.raises(failure):
            call(y, y[:, :2])
    with pytest.raises(failure):
        controller.step(y[0])
    monkeypatch.undo()
    np.testing.assert_allclose(controller.step(y[0]), y[0, :2], atol=1e-9)
