"""Figures that could mislead: violations, rankings, overlap, precision and interrupts."""

import json
import signal

import casadi as ca
import numpy as np
import pytest
import yaml
from scipy import stats

import dcv
from dcv.report.headlines import headlines
from tests.evaluation.laws import stepping, written

ONE = {"workers": 1}
STARTS = np.array([0.2, 0.4, 0.6, 1.0])


def limited():
    """Moves of x are limited to 0.2 downwards, though the cost asks for more. u > 2 gives NaN."""
    return stepping(
        outputs=lambda v: {"move": v.u, "far": v.x, "further": v.x},
        dynamics=lambda v: {"x": v.x + v.u + 1e-30 * ca.sqrt(2 - v.u)},
        constraints=[
            dcv.Constraint("move", bounds=(-0.2, 4)),
            dcv.Constraint("far", bounds=(None, 50)),
            dcv.Constraint("further", bounds=(None, 60)),
        ],
    )


def evaluated(policy, method="written"):
    controller = written(limited(), policy, method=method)
    return dcv.evaluate(controller, limited(), scenarios={"x": STARTS}, data=ONE)


def saved(evaluation, folder, config):
    evaluation.plots.clear()
    evaluation.save(folder)
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))


def test_violations_are_averaged_as_in_table_4(tmp_path):
    evaluation = evaluated(lambda y: -y / 2)
    largest, metrics = np.maximum(STARTS / 2 - 0.2, 0), evaluation.metrics
    assert metrics["violation_mean"]["move"] == pytest.approx(largest.mean())
    assert metrics["violation_mean_percent"]["move"] == pytest.approx(100 * largest.mean() / 0.2)
    assert metrics["violation_share"] == {"move": 0.5, "far": 0, "further": 0}
    saved(evaluation, tmp_path, {})
    assert "% of the limit" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_violations_of_zero_take_one_line():
    lines = dict(headlines(evaluated(lambda y: -y / 2).metrics))
    assert [(label, text) for label, text in lines.items() if "violat" in label][:-1] == [
        ("Largest violation of move", "0.3"),
        ("Other constraints violated", "0 of 2"),
    ]
    assert lines["Risk of a violation or failure, 95 % bound"].startswith("at most 3")


def test_the_mean_loss_has_its_interval_and_no_more_digits():
    evaluation = evaluated(lambda y: 0 * y)
    loss = evaluation.scenarios["loss"]
    student, metrics = stats.ttest_1samp(loss, 0).confidence_interval(), evaluation.metrics
    low, high = metrics["loss_ci95_low"], metrics["loss_ci95_high"]
    assert low == pytest.approx(student.low)
    assert high > student.high  # the side of the skew
    assert metrics["loss_ci95"] == pytest.approx(high - loss.mean())
    assert headlines(metrics)[0][1] == f"{loss.mean():.2f} ({low:.2f} to {high:.2f})"
    assert metrics["too_few_scenarios"]
    assert any("4 scenarios are too few" in note for note in evaluation.notes)


def test_a_loss_below_the_accuracy_of_the_optima_is_called_so():
    case = stepping(steps=1, terminal_cost=lambda v: v.x**2)
    evaluation = dcv.evaluate(written(case, lambda y: -y / 2), case, scenarios=4, data=ONE)
    assert dict(headlines(evaluation.metrics))["Mean loss"].startswith("below ")
    assert any("below the accuracy" in note for note in evaluation.notes)


def test_the_runs_keep_the_place_of_a_scenario_with_no_optimum():
    case = stepping(constraints=[dcv.Constraint("x", bounds=(None, 1), terminal=True)])
    controller = written(case, lambda y: -y / 2)
    runs = dcv.evaluate(controller, case, scenarios={"x": [20, 0.8]}, data=ONE).runs
    assert runs.failures == ["not run: infeasible", ""]
    np.testing.assert_allclose(runs.states[..., 0], [[np.nan] * 4, [0.8, 0.4, 0.2, 0.1]])


def test_failing_or_breaking_a_limit_does_not_come_first(tmp_path):
    policies = {
        "cheats": lambda y: -y / 2,
        "gives_up": lambda y: ca.if_else(y > 0.3, 3, -y / 2),
        "idle": lambda y: 0 * y,
        "careful": lambda y: -y / 10,
    }
    for number, (name, policy) in enumerate(policies.items()):
        (tmp_path / str(number) / ".hydra").mkdir(parents=True)
        (tmp_path / str(number) / ".hydra" / "overrides.yaml").write_text("[]")
        saved(evaluated(policy, name), tmp_path / str(number), {})
    comparison = dcv.compare(tmp_path)
    assert [row["variant"] for row in comparison.rows] == ["careful", "idle", "cheats", "gives_up"]
    assert max(row["loss_mean"] for row in comparison.rows[2:]) < comparison.rows[0]["loss_mean"]
    assert "move 0.3" in comparison.readable()[1][2]


@pytest.mark.parametrize(("sampling", "seen"), [("grid", 5), ("random", 0)])
def test_test_scenarios_that_were_trained_on_are_counted(sampling, seen, tmp_path):
    case = dcv.cases.toy_constrained()
    controller = dcv.fit(case, "lgsoc", data={"scenarios": 5, "sampling": "grid", **ONE})
    evaluation = dcv.evaluate(controller, case, scenarios=9, sampling=sampling, simulate=False)
    assert ("None of these" in evaluation.plots["losses"].caption) == (not seen)
    saved(evaluation, tmp_path, {})
    assert json.loads((tmp_path / "metrics.json").read_text())["scenarios_seen_in_training"] == seen


def test_ctrl_c_inside_the_integrator_is_no_result(monkeypatch):
    case, integrator = dcv.cases.toy_constrained(), ca.integrator
    controller = dcv.fit(case, "fixed", H=[0.3773, -0.1487, 1.1377], data={"scenarios": 5, **ONE})

    class CtrlC(ca.Callback):
        """Passes its argument on, and has the signal arrive while CasADi is at work."""

        def eval(self, arguments):
            signal.raise_signal(signal.SIGINT)
            return arguments

    ctrl_c = CtrlC()
    ctrl_c.construct("ctrl_c", {"enable_fd": True})

    def interrupted(name, solver, dae, *rest):
        return integrator(name, solver, dae | {"quad": ctrl_c(dae["quad"])}, *rest)

    monkeypatch.setattr(ca, "integrator", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sudden = {"d": {"values": [1, 2], "interval": 5, "lag": 1e-4}}  # too stiff for explicit steps
    try:
        with pytest.raises(KeyboardInterrupt):
            dcv.evaluate(controller, case, scenarios=2, steps=sudden)
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
