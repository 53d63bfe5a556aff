import copy
import subprocess
import sys
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import torch

import dcv
from dcv.errors import CheckpointError, ControlError
from dcv.laws.law import FeedbackLaw
from dcv.symbolic.formula import Formula


@pytest.fixture
def remembering(controller):
    """A controller whose move depends on every entry of a window of 3 and on the clock."""
    signals = replace(controller.signals, window=3, clock=True, steps=6, start=np.array([0.1]))
    u, observation = ca.SX.sym("u"), ca.SX.sym("observation", signals.observation_size)
    weights = np.array([0.3, -0.2, 0.5, 0.1, -0.4, 0.02])
    formula = Formula.of([u, observation], u - ca.dot(weights, observation))
    return dcv.Controller(signals, FeedbackLaw(formula, np.eye(1))), weights


def test_the_window_is_padded_and_filled_as_in_training(remembering):
    controller, weights = remembering
    y = np.array([[0.4], [-0.2], [0.7], [0.1], [0.3]])
    for _ in range(2):
        controller.reset()
        u = np.array([controller.step(row) for row in y])
        seen = controller.signals.observations(y, u)
        np.testing.assert_allclose(seen[0], [0.4, 0.4, 0.1, 0.4, 0.1, 0])
        np.testing.assert_allclose(seen[3], [0.1, 0.7, u[2, 0], -0.2, u[1, 0], 3])
        np.testing.assert_allclose(u[:, 0], seen @ weights)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([1.0, 2.0], "1-D array of 1 numbers, for x"),
        ([[1.0]], "1-D array"),
        (1.0, "1-D array"),
        (["1"], "1-D array"),
        ([1j], "1-D array"),
        ([1, [2]], "1-D array"),
    ],
)
def test_a_bad_measurement_is_refused_and_changes_nothing(remembering, bad, message):
    controller, _ = remembering
    controller.step([0.4])
    twin = copy.deepcopy(controller)
    with pytest.raises(ControlError, match=message):
        controller.step(bad)
    controller.roots([0.9]), controller.cv([0.9])
    assert controller.step([0.2]) == twin.step([0.2])


def test_stepping_past_the_end_of_a_batch_is_an_error(remembering):
    controller, _ = remembering
    for _ in range(6):
        controller.step([0.0])
    with pytest.raises(ControlError, match="ended after 6 steps"):
        controller.step([0.0])


def test_the_status_tells_of_saturation_and_of_unknown_ground(controller):
    assert controller.cv([0.2], controller.step([0.2])) == pytest.approx(0, abs=1e-9)
    assert controller.status == dcv.Status.OK
    assert controller.step([0.98]) == -0.5
    assert controller.status == dcv.Status.SATURATED
    for far in (3.0, 1e308):
        assert abs(controller.step([far])) <= 0.5
        assert dcv.Status.OUT_OF_RANGE in controller.status


def test_a_checkpoint_gives_the_same_inputs_with_no_lightning_and_no_case(controller, tmp_path):
    controller.save(tmp_path / "model.ckpt")
    script = (
        "import sys, dcv; assert 'numpy' not in sys.modules;"
        "c = dcv.load('model.ckpt'); print(c.step([0.3])[0], c.measurements, c.inputs);"
        "assert not {'lightning', 'hydra', 'wandb', 'tests'} & set(sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.returncode, run.stdout) == (0, f"{controller.step([0.3])[0]} ['x'] ['u']\n")


def test_lightning_opens_the_checkpoint_and_its_network_is_the_cv(controller, tmp_path):
    controller.save(tmp_path / "model.ckpt")
    module = dcv.DCV.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True)
    root = controller.step([0.3])[0]
    assert module.cv(
        *torch.tensor([[[root]], [[0.3]]], dtype=torch.float64)
    ).item() == pytest.approx(0, abs=1e-9)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (self.path, "w")


def flipped(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"seen_lower")] ^= 1
    path.write_bytes(content)


def edited(change):
    def edit(path):
        entries = torch.load(path)
        change(entries["dcv"])
        torch.save(entries, path)

    return edit


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "no checkpoint file"),
        (lambda path: path.write_bytes(path.read_bytes()[:3000]), "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (lambda path: torch.save({"state_dict": {}}, path), "holds no controller"),
        (lambda path: torch.save(Trap(f"{path}.sprung"), path), "more than tensors"),
        (edited(lambda ours: ours.update(format=99)), "format 99.*Upgrade"),
        (edited(lambda ours: ours.update(kind="os.system")), "no whole controller"),
        (edited(lambda ours: ours.pop("signals")), "no whole controller"),
    ],
)
def test_a_bad_checkpoint_is_refused(controller, tmp_path, spoil, message):
    controller.save(path := tmp_path / "model.ckpt")
    spoil(path)
    with pytest.raises(CheckpointError, match=message):
        dcv.load(path)
    assert not (tmp_path / "model.ckpt.sprung").exists()


def test_a_damaged_compiled_controller_is_rebuilt(controller, tmp_path, empty_cache):
    controller.save(tmp_path / "model.ckpt")
    script = "import dcv; print(dcv.load('model.ckpt').step([0.3])[0])"
    first = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    (library,) = empty_cache.glob("compiled/*.so")
    library.write_bytes(library.read_bytes()[:4000])
    assert dcv.load(tmp_path / "model.ckpt").step([0.3])[0] == float(first)
    assert library.stat().st_size > 4000
