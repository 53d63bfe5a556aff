import csv
import ctypes
import resource
import subprocess
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
import torch

import dcv
from dcv.errors import CheckpointError, ControlError, DataError
from dcv.laws.law import Combination
from dcv.plant.dynamic import Plant
from dcv.plant.steady import SteadyPlant
from dcv.process.variables import names
from dcv.simulation.closed_loop import simulate
from tests.processes import linear_quadratic, tank

STORED = Path(__file__).parents[1] / "stored" / "1"
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
CASES = {
    "dcv": tank,
    "dcv_forecast": linear_quadratic,
    "dcv_none": tank,
    "dcv_branches": dcv.cases.hyperbola,
    "dcv_local": tank,
    "explicit": tank,
    "dcv_static": dcv.cases.toy_constrained,
    "lgsoc": dcv.cases.evaporator,
    "polynomial": dcv.cases.exothermic_cstr,
    "gradient": dcv.cases.evaporator_fixed_feed,
    "batch_constant": lambda: dcv.cases.fed_batch(steps=5),
    "batch_history": lambda: dcv.cases.fed_batch(steps=5),
}


class Exported:
    """The exported C, compiled with warnings as errors."""

    def __init__(self, controller, folder, optimisation="-O2"):
        controller.export(folder / "my-loop.c")
        command = [*STRICT, optimisation, "my-loop.c", "-o", "loop.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "loop.so"))
        self.state, self.u = np.full(100_000, np.nan), np.empty(len(controller.inputs))

    def reset(self):
        self.library.my_loop_reset(self.state.ctypes)

    def step(self, y):
        status = self.library.my_loop_step(
            self.state.ctypes, np.array(y, float).ctypes, self.u.ctypes
        )
        return self.u.copy(), status


def closed_loop(controller, case, scenario):
    """Return the measurements that the controller meets in one run."""
    if case.kind == "relation":
        return np.linspace(-11, 11, 200)[:, None]
    read = [names(case.measurements).index(name) for name in controller.measurements]
    if case.kind == "dynamic":
        return simulate(controller, Plant(case), scenario, np.random.default_rng(0)).measurements[
            0
        ][:, read]
    plant, u, seen = SteadyPlant(case), controller.signals.start, []
    controller.reset()
    for _ in range(12):
        seen.append(plant.settle(u[None], scenario).measurements[0, read])
        u = controller.step(seen[-1])
    return seen


@pytest.mark.parametrize("kind", CASES)
def test_exported_c_and_casadi_match_python_in_closed_loop(kind, tmp_path):
    controller, case = dcv.load(STORED / f"{kind}.ckpt"), CASES[kind]()
    exported = Exported(controller, tmp_path)
    controller.export(tmp_path / "loop.casadi")
    function = ca.Function.load(str(tmp_path / "loop.casadi"))
    for share in (0.3, 0.95):
        scenario = np.array([[distribution.quantile(share) for distribution in case.uncertainties]])
        run, memory = closed_loop(controller, case, scenario), 0
        controller.reset(), exported.reset()
        for k, sound in enumerate(run):
            y = np.full(len(sound), np.nan) if k == 2 else sound
            expected, (u, status) = controller.step(y), exported.step(y)
            symbolic, memory, _ = function(y, memory)
            np.testing.assert_allclose(
                [u, symbolic.full()[:, 0]], [expected] * 2, rtol=0, atol=1e-9
            )
            assert status == controller.status
            assert (dcv.Status.BAD_MEASUREMENT in controller.status) == (k == 2)
    if case.horizon == "fixed":
        assert exported.step(y)[1] == dcv.Status.ENDED
    needed = subprocess.check_output(["nm", "-u", tmp_path / "loop.so"], text=True)
    assert "alloc" not in needed


def test_names_become_neither_code_nor_formulas(tmp_path):
    hostile = ['"; int oops(void) { /* ??/', "=cmd|' /C calc'!A0", "*/ \\\n#error", "température"]
    stored = dcv.load(STORED / "lgsoc.ckpt")
    law = replace(stored.law, combination=Combination(stored.H, ["constant", *hostile]))
    controller = dcv.Controller(replace(stored.signals, measurements=hostile), law)
    library = Exported(controller, tmp_path).library
    assert [
        n.decode() for n in (ctypes.c_char_p * 4).in_dll(library, "my_loop_measurement_names")
    ] == hostile
    controller.export(tmp_path / "H.csv")
    with (tmp_path / "H.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header[2] == f"'{hostile[1]}"
    np.testing.assert_array_equal(np.array(rows, dtype=float), stored.H)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("H.csv", "Only a linear CV"),
        ("loop.py", "end it in .c"),
        ('a"b.c', "ASCII"),
        ("1.c", "letter"),
    ],
)
def test_an_impossible_export_is_refused(name, message, tmp_path):
    with pytest.raises(ControlError, match=message):
        dcv.load(STORED / "dcv.ckpt").export(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".casadi", ".c"])
def test_an_export_that_runs_out_of_space_leaves_the_files_that_were_there(suffix, tmp_path):
    dcv.load(STORED / "lgsoc.ckpt").export(path := tmp_path / f"loop{suffix}")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    other, limits = dcv.load(STORED / "dcv.ckpt"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))  # room for the header alone
    try:
        with pytest.raises(DataError, match="Cannot write"):
            other.export(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("key", "value"),
    [("sample_time", "1}; int oops = {1"), ("sample_time", np.nan), ("input_units", [3])],
)
def test_a_checkpoint_with_the_wrong_kind_of_value_is_refused(key, value, tmp_path):
    checkpoint = torch.load(STORED / "dcv.ckpt", weights_only=True)
    checkpoint["dcv"]["signals"][key] = value
    torch.save(checkpoint, tmp_path / "edited.ckpt")
    with pytest.raises(CheckpointError, match="must be"):
        dcv.load(tmp_path / "edited.ckpt")


def test_names_stay_text_in_the_loop_sheet(tmp_path):
    stored = dcv.load(STORED.with_name("2") / "cascade.ckpt")
    text = "<script>\x00\x1b\ud800"
    signals = replace(stored.signals, inputs=[text + name for name in stored.inputs])
    dcv.Controller(signals, replace(stored.law, time_unit=text)).export(tmp_path / "sheet.html")
    page = (tmp_path / "sheet.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert f"&lt;script&gt;   {stored.inputs[0]}" in page
