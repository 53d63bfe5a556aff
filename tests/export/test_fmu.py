"""A controller as an FMU, with FMPy as its host."""

import ctypes
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import casadi as ca
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import dcv
from dcv.estimation.signals import Signals
from dcv.laws.law import FeedbackLaw
from dcv.symbolic.formula import Formula
from experiments.fmu_endurance import Host, closed_loop_cost
from tests.export.test_export import STORED, STRICT

HEADERS = Path(fmpy.__file__).parent / "c-code"


def linear(gain, sample_time=0.5):
    """u(k) = u(k - 1) + y(k) if `gain` is None, which counts samples. Otherwise u = gain * y."""
    u, y, wide = ca.SX.sym("u"), ca.SX.sym("y"), np.array([np.inf])
    signals = Signals(["y"], [""], ["u"], [""], -wide, wide, np.zeros(1), -wide, wide)
    formula = Formula.of([u, y], -y if gain is None else u - gain * y)
    return dcv.Controller(
        replace(signals, sample_time=sample_time), FeedbackLaw(formula, np.eye(1))
    )


@pytest.fixture(scope="module")
def counter(tmp_path_factory):
    linear(None).export(path := tmp_path_factory.mktemp("fmu") / "counter.fmu")
    return path


def counts(path, times, steps):
    """Return the number of samples that have been taken after each communication step."""
    with Host(path, start=times[0]) as host:
        return [host.step([1.0], now, step)[0] for now, step in zip(times, steps, strict=False)]


def test_fmpy_validates_the_unit_and_reproduces_step(tmp_path):
    stored = dcv.load(STORED / "batch_history.ckpt")
    odd = ['"/><!-- */ ??/ \x00\x1b\ud800', "\n", stored.inputs[0]]
    units = ["<m/s>", "\x07\tK", "\x00"]
    signals = replace(stored.signals, measurements=odd, measurement_units=units, sample_time=0.5)
    controller = dcv.Controller(signals, stored.law)
    controller.export(path := tmp_path / "feed control.fmu")
    assert validate_fmu(str(path)) == []
    with Host(path, start=3) as host:
        assert [(v.name, v.unit) for v in host.description.modelVariables[:3]] == [
            ('"/><!-- */ ??/', "<m/s>"),
            ("measured", "K"),
            (f"{stored.inputs[0]}_measured", None),
        ]
        for k, values in enumerate(np.random.default_rng(0).uniform(0.9, 1.1, (25, 4))):
            y, applied = values[:3] * [0.5, 0.06, 1], values[3:] * 5e-4
            host.unit.setReal([3], applied)
            host.unit.setBoolean([0], [manual := 7 < k < 17])
            if k % 5 == 0:  # the input is held between samples
                u = controller.step(y, applied=applied if manual else None)
            assert host.step(y, 3 + 0.1 * k, 0.1) == pytest.approx(u, abs=1e-12)
            assert host.unit.getInteger([0]) == [controller.status]


@pytest.mark.parametrize("start", [0, -3.3, 1e6, 1.7e9])
def test_every_fifth_step_is_a_sample_however_the_host_keeps_time(counter, start):
    expected = (np.arange(1000) // 5 + 1).tolist()
    added, multiplied = np.cumsum([start, *[0.1] * 1000]), start + 0.1 * np.arange(1001)
    for times in (added, multiplied):
        assert counts(counter, times, [0.1] * 1000) == expected
        assert counts(counter, times, np.diff(times)) == expected


def test_uneven_and_long_steps_keep_the_rate_of_samples(counter, capfd):
    steps = [0.4, 0.1, 0.45, 0.05, 0, 0.01, 0.49]  # these meet each sample instant
    assert counts(counter, np.cumsum([0, *steps]), steps) == [1, 1, 2, 2, 2, 3, 3]
    assert "longer than sample_time" not in capfd.readouterr().out
    assert counts(counter, [0, 1.5, 3], [1.5] * 3) == [3, 6, 9]
    assert capfd.readouterr().out.count("longer than sample_time") == 1
    times = np.cumsum([0, *np.random.default_rng(0).exponential(0.4, 500)])
    assert np.abs(counts(counter, times, np.diff(times)) - times[1:] / 0.5).max() <= 1
    for step in (-1, np.nan, 1e300):
        with pytest.raises(FMICallException):
            counts(counter, [0], [step])


def test_with_its_declared_step_the_unit_costs_what_the_controller_does(tmp_path):
    """The plant is unstable, and the host passes on each output only after the step."""
    case = dcv.DynamicCase(
        "unstable",
        states=[dcv.State("y", initial=1)],
        inputs=[dcv.Input("u", bounds=(-9, 9))],
        dynamics=lambda v: {"y": v.y + v.u},
        stage_cost=lambda v: v.y**2 + v.u**2,
        sample_time=0.25,
        steps=8,
    )
    controller = linear(-2.4, 0.25)
    controller.export(path := tmp_path / "gain.fmu")
    with Host(path) as host:
        assert closed_loop_cost(case, host, [1]) == pytest.approx(
            closed_loop_cost(case, controller, [1]), 0.01
        )


@pytest.mark.parametrize("prefix", ["counter_", ""])
def test_the_sources_compile_with_the_standards_headers(counter, prefix, tmp_path):
    """FMPy's header drops the prefix. With that undone, it is the standard's."""
    header = (HEADERS / "fmi2Functions.h").read_text()
    plain = "#define fmi2FullName(name) name"
    pasted = "#define P(a, b) a##b\n#define Q(a, b) P(a, b)\n#define fmi2FullName(name) "
    assert plain in header
    header = header.replace(plain, pasted + "Q(FMI2_FUNCTION_PREFIX, name)") if prefix else header
    (tmp_path / "fmi2Functions.h").write_text(header)
    source = Path(fmpy.extract(counter, tmp_path / "unit"), "sources", "counter.c")
    command = [*STRICT, f"-I{tmp_path}", f"-I{HEADERS}", source, "-o", tmp_path / "unit.so", "-lm"]
    subprocess.run(command, check=True)
    library = ctypes.CDLL(tmp_path / "unit.so")
    assert [p for p in ("counter_", "") if hasattr(library, f"{p}fmi2DoStep")] == [prefix]


@pytest.mark.parametrize(
    ("macros", "binaries"),
    [
        ("__linux__ __aarch64__", ["binaries/aarch64-linux/loop.so"]),
        ("__APPLE__ __aarch64__", ["binaries/aarch64-darwin/loop.dylib"]),
        ("_WIN32 __x86_64__", ["binaries/win64/loop.dll"]),
        ("__linux__ __i386__", ["binaries/linux32/loop.so"]),
        ("__FreeBSD__ __x86_64__", []),
        (None, []),
    ],
)
def test_the_binary_goes_where_its_compilers_target_belongs(
    macros, binaries, tmp_path, monkeypatch, caplog
):
    script = f'echo {macros}; while [ "$1" ]; do [ "$1" = -o ] && touch "$2"; shift; done; exit 0'
    (tmp_path / "cross").write_text(script)
    monkeypatch.setenv("CC", f"sh {tmp_path / 'cross'}" if macros else "no-such-compiler")
    linear(1).export(tmp_path / "loop.fmu")
    with zipfile.ZipFile(tmp_path / "loop.fmu") as archive:
        assert [name for name in archive.namelist() if name.startswith("binaries")] == binaries
    assert ("sources only" in caplog.text) == (not binaries)
