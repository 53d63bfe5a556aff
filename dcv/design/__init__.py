"""Linear theory in NumPy and SciPy. The names here work on plain matrices; see docs/linear.md."""

from dcv.design.closed_form import (
    LocalLoss,
    decouple,
    exact_local,
    extended_nullspace,
    local_loss,
    nullspace,
    optimal_sensitivity,
    shortcut,
)
from dcv.design.subsets import Subset, best_subsets

__all__ = [
    "LocalLoss",
    "Subset",
    "best_subsets",
    "decouple",
    "exact_local",
    "extended_nullspace",
    "local_loss",
    "nullspace",
    "optimal_sensitivity",
    "shortcut",
]
