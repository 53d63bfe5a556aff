import casadi as ca
import numpy as np
import pytest
import torch

import dcv
from dcv.symbolic.rowwise import Rowwise
from dcv.tracing.capture import trace
from tests.export.test_export import Exported
from tests.tracing.controllers import OBSERVATION, ROWS, U, by_torch, controller_of
from tests.tracing.networks import NETWORKS

pytestmark = pytest.mark.filterwarnings("ignore:LSTM with projections", "ignore:Using padding")


def unusual(module):
    """Move every weight and statistic off its initial value, which is often 0 or 1."""
    for value in module.state_dict().values():
        if value.is_floating_point():
            value += 0.1 * torch.rand_like(value)
    return module


def assert_same_values_and_slopes(graph, module, u, observation):
    symbols = graph.function.mx_in()
    c = graph.function(*symbols)
    slope = ca.densify(ca.jtimes(c, symbols[0], ca.DM.eye(2))).T
    found = Rowwise(ca.Function("both", symbols, [c, slope])).outputs(u, observation)
    for ours, theirs in zip(found, by_torch(module, u, observation), strict=True):
        np.testing.assert_allclose(
            ours.reshape(theirs.shape), theirs, rtol=1e-7, atol=1e-8, equal_nan=False
        )


@pytest.mark.parametrize("kind", NETWORKS)
def test_torch_step_and_the_exported_c_agree(kind, tmp_path, monkeypatch):
    if kind not in ("mlp", "wide_mlp", "gru"):  # the export is compiled in any case
        monkeypatch.setattr("dcv.symbolic.compiler.compiler", list)
    module = unusual(NETWORKS[kind]())
    graph = trace(module, *ROWS)
    for size in (1, 1000):
        assert_same_values_and_slopes(graph, module, size * U, size * OBSERVATION)

    controller = controller_of(graph)
    exported = Exported(controller, tmp_path, "-O1" if kind == "wide_mlp" else "-O0")
    exported.reset()
    observations, roots = 0.9 * OBSERVATION[:6], []
    for y, u, c in zip(observations, U, by_torch(module, U[:6], observations)[0], strict=False):
        np.testing.assert_allclose(controller.cv(y, u), c, rtol=0, atol=1e-9)
        roots.append(controller.step(y))
        in_c, status = exported.step(y)
        np.testing.assert_allclose(in_c, roots[-1], rtol=0, atol=1e-9)
        assert status == controller.status == dcv.Status.OK
    np.testing.assert_allclose(by_torch(module, roots, observations)[0], 0, atol=1e-9)


def test_at_their_bends_activations_have_the_slopes_that_torch_gives_them():
    module = NETWORKS["activations"]()
    assert_same_values_and_slopes(trace(module, *ROWS), module, 0 * U, 0 * OBSERVATION)
