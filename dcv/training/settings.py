"""What shapes the examples of a data module, and how each setting is chosen for a case."""

from dataclasses import dataclass, replace
from typing import Self

from dcv.control.observing import chosen_measurements, is_noisy, usual_window
from dcv.errors import ConfigError
from dcv.process.case import Case
from dcv.settings import require_positive


@dataclass(frozen=True)
class ExampleSettings:
    """The arguments of `OptimalDataModule` that shape its examples. None is chosen by the case."""

    measurements: list[str] | None = None
    window: int | None = None
    clock: bool | None = None
    examples: int = 4000
    perturbed: int | None = None
    radius: float | None = None
    negatives: int | None = None

    def __post_init__(self) -> None:
        require_positive(self, "method", "window", "examples", "radius", "negatives")
        require_positive(self, "method", "perturbed", zero=True)

    def chosen_for(self, case: Case) -> Self:
        """Settle what was left to the case."""
        if not case.sample_time and ((self.window or 1) > 1 or self.clock):
            raise ConfigError(f"{case.name!r} has no time, so there can be no window or clock.")
        window = self.window or usual_window(case, chosen_measurements(case, self.measurements))
        clock = case.horizon == "fixed" or case.reads_time if self.clock is None else self.clock
        # The radius must be wider than the scatter of u* that the observation leaves unexplained,
        # and narrower than the gap between branches.
        scattered = case.optima == "global" and (window > 1 or is_noisy(case))
        radius = self.radius or (1.5 if scattered and case.kind != "static" else 0.5)
        return replace(self, window=window, clock=clock, radius=radius)
