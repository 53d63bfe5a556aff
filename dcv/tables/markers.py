"""The numbers, such as -9999, that historians and loggers write where they have no reading."""

import re
from collections.abc import Sequence

import numpy as np

from dcv.arrays import Array, Mask

_CUSTOMARY = re.compile(  # to seven digits, which is what single precision keeps
    r"""-?(999+(\.9+|\.25)? | 999+[78] | [67]999 | 7777+ | 8888+) | -99(\.9+)?
    | -?(3276[78] | 6553[56] | 2\.147484e\+09 | 4\.294967e\+09)  # the limits of integers
    | -?((1|9\.9+)e\+(09|[12]\d) | .*e\+([3-9]\d|\d{3}))  # stand-ins for infinity""",
    re.VERBOSE,
)
_EXTREMES = 20  # distinct values at each end of a column, among which markers are looked for
_FAR = 10  # times the largest gap between the values at that end
_SINGLE = 6e-8  # the relative error of a marker that was stored in single precision


def is_marker(values: Array, markers: Sequence[float] | None) -> Mask:
    """Tell which values are among `markers` or, for None, are customary ones that stand apart.

    Distance alone proves nothing, since heavy tails, steps and rare openings of a valve are far
    out too. Nor does the number alone, since a flow may pass through 999.
    """
    if markers is not None:
        return np.isclose(values[:, None], markers, rtol=_SINGLE, atol=0).sum(axis=1) > 0
    levels = np.unique(values[~np.isnan(values)])
    extremes = np.union1d(levels[:_EXTREMES], levels[-_EXTREMES:])
    suspects = np.array([value for value in extremes if _CUSTOMARY.fullmatch(f"{value:.7g}")])
    others = np.setdiff1d(levels, suspects, assume_unique=True)
    apart = _above(suspects, others) | _above(-suspects, -others[::-1])
    apart |= suspects < _FAR * others.min(initial=0)  # negative, where the column hardly is
    return np.isin(values, suspects[apart])


def _above(suspects: Array, others: Array) -> Mask:
    """Tell which suspects exceed the sorted `others` by half their range, and by many gaps."""
    levels = (
        others if len(others) > 1 else np.sort([0, others.sum()])
    )  # a constant is set against 0
    reach = max(np.ptp(levels) / 2, _FAR * np.diff(levels[-_EXTREMES:]).max())
    return suspects > levels[-1] + reach
