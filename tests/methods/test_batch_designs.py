"""The batch methods, from the case to the closed loop."""

import csv
import ctypes
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv.errors import ConfigError, ControlError, DesignError
from dcv.symbolic.compiler import compiler

PUBLISHED = {
    "gdsoc": [-1.8894e-4, 7.4750e-4, -3.1080e-4, 3.4359e-4, -1],
    "gdsoc_shortcut": [6.6631e-5, 5.9681e-4, 8.3775e-5, 1.4724e-4, -1],
}
FEW = {"scenarios": 64, "validation": 32}


def linear_quadratic(noise=0.3, bound=20.0, weight=0.5, limit=None):
    error = dcv.Normal(0, noise)
    return dcv.DynamicCase(
        "lq",
        states=[
            dcv.State("a", initial=dcv.Uniform(0, 2)),
            dcv.State("b", initial=dcv.Uniform(0, 1), bounds=(limit, None)),
        ],
        inputs=[dcv.Input(name, bounds=(-bound, bound), noise=error) for name in "pq"],
        measurements=[dcv.Measurement(name, noise=error) for name in "ab"],
        dynamics=lambda v: {"a": 0.9 * v.a + 0.5 * v.b + v.p, "b": v.b - v.a + 0.3 * v.p + v.q},
        stage_cost=lambda v: v.a**2 + v.b**2 + weight * (v.p**2 + v.q**2),
        terminal_cost=lambda v: v.a**2 + v.b**2,
        sample_time=1,
        steps=4,
        discrete=True,
    )


@pytest.mark.parametrize("structure", [1, 2, 3])
def test_the_predicted_loss_of_a_linear_quadratic_batch_is_the_simulated_one(structure):
    case = linear_quadratic()
    local = dcv.fit(case, "ldsoc", structure=structure)
    metrics = dcv.evaluate(local, case, scenarios=1024, sampling="sobol").metrics
    error = metrics["loss_std"] / np.sqrt(1024)
    assert metrics["loss_mean"] == pytest.approx(metrics["design"]["predicted_loss"], abs=3 * error)
    assert_allclose(dcv.fit(case, "gdsoc", structure=structure, data=FEW).H, local.H, atol=0.03)


def test_with_next_to_no_noise_structure_2_is_the_riccati_feedback():
    A, B, P, gains = np.array([[0.9, 0.5], [-1, 1]]), np.array([[1, 0], [0.3, 1]]), np.eye(2), []
    for _ in range(4):
        gains.insert(0, np.linalg.solve(0.5 * np.eye(2) + B.T @ P @ B, B.T @ P @ A))
        P = np.eye(2) + A.T @ P @ (A - B @ gains[0])
    H = dcv.fit(linear_quadratic(noise=1e-7), "ldsoc", structure=2).H
    assert_allclose(H[:, 1:3], -np.vstack(gains), atol=1e-3)


def test_the_law_holds_the_stacked_cv_at_zero_in_python_and_in_c(tmp_path):
    dcv.fit(linear_quadratic(), "ldsoc", structure=1).save(tmp_path / "model.ckpt")
    controller, ys = dcv.load(tmp_path / "model.ckpt"), np.random.default_rng(0).normal(size=(4, 2))
    us = np.array([controller.step(y) for y in ys])
    assert_allclose(controller.H @ np.append(1, np.hstack([ys, us])), 0, atol=1e-12)
    with pytest.raises(ControlError, match="ended after 4 steps"):
        controller.step(ys[0])

    controller.export(tmp_path / "H.csv")
    header, *rows = csv.reader((tmp_path / "H.csv").read_text().splitlines())
    assert header[:6] == ["constant", "a@0", "b@0", "p@0", "q@0", "a@1"]
    assert_allclose(np.array(rows, dtype=float), controller.H)

    if not compiler():
        pytest.skip("no C compiler")
    controller.export(tmp_path / "law.c")
    command = ["cc", "-std=c99", "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    library, state, u = ctypes.CDLL(str(tmp_path / "law.so")), np.zeros(10**4), np.zeros(2)
    for y, expected in zip(ys, us, strict=True):
        library.law_step(state.ctypes, y.ctypes, u.ctypes)
        assert_allclose(u, expected)


@pytest.mark.parametrize("structure", [1, 2, 3])
def test_fixed_takes_any_h_that_a_design_gives_however_its_cvs_are_mixed(structure):
    case = linear_quadratic()
    designed = dcv.fit(case, "ldsoc", structure=structure, fix={"q/a": 0.25})
    assert designed.H[1, 1] == 0.25
    H = np.kron(np.eye(len(designed.H) // 2), [[1, 2], [3, 4]]) @ designed.H
    given = dcv.fit(case, "fixed", H=H, data=FEW)
    for y in np.random.default_rng(0).normal(size=(4, 2)):
        assert_allclose(given.step(y), designed.step(y))


def test_direct_gains_where_bounds_cut_the_inputs_and_the_report_says_that_they_do():
    case = linear_quadratic(noise=0.05, bound=0.5)
    start, direct = (dcv.fit(case, method, data=FEW) for method in ("gdsoc", "direct"))
    before, after = (
        dcv.evaluate(controller, case, scenarios=128) for controller in (start, direct)
    )
    assert after.metrics["loss_mean"] < 0.8 * before.metrics["loss_mean"]
    assert "no active constraints" in before.notes[0] and "the bounds of p" in before.notes[0]


@pytest.mark.parametrize(
    ("case", "method", "options", "message"),
    [
        (dcv.cases.fed_batch(steps=200), "gdsoc", {"structure": 1}, "80,400 parameters.* 52.. GB"),
        (dcv.cases.fed_batch(), "gdsoc", {"fix": {"cA@0": 0, "cA@1": 1}}, "Contradictory"),
        (dcv.cases.fed_batch(), "fixed", {"H": [1, 2]}, "constant, then cA, cB, V, then u"),
        (dcv.cases.fed_batch(), "fixed", {"H": [1, 2, 3, 4, 0]}, "singular"),
        (dcv.cases.fed_batch(steps=2), "fixed", {"H": np.ones((2, 9))}, "not causal"),
        (dcv.cases.cstr(), "gdsoc", {}, "fixed horizon"),
    ],
)
def test_bad_settings_are_refused_before_any_solve(case, method, options, message, empty_cache):
    with pytest.raises(ConfigError, match=message):
        dcv.fit(case, method, **options)
    assert not list(empty_cache.rglob("*.npz"))


@pytest.mark.parametrize(
    ("case", "method", "message"),
    [
        (linear_quadratic(weight=-2, bound=1), "ldsoc", "not positive definite.*bounds of p"),
        (linear_quadratic(noise=0), "gdsoc", "zero noise"),
        (linear_quadratic(limit=0.0), "direct", "b is active"),
    ],
)
def test_data_that_decide_no_design_are_refused(case, method, message):
    with pytest.raises(DesignError, match=message):
        dcv.fit(case, method, structure=1, data=FEW)


def test_fed_batch_designs_match_the_published_ones_on_shared_scenarios():
    case = dcv.cases.fed_batch()

    def loss(method, **options):
        controller = dcv.fit(case, method, data={"scenarios": 128}, **options)
        return dcv.evaluate(controller, case, scenarios=256).metrics["loss_mean"]

    constant = loss("gdsoc")
    assert constant <= 1.03 * loss("fixed", H=PUBLISHED["gdsoc"])
    assert loss("gdsoc_shortcut") <= 1.05 * loss("fixed", H=PUBLISHED["gdsoc_shortcut"])
    assert loss("gdsoc", structure=1) < constant
    nominal = dcv.evaluate(dcv.fit(case, "ldsoc"), case, scenarios={"k1": [0.053]}, noise=False)
    assert nominal.metrics["optimal_cost_mean"] == pytest.approx(-0.271687, abs=1e-6)
