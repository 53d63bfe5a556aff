"""Mean losses as table cells, with their 95 % confidence intervals."""

from dcv.arrays import Array
from dcv.evaluation.comparison import interval


def estimate(losses: Array) -> str:
    return f"{losses.mean():.3g} ± {interval(losses)[1] - losses.mean():.2g}"


def ratio(losses: Array, baseline: Array) -> str:
    """Divide by the mean loss of a baseline, pairing the scenarios that the two share."""
    share = losses.mean() / baseline.mean()
    return f"{share:.3f} ± {interval(losses - share * baseline)[1] / baseline.mean():.3f}"
