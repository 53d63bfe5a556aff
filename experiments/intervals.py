"""Mean losses as table cells, with their 95 % confidence intervals."""

from scipy import stats

from experiments.study import Array


def half_width(values: Array) -> float:
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def estimate(losses: Array) -> str:
    return f"{losses.mean():.3g} ± {half_width(losses):.2g}"


def ratio(losses: Array, baseline: Array) -> str:
    """Divide by the mean loss of a baseline, pairing the scenarios that the two share."""
    share = losses.mean() / baseline.mean()
    return f"{share:.3f} ± {half_width(losses - share * baseline) / baseline.mean():.3f}"
