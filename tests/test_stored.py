"""What a release wrote opens in every later one. The files in stored/ are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dcv
from tests.processes import tank

FORMATS = sorted((Path(__file__).parent / "stored").iterdir())
CHECKPOINTS = [path for folder in FORMATS for path in sorted(folder.glob("*.ckpt"))]


def holding(name):
    return [folder for folder in FORMATS if (folder / name).exists()]


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_checkpoint_gives_the_inputs_that_it_gave_when_it_was_written(path, tmp_path):
    steps = json.loads((path.parent / "steps.json").read_text())[path.stem]
    dcv.load(path).save(tmp_path / "again.ckpt")
    for controller in (dcv.load(path), dcv.load(tmp_path / "again.ckpt")):
        inputs, accuracy = list(map(controller.step, steps["y"])), 1e-5 * (path.stem == "mpc")
        np.testing.assert_allclose(inputs, steps["u"], rtol=1e-9, atol=accuracy)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_checkpoint_has_a_module_that_gives_the_same_inputs(path, tmp_path):
    steps, controller = (
        json.loads((path.parent / "steps.json").read_text())[path.stem],
        dcv.load(path),
    )
    unlearnt = ("gradient", "mpc", "real_time_mpc", "nominal")
    if path.stem in unlearnt or path.match("1/dcv_forecast.ckpt"):
        with pytest.raises((AttributeError, dcv.DcvError), match="has no module"):
            _ = controller.module
        return
    if path.stem == "cascade":  # its module is the CV alone
        np.testing.assert_array_equal(controller.module.to_controller().H, controller.H)
        return
    controller.module.to_controller().save(tmp_path / "again.ckpt")
    again = dcv.load(tmp_path / "again.ckpt")
    np.testing.assert_allclose([again.step(y) for y in steps["y"]], steps["u"], rtol=1e-8)


def test_every_kind_of_law_is_stored():
    from dcv.control.stored import LAWS

    assert {dcv.load(path).law.kind for path in CHECKPOINTS} == set(LAWS)


@pytest.mark.parametrize("folder", holding("metrics.json"), ids=lambda path: path.name)
def test_stored_metrics_can_be_compared_and_repeated(folder, tmp_path):
    stored = json.loads((folder / "metrics.json").read_text())
    now = dcv.evaluate(dcv.load(folder / "dcv.ckpt"), tank(), scenarios=8).metrics
    assert set(stored) - {"format"} <= set(now)
    assert now["cost_mean"] == pytest.approx(stored["cost_mean"], rel=1e-7)
    (tmp_path / "0" / ".hydra").mkdir(parents=True)
    (tmp_path / "0" / ".hydra" / "overrides.yaml").write_text("[]")
    for name in ("metrics.json", "scenarios.csv"):
        shutil.copy(folder / name, tmp_path / "0")
    assert dcv.compare(tmp_path).rows[0]["loss_mean"] == pytest.approx(stored["loss_mean"], 1e-12)


@pytest.mark.parametrize("folder", holding("dataset.csv"), ids=lambda path: path.name)
@pytest.mark.parametrize("name", ["dataset.csv", "dataset.npz"])
def test_a_stored_dataset_opens_whole(folder, name):
    columns = {"scenario": "scenario", "time": "time", "cost": "cost", "optimal": "optimal"}
    loaded = dcv.dataset(dcv.TableCase(folder / name, inputs=["u"], measurements=["x"], **columns))
    written = np.loadtxt(folder / "dataset.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_array_equal(np.transpose(list(loaded.columns.values())), written[:, :-1])
    assert loaded.units == {"x": "m", "u": "m/s"}
