"""The settings of closed-loop training."""

from dataclasses import dataclass, fields

from dcv.errors import ConfigError
from dcv.settings import require_positive


@dataclass(frozen=True, kw_only=True)
class ClosedLoopSettings:
    """How steps are taken, and when training ends."""

    tolerance: float = 2e-4
    """The mean loss that is too small to train on, in standard deviations of the optimal costs."""
    patience: int = 4
    """Training ends once this many steps together gain less than `progress`."""
    progress: float = 0.01
    """That gain, as a share of the loss that is left."""
    fruitless_steps: int = 12
    """Unless the risk is at stake, training also ends once this many steps give no better
    weights."""
    safe_steps: int = 6
    """Where the risk is at stake and has been kept, training ends once this many steps in a row
    lose no less than the best safe weights, but for `safe_progress`."""
    safe_progress: float = 0.03
    """That gain, as a share of the loss."""
    tries: int = 3
    """The most tries at one step, each shorter than the last."""
    least_damping: float = 1e-4
    """The least damping of a step, as a share of the mean curvature. With less, weights that the
    runs hardly fix would drift."""
    short_step: float = 0.6
    """The share of a Newton step below which more scenarios are used in each step."""
    momentum: float = 0.6
    """The share of the last step that the first try at the next one repeats. That speeds a move
    which has far to go."""
    reach: float = 0.5
    """The longest Newton step of one move, in standard deviations of the optimal input."""
    iterations: int = 12
    """The iterations of L-BFGS that fit the network to the Newton steps. A network that is too
    large for Levenberg-Marquardt gets twice as many."""

    def __post_init__(self) -> None:
        numbers = [field.name for field in fields(ClosedLoopSettings)]
        require_positive(self, "PolicyOptimisation", "patience", "tries", "reach", "iterations")
        require_positive(self, "PolicyOptimisation", *numbers, zero=True)
        if self.momentum >= 1:
            raise ConfigError(f"PolicyOptimisation.momentum must be below 1, not {self.momentum}.")
