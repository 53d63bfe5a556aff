import io
import pickle
import re
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from torch import nn

import dcv
from dcv.errors import TraceError
from dcv.laws.law import FeedbackLaw
from dcv.symbolic.rowwise import Rowwise
from dcv.tracing.capture import check, trace
from dcv.tracing.graph import Graph
from tests.tracing.controllers import OBSERVATION, ROWS, U, by_torch, controller_of, signals
from tests.tracing.networks import Network, mlp


class Holder(nn.Module):
    """Holds a tensor in each way that there is, and asks for float32."""

    def __init__(self):
        super().__init__()
        self.gain, self.plain = nn.Parameter(torch.tensor(2.0)), torch.tensor([0.5, 0.25])
        self.register_buffer("columns", torch.tensor([3, 1]))
        self.register_buffer("passing", torch.tensor([1.0, 3.0]), persistent=False)
        self.dropout = nn.Dropout()

    def forward(self, u, observation):
        chosen = observation[:, self.columns].float() @ torch.eye(2, dtype=torch.float32)
        return self.dropout(self.gain * u) - chosen * self.plain + self.passing


def values(graph):
    return Rowwise(graph.function)(U, OBSERVATION)


def test_a_stored_graph_follows_the_weights_that_it_is_given():
    graph = trace(Holder(), *ROWS)
    assert set(graph.weights) == {"gain", "columns"}
    content = asdict(replace(graph, weights={}))
    content["constants"] = [torch.from_numpy(array) for array in content["constants"]]
    torch.save(content, file := io.BytesIO())
    stored = Graph(**torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    edited = replace(stored, weights={"gain": np.array(5.0), "columns": np.array([0, 2])})
    expected = 5 * U - OBSERVATION[:, [0, 2]] * [0.5, 0.25] + [1, 3]
    np.testing.assert_allclose(values(edited), expected)
    np.testing.assert_allclose(values(pickle.loads(pickle.dumps(edited))), expected)
    with pytest.raises(TraceError, match="where the module gives"):
        check(edited, Holder(), *ROWS)
    with pytest.raises(TraceError, match="weight 'columns', which is missing"):
        values(stored)
    with pytest.raises(TraceError, match=r"'gain' has shape \(2,\), but was traced as \(\)"):
        values(replace(graph, weights=graph.weights | {"gain": np.ones(2)}))


def test_a_graph_runs_only_operations_from_our_table():
    graph = Graph([1, 1, 1], [{"name": "os.getcwd", "arguments": []}], [], {})
    with pytest.raises(TraceError, match=r"os\.getcwd is not one that this release"):
        _ = graph.function


def test_tracing_inside_a_trainer_disturbs_nothing():
    module = Holder()
    state = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        graph = trace(module, *(rows.float() for rows in ROWS))
    assert module.training and module.gain.requires_grad
    assert module.gain.dtype == module.plain.dtype == torch.get_default_dtype() == torch.float32
    assert torch.equal(torch.get_rng_state(), state)
    nn.init.zeros_(module.gain)
    assert graph.weights["gain"] == 2


def branching(x):
    return [x if x.sum() > 0 else -x]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (branching, "`return [x if x.sum() > 0 else -x]` (test_trace.py"),
        (lambda x: [torch.from_numpy(np.tanh(x.numpy()))], ".numpy()"),
        (lambda x: [x.abs().lgamma()], "operation lgamma"),
        (lambda x: [x.sort().indices.to(x.dtype)], "only the values are kept"),
        (lambda x: [x.gather(1, (x[:, :1] > 0).long())], "gather cannot be traced here: its index"),
        (lambda x: [nn.functional.dropout(x)], "at random even in evaluation mode"),
        (lambda x: [x - x.mean(0)], "may mix the rows of a batch"),
    ],
)
def test_what_cannot_be_traced_is_named(body, message, capfd):
    with pytest.raises(TraceError, match=re.escape(message)):
        trace(Network(body), *ROWS)
    assert capfd.readouterr() == ("", "")


def test_a_large_network_is_exported_as_matrices_with_each_weight_once(tmp_path):
    module = mlp(128)
    graph = trace(module, *ROWS)
    law = FeedbackLaw(graph, np.eye(2))
    moved = dcv.Controller(signals(), law).step(OBSERVATION[0])
    np.testing.assert_allclose(moved, -by_torch(module, [[0.0, 0.0]], OBSERVATION[:1])[0][0])

    controller_of(graph).export(tmp_path / "large.c")
    source = (tmp_path / "large.c").read_text()
    assert source.count(";") < 5000
    assert source.count(f"{abs(graph.weights['parts.0.2.weight'][5, 7]):.16e}") == 1


def test_what_does_not_depend_on_u_is_computed_once_a_step(tmp_path):
    module = Network(lambda x: [torch.cat([x[:, :2].tanh(), x[:, 2:3].cos()], 1) ** 2])
    controller_of(trace(module, *ROWS)).export(tmp_path / "loop.c")
    functions = re.split(r"\nstatic int ", (tmp_path / "loop.c").read_text())
    assert sorted(("cos(" in f, "tanh(" in f) for f in functions)[-2:] == [(0, 1), (1, 0)]


@pytest.mark.parametrize("rule", ["cost_to_go", "previous", "first"])
def test_bounds_far_from_the_data_change_nothing(rule):
    class Saturating(nn.Module):  # so flat far from its root that a Newton step goes astray
        def forward(self, u, observation):
            return torch.atan(20 * (u - observation[:, :2]))

    graph = trace(Saturating(), *ROWS)
    for bound in (1e6, np.inf):
        controller = controller_of(graph, bound, rule)
        for y in OBSERVATION[:5]:
            np.testing.assert_allclose(controller.step(y), y[:2], atol=1e-9)
            assert controller.status == dcv.Status.OK


def test_wide_bounds_do_not_merge_distinct_roots():
    class Cubic(nn.Module):
        def forward(self, u, observation):
            return torch.stack([u[:, 0] ** 3 - u[:, 0], u[:, 1]], dim=1)

    controller = controller_of(trace(Cubic(), *ROWS), 1e6)
    branches = replace(controller.law.branches, reach=100.0)
    controller = dcv.Controller(controller.signals, replace(controller.law, branches=branches))
    np.testing.assert_allclose(controller.roots(OBSERVATION[0]), [[-1, 0], [1, 0]], atol=1e-9)
