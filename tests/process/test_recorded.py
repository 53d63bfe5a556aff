"""Disturbances from recorded runs, from SciPy's distributions, and as given time series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dcv
from dcv import Disturbance, Measurement, Normal
from dcv.data.scenarios import draw
from dcv.errors import CaseError
from dcv.evaluation.settings import EvaluationSettings
from tests.evaluation.laws import stepping, written
from tests.processes import FEW, leaking

DAYS = np.random.default_rng(0).normal(0, 0.03, (20, 8)).cumsum(axis=1) + np.sin(np.arange(8)) / 9


def weathered(**changes):
    parts = {
        "disturbances": [
            Disturbance("inflow", profile=DAYS),
            Disturbance("sun", profile=-2 * DAYS),
        ],
        "steps": 8,
    }
    return leaking(**parts | changes)


def days_of(case, scenarios):
    """Return the number of each day that the scenarios go through."""
    inflow, sun = np.moveaxis(case.unpack(scenarios)[1], -1, 0)
    assert_allclose(sun, -2 * inflow, atol=1e-12)
    gaps = np.abs(inflow.reshape(len(scenarios), -1, 1, 8) - DAYS).max(axis=-1)
    assert gaps.min(axis=-1).max() < 1e-12
    return gaps.argmin(axis=-1)


def test_training_and_tests_draw_different_whole_days():
    case = weathered()
    training = days_of(case, draw(case, 64, "sobol", np.random.default_rng(0)))
    test = days_of(case, EvaluationSettings().test_scenarios(case))
    assert set(test.ravel()) == {4, 9, 14, 19}
    assert set(training.ravel()) == set(range(20)) - {4, 9, 14, 19}
    months = days_of(
        case.extended(80), draw(case.extended(80), 1, "random", np.random.default_rng(0))
    )
    assert len(set(months[0])) > 4


def test_a_controller_of_recorded_days_is_stored_and_goes_on(tmp_path):
    dcv.fit(weathered(), "mpc", data=FEW).save(tmp_path / "model.ckpt")
    found = dcv.evaluate(dcv.load(tmp_path), weathered(), scenarios=8, duration=40).metrics
    assert 0 < found["loss_mean"] < 0.02
    assert found["long_run"]["average_cost"] < 0.015


def test_a_test_scenario_can_be_a_time_series():
    series = [[0.3, -0.1, 0.2], [0.0, 0.5, 0.0]]
    for given in ({"distribution": Normal(0, 1)}, {"profile": DAYS[:, :3]}, {"profile": [1, 2, 3]}):
        case = stepping(
            disturbances=[Disturbance("d", **given)], dynamics=lambda v: {"x": v.x + v.u + v.d}
        )
        idle = written(case, lambda seen: 0 * seen[0])
        runs = dcv.evaluate(idle, case, scenarios={"d": series}).runs
        assert_allclose(runs.states[:, 1:, 0], np.cumsum(series, axis=1), atol=1e-12)


@pytest.mark.parametrize(
    "given", [stats.lognorm(0.5, scale=2), stats.weibull_min(2), stats.poisson(3)]
)
def test_any_distribution_of_scipy(given):
    case = leaking(
        disturbances=[Disturbance("inflow", distribution=given)],
        measurements=[Measurement("x", noise=stats.t(5))],
    )
    drawn = draw(case, 4096, "sobol", np.random.default_rng(0))[:, -1]
    assert (drawn.mean(), drawn.std()) == pytest.approx((given.mean(), given.std()), rel=0.02)
    assert (case.nominal[-1], case.uncertainties[-1].std) == pytest.approx(
        (given.mean(), given.std()), rel=0.01
    )
    assert (drawn == drawn.round()).all() == hasattr(given.dist, "pmf")
    assert case.measurements[0].error.std == pytest.approx(stats.t(5).std(), rel=0.01)


def test_mistakes_are_named():
    with pytest.raises(CaseError, match="needs 5 runs or more"):
        Disturbance("d", profile=DAYS[:3])
    with pytest.raises(CaseError, match="cannot have a distribution"):
        Disturbance("d", profile=DAYS, hold=2)
    with pytest.raises(CaseError, match="with valid parameters"):
        Disturbance("d", distribution=stats.norm(0, -1))
