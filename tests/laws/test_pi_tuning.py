"""SIMC on models for which Skogestad's rule can be written down."""

import numpy as np
import pytest

from dcv.cascade.tuning import LinearModel, simc
from dcv.errors import DesignError


def model(A, B, C, D=0.0):
    return LinearModel(*(np.array(m, dtype=float, ndmin=2) for m in (A, B, C, D)))


@pytest.mark.parametrize(("tau", "integral_time"), [(3.0, 3.0), (50.0, 10.0)])
def test_a_first_order_lag(tau, integral_time):
    pi, time = simc(model(-1 / tau, -4 / tau, 1), 0, 0, 2.0, "y")
    assert time == 2
    assert pi.gain == pytest.approx(tau / (-4 * (2 + pi.lag)), rel=0.03)
    assert pi.integral_time == pytest.approx(integral_time, rel=0.03)


def test_an_integrator():
    pi, _ = simc(model(0, 0.1, 1), 0, 0, 2.0, "y")
    assert (pi.gain, pi.integral_time) == pytest.approx((1 / (0.1 * 2.5), 4 * 2.5))


def test_a_static_gain_gets_integral_action_alone():
    pi, _ = simc(model(-1, 0, 0, 5), 0, 0, 2.0, "y")
    assert (pi.gain, pi.integral_gain) == pytest.approx((0, 1 / (5 * 2.5)))


@pytest.mark.parametrize(
    ("plant", "numerator", "denominator"),
    [(model(-1, 1, 11, -10), [-10, 1], [1, 1]), (model(1, 1, 1), [1], [1, -1])],
    ids=["inverse response", "unstable"],
)
def test_a_hard_plant_ends_up_stable(plant, numerator, denominator):
    pi, _ = simc(plant, 0, 0, plant.time_constant / 4, "y")
    characteristic = np.polyadd(
        np.polymul(denominator, [pi.lag, 1, 0]), np.polymul(numerator, [pi.gain, pi.integral_gain])
    )
    assert np.roots(characteristic).real.max() < 0


def test_a_signal_that_only_responds_for_a_while_is_refused():
    with pytest.raises(DesignError, match="'y' has no lasting response"):
        simc(model(-1, 1, -1, 1), 0, 0, 1.0, "y")
