"""The interval of a mean, on samples from distributions whose means are known."""

import numpy as np
import pytest
from scipy import stats

from dcv.report.headlines import mean_loss
from dcv.report.precision import half_width, mean_interval, too_few

SAMPLES = 300
ALLOWED = stats.binom.ppf(0.99, SAMPLES, 0.05)  # misses, of an interval that covers 95 %
LOSSES = {
    "normal": (lambda rng, size: rng.normal(size=size), 0),
    "chi-squared": (lambda rng, size: rng.chisquare(1, size), 1),
    "lognormal": (lambda rng, size: rng.lognormal(0, 1, size), np.exp(0.5)),
    "wide lognormal": (lambda rng, size: rng.lognormal(0, 2, size), np.exp(2)),
    "rare large": (lambda rng, size: rng.random(size) + 100 * (rng.random(size) < 0.03), 3.5),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_interval_covers_or_the_sample_is_called_too_small(name):
    draw, mean = LOSSES[name]
    for n in (10, 60, 200, 2000):
        samples = draw(np.random.default_rng(n), (SAMPLES, n))
        missed = [x for x in samples if not (ends := mean_interval(x))[0] <= mean <= ends[1]]
        if (name, n) != ("rare large", 60):  # one such sample in six has no large loss to show
            assert sum(not too_few(x) for x in missed) <= ALLOWED
        if n >= 200:
            assert len(missed) <= ALLOWED


@pytest.mark.parametrize("name", ["normal", "chi-squared"])
def test_ordinary_samples_are_trusted_and_their_interval_is_not_much_longer_than_students(name):
    samples = LOSSES[name][0](np.random.default_rng(0), (50, 200))
    student = stats.ttest_1samp(samples, 0, axis=1).confidence_interval()
    lengths = np.diff([mean_interval(x) for x in samples])[:, 0]
    assert 1 <= np.median(lengths / (student.high - student.low)) < 1.4
    assert not any(map(too_few, samples))


def test_the_interval_follows_the_unit_the_origin_and_the_sign():
    x = np.random.default_rng(0).lognormal(size=30)
    low, high = mean_interval(x)
    assert mean_interval(7 - 1e-6 * x) == pytest.approx((7 - 1e-6 * high, 7 - 1e-6 * low), 1e-12)
    assert half_width(-x) == pytest.approx(high - x.mean())
    assert mean_interval(np.full(5, 2.0)) == (2, 2)


def test_stored_metrics_without_the_ends_are_shown_with_their_own_interval():
    assert mean_loss({"loss_mean": 0.5, "loss_ci95": 0.25}) == "0.50 (0.25 to 0.75)"
