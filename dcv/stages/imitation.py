"""Supervised training on the optimal examples."""

from dataclasses import dataclass
from typing import Any

from dcv.settings import Auto
from dcv.stages.base import Fit, Stage
from dcv.training import parts
from dcv.training.trainer import Stopping


@dataclass(frozen=True, kw_only=True)
class Imitation(Stopping, Stage):
    """Trains the network on the examples so far, and keeps its best weights on validation data."""

    loss: Any | Auto = None
    """A loss for this stage alone. By default, the method's."""
    restart: bool = False
    """Whether to start from new weights even if an earlier stage has trained some."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.loss is not None:
            parts.resolved("loss", self.loss)

    def run(self, fit: Fit) -> str:
        modules = fit.new_modules() if self.restart or not fit.started else [fit.module]
        usual = modules[0].loss
        if self.loss is not None:
            for module in modules:
                module.loss = parts.resolved("loss", self.loss)
        epochs = fit.imitate(modules, self)
        optimizer = "Levenberg-Marquardt" if fit.module.uses_lm else "gradient descent"
        fit.module.loss = usual
        best = f", the best of {len(modules)} attempts" if len(modules) > 1 else ""
        return f"{epochs} epochs of {optimizer} on {len(fit.data.examples())} examples{best}"
