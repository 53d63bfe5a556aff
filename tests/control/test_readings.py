"""Missing, wild and slow readings, for each kind of controller, in Python and in C."""

import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dcv
from dcv import Status
from dcv.errors import CaseError, ControlError
from tests.evaluation.laws import stepping, written
from tests.exported import CompiledController
from tests.processes import QUICK, leaking

STORED = Path(__file__).parents[1] / "stored"
LEFT_OUT = Status.BAD_MEASUREMENT | Status.REJECTED
KINDS = ("2/dcv_gru", "3/dcv_recurrent", "3/dcv_kalman", "3/mpc", "2/cascade")


def halving(**signals):
    return written(stepping(), lambda y: -y[0] / 2, **signals)


def answers(controller, readings):
    return [(controller.step([y])[0], controller.status & ~Status.OUT_OF_RANGE) for y in readings]


def test_a_window_holds_the_last_reading_in_place_of_one_that_is_missing_or_wild():
    assert answers(halving(), [0.4, np.nan, -9999, np.inf, 5, 0.2]) == [
        (-0.2, Status.OK),
        (-0.2, Status.BAD_MEASUREMENT),
        *[(-0.2, LEFT_OUT)] * 3,
        (-0.1, Status.OK),
    ]


def test_a_reading_that_persists_is_believed_only_if_it_is_possible():
    assert [u for u, _ in answers(halving(), [0.4, 5, 5, 5, 5])] == [-0.2, -0.2, -0.2, -2.5, -2.5]
    assert {u for u, _ in answers(halving(), [0.4, *[-9999] * 8])} == {-0.2}
    declared = halving(valid={"x": [-1, 2]})
    assert {u for u, _ in answers(declared, [0.4, 5, 5, 5, 5])} == {-0.2}


def test_a_slow_drift_out_of_the_range_is_believed():
    readings = np.linspace(0, 5, 20)
    assert_allclose([u for u, _ in answers(halving(), readings)], -readings / 2)


def test_a_silent_sensor_ends_in_the_safe_input_until_it_is_back():
    inputs, flags = zip(*answers(halving(safe={"u": 1.5}), [0.4, *[np.nan] * 12, 0.2]), strict=True)
    assert inputs == (*[-0.2] * 11, 1.5, 1.5, -0.1)
    assert [Status.SENSOR_FAILED in flag for flag in flags] == [False] * 11 + [True, True, False]


def test_nothing_moves_before_a_first_reading():
    assert answers(halving(start=np.ones(1)), [np.nan, 0.4]) == [
        (1, Status.BAD_MEASUREMENT),
        (-0.2, Status.OK),
    ]


def test_an_applied_input_is_checked_like_a_reading():
    controller = halving(rates={"u": 0.5})
    controller.step([0])
    for applied, status in ((np.nan, Status.BAD_MEASUREMENT), (-9999, LEFT_OUT), (20, LEFT_OUT)):
        assert (controller.step([0], applied=[applied]), controller.status) == (0, status)
    assert controller.step([0], applied=[2]) == pytest.approx(1.5)


def test_bounds_narrow_the_inputs_for_one_sample(tmp_path):
    controller = halving()
    exported = CompiledController(controller, tmp_path)
    for bounds, u in (((0.1, 2), 0.1), ((None, -1), -1), ((None, None), -0.2), ((7, 8), 3)):
        assert (
            controller.step([0.4], bounds={"u": bounds}) == u == exported.step([0.4], None, bounds)
        )
        assert controller.status == exported.status == Status.SATURATED * (u != -0.2)
        assert controller.step([0.4]) == -0.2 == exported.step([0.4])
    for wrong, cause in (
        ({"v": (0, 1)}, "no input 'v'"),
        ({"u": (1, 0)}, "above"),
        ((0, 1), "must be"),
    ):
        with pytest.raises(ControlError, match=cause):
            controller.step([0.4], bounds=wrong)


@pytest.mark.parametrize("kind", KINDS)
def test_one_wild_reading_does_what_a_missing_one_does_in_python_and_in_c(kind, tmp_path):
    controller = dcv.load(STORED / f"{kind}.ckpt")
    twins = [] if "mpc" in kind else [CompiledController(controller, tmp_path)]
    y, runs = controller.signals.typical, []
    for wild in (np.nan, -1e7):
        controller.reset()
        readings = [np.append(wild, y[1:]) if k == 1 else y for k in range(4)]
        runs.append([(*controller.step(row), controller.status & LEFT_OUT) for row in readings])
    missing, wild = np.array(runs)
    assert_allclose(wild[:, :-1], missing[:, :-1])
    assert (missing[1, -1], wild[1, -1]) == (Status.BAD_MEASUREMENT, LEFT_OUT)
    for twin in twins:
        assert_allclose([twin.step(row) for row in readings], wild[:, :-1], rtol=1e-9)


@pytest.fixture(scope="module")
def filtered():
    sensors = [dcv.Measurement("x", noise=dcv.Normal(0, 0.02)), dcv.Measurement("inflow", every=4)]
    return dcv.fit(leaking(measurements=sensors, steps=24), **QUICK)


def levels(controller, shown, steps=40):
    """Run the tank with an inflow of 0.1. `shown` gives the readings from (k, the level)."""
    controller.reset()
    x, rows = 0.5, []
    for k in range(steps):
        u = controller.step(shown(k, x))[0]
        rows.append((x, controller.estimate["x"], controller.status & ~Status.SATURATED))
        x = 5 * (u + 0.1) + (x - 5 * (u + 0.1)) * np.exp(-0.1)
    return np.array(rows).T


def sound(k, x):
    return [x, np.nan if k % 4 else 0.1]


def test_a_filter_predicts_through_a_gap_and_between_an_analysers_readings(filtered):
    x, _, status = levels(filtered, sound)
    assert not status.any()
    blind, estimate, status = levels(filtered, lambda k, x: sound(k, np.nan if 0 < k < 14 else x))
    assert_allclose([blind, estimate], [x, x], atol=2e-3)
    assert set(status[1:11]) == {Status.BAD_MEASUREMENT}
    assert set(status[11:14]) == {Status.BAD_MEASUREMENT | Status.SENSOR_FAILED}
    assert not status[14:].any()


def test_a_filter_leaves_out_a_reading_within_range_until_it_persists(filtered):
    x, *_ = levels(filtered, sound)
    once, _, status = levels(filtered, lambda k, x: sound(k, x + 0.4 * (k == 10)))
    assert_allclose(once, x, atol=1e-3)
    assert (status[10], status.sum()) == (LEFT_OUT, LEFT_OUT)
    far, _, status = levels(filtered, lambda k, x: sound(k, x + 2.0 * (k in (10, 11))))
    assert_allclose(far, x, atol=1e-3)  # too far off to be a jump of the plant
    assert status.nonzero()[0].tolist() == [10, 11]
    shifted, estimate, status = levels(filtered, lambda k, x: sound(k, x + 0.4 * (k >= 10)))
    assert (status.astype(int) & Status.REJECTED > 0).nonzero()[0].tolist() in ([10], [10, 11])
    assert estimate[-1] == pytest.approx(shifted[-1] + 0.4, abs=0.05)


def test_training_and_evaluation_meet_a_slow_sensor_as_the_plant_does():
    case = stepping(measurements=[dcv.Measurement("x", every=2)], steps=4)
    controller = halving(every={"x": 2})
    runs = dcv.evaluate(controller, case, scenarios={"x": [0.8]}, trials=0).runs
    assert_allclose(runs.inputs.ravel(), [-0.4, -0.4, 0, 0], atol=1e-12)
    assert not runs.status.any()
    seen = controller.signals.observations(runs.measurements[0], runs.inputs[0])
    assert_allclose(seen.ravel(), [0.8, 0.8, 0, 0], atol=1e-12)
    with pytest.raises(CaseError, match="`every` of 'u' does not apply"):
        dcv.StaticCase(
            "s",
            inputs=case.inputs,
            measurements=[dcv.Measurement("u", every=2)],
            cost=lambda v: v.u**2,
        )


def test_the_report_shows_each_fault_of_each_sensor(filtered, tmp_path):
    case = leaking(measurements=filtered.signals.filter.model.case.measurements, steps=24)
    evaluation = dcv.evaluate(filtered, case, scenarios=2, trials=0, duration=20)
    rows = {
        (sensor, fault): rest for sensor, fault, *rest in evaluation.tables["Sensor faults"]["rows"]
    }
    assert len(rows) == 7
    for sensor in ("x", "inflow"):
        assert rows[sensor, "spike"][0] == pytest.approx(rows["none", "none"][0], abs=1e-3)
        assert rows[sensor, "spike"][2] == "REJECTED"
    evaluation.save(tmp_path)
    assert {"faults.png", "long_run.png"} <= {
        path.name for path in (tmp_path / "figures").iterdir()
    }


def test_an_export_states_what_it_is_and_checks_itself(filtered, tmp_path):
    controller = dcv.Controller(
        filtered.signals, filtered.law, replace(filtered.record, case="*/ int x; ??/\n")
    )
    controller.save(tmp_path / "model.ckpt")
    evaluation = dcv.Evaluation({"case": "the rig", "scenarios": 7})
    controller.export(tmp_path / "loop.c", evaluation)
    header = (tmp_path / "loop.h").read_text()
    stated = ["LOOP_SAMPLE_TIME 0.5", "LOOP_INPUT_UPPER {0.5}", "LOOP_VALID_LOWER {-", "the rig"]
    for text in (*stated, "Test scenarios: 7", "model.ckpt", *(flag.name for flag in Status)):
        assert text in header

    def check():
        build = [
            "cc",
            "-std=c99",
            "-Wall",
            "-Werror",
            "-DLOOP_CHECK",
            "loop_check.c",
            "loop.c",
            "-lm",
        ]
        subprocess.run(build, cwd=tmp_path, check=True)
        return subprocess.run(["./a.out"], cwd=tmp_path, capture_output=True, text=True)

    assert (check().stdout) == "60 of 60 steps agree.\n"
    source = (tmp_path / "loop.c").read_text()
    (tmp_path / "loop.c").write_text(
        source.replace("    return (int)status;", "    u[0] += 1e-4;\n    return (int)status;")
    )
    assert check().returncode == 1


def test_an_fmu_states_the_same(tmp_path):
    halving().export(tmp_path / "loop.fmu")
    with zipfile.ZipFile(tmp_path / "loop.fmu") as archive:
        description = archive.read("modelDescription.xml").decode()
        assert "documentation/loop_controller_check.c" in archive.namelist()
    for text in ("from -3 to 3", "valid from -61 to 61", "128, SENSOR_FAILED", "not been saved"):
        assert text in description
