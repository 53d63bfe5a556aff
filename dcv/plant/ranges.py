"""Find the inputs that are of any use, within bounds that may be so wide as to stand for none."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dcv.arrays import Array
from dcv.process.variables import Bounded, Input, finite_limits, limits

RUNS = 16  # random inputs and scenarios, by which one set of bounds is judged
_DECADES = 8  # by which bounds are shrunk below their size, or below 1 if they are larger
_LEVELS = 24  # the most steps of that shrinking
_USUAL = 10  # times its size, the reach of an input with no bound, if no value of it is ruinous
_RUINOUS = 100  # a cost of this many times what is at stake, or such a relative violation
_ROUNDING = 1e-13  # of a cost, a difference that is none
_SLIGHT = 0.1  # a relative violation, or a share of the largest change, that makes no difference


def useful_range(
    inputs: Sequence[Input], judge: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return the bounds of the inputs, cut to the useful part if that is far less.

    Beyond that part an input is ruinous, or its effect has saturated. Bounds are shrunk by decades
    toward the nominal value, if one is given, or else toward zero. `judge` maps inputs
    (m, runs, n_u) to the cost and the relative violation (m, runs) of each.
    """
    low, high = finite_limits(inputs)
    anchor = home_of(inputs)
    reach = np.maximum(high - anchor, anchor - low)

    def shrunk(decades: Array) -> tuple[Array, Array]:
        radius = reach / 10.0**decades
        return np.maximum(low, anchor - radius), np.minimum(high, anchor + radius)

    def judged(decades: Array) -> tuple[Array, Array]:
        least, most = shrunk(decades[:, None])
        return judge(least + hypercube(len(low)) * (most - least))

    def choose(decades: Array) -> tuple[int, int]:
        """Return the first row of these (m, n_u) that is not ruinous, and the best row."""
        costs, violations = (np.where(np.isfinite(a), a, np.inf) for a in judged(decades))
        cost, violation = (np.sort(values)[:, RUNS // 2] for values in (costs, violations))
        least = violation.min() + _SLIGHT
        best = int(np.argmin(np.where(violation <= least, cost, np.inf)))
        if not np.isfinite(cost[best]):
            return 0, 0
        # What is at stake: how far the best row's median lies above the best run that is as safe.
        stake = cost[best] - costs[violations <= least].min(initial=cost[best])
        if stake <= abs(cost[-3] - cost[-1]) + _ROUNDING * abs(cost[best]):
            return 0, 0  # the best inputs are the nominal ones, which says nothing of their size
        fair = cost - cost[best] <= _RUINOUS * stake
        return int(np.argmax(fair & (violation <= violation[best] + _RUINOUS))), best

    deepest = _DECADES + max(math.ceil(np.log10(reach.max())), 0)
    levels = np.linspace(0, deepest, min(deepest + 1, _LEVELS))[:, None]
    own = np.eye(len(low), dtype=bool)
    first, best = choose(levels * np.ones(len(low)))
    decades = np.zeros(len(low))
    if levels[first] >= 2:
        decades = levels[[choose(np.where(alone, levels, levels[best]))[0] for alone in own], 0]
    for j, alone in enumerate(own):
        unsaturated = _first_to_differ(*judged(np.where(alone, levels, decades)))
        decades[j] = max(decades[j], levels[unsaturated, 0])
    (least, most), usual = shrunk(decades), _USUAL * np.maximum(np.abs(anchor), 1)
    low, high = np.where(np.isinf(limits(inputs)), [anchor - usual, anchor + usual], [low, high])
    return np.where(decades < 2, low, least), np.where(decades < 2, high, most)


def home_of(inputs: Sequence[Input]) -> Array:
    """Return the nominal values where they are given, and else those nearest to zero."""
    return np.clip([variable.nominal or 0.0 for variable in inputs], *limits(inputs))


def _first_to_differ(*figures: Array) -> int:
    """Return the row of figures (m, runs) that ends a stretch of like rows, or 0 if none leads.

    The first row is not counted, as lopsided bounds make it differ.
    """
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(figures, axis=1)).mean(axis=2)
    notable = changes[:, 1:] > _SLIGHT * changes.max(axis=1, keepdims=True)
    alike = int(notable.any(axis=0).argmax())
    return alike + 2 if alike and np.isfinite(changes).all() else 0


def relative_violation(constrained: Array, constraints: Sequence[Bounded]) -> Array:
    """Return the largest excess of quantities (..., n_g), as a multiple of the bound it passes."""
    worst = np.zeros(constrained.shape[:-1])
    for sign, bounds in zip((-1, 1), limits(constraints), strict=True):
        size = np.where(np.isfinite(bounds) & (bounds != 0), np.abs(bounds), 1)
        worst = np.maximum(worst, (sign * (constrained - bounds) / size).max(axis=-1, initial=0))
    return worst


def hypercube(count: int) -> Array:
    """Return a Latin hypercube (runs, count), the same each time."""
    strata = np.tile(np.arange(RUNS), (count, 1))
    return (np.random.default_rng(0).permuted(strata, axis=1).T + 0.5) / RUNS
