"""What shapes the examples of a data module, and how each setting is chosen for a case."""

from dataclasses import dataclass, replace
from typing import Literal, Self

from dcv.errors import ConfigError
from dcv.estimation.observing import (
    chosen_measurements,
    filter_objection,
    has_hidden,
    is_noisy,
    usual_window,
)
from dcv.process.case import Case
from dcv.settings import Auto, require_positive

Memory = Literal["window", "kalman", "recurrent"]
_MOST_FILTERED = 100  # states and disturbances; a filter's step grows with the cube of their number


@dataclass(frozen=True, kw_only=True)
class ExampleSettings:
    """What a network observes, and how many examples it learns from."""

    measurements: list[str] | Auto = None
    """The measurements that the controller reads, by name. By default, all of them."""
    memory: Memory | Auto = None
    """What is kept of the past: a `window`, the estimate of a `kalman` filter, or a learnt
    `recurrent` state. By default `kalman` if anything is hidden or noisy, and else `window`."""
    window: int | Auto = None
    """The samples in an observation; giving it chooses `memory=window`. By default 1 if every state
    and disturbance is measured without noise, and otherwise 2, or 4 with noise, plus any dead
    time."""
    clock: bool | Auto = None
    """Whether the step number is observed. By default it is for a fixed horizon, or a model that
    reads the time."""
    examples: int = 4000
    """The most optimal samples to train on. Rare ones are favoured."""


@dataclass(frozen=True, kw_only=True)
class NegativeSettings(ExampleSettings):
    """Those, and the negative samples around each example."""

    radius: float | Auto = None
    """The radius of the ball of negatives, in standard deviations of the optimal input. By default
    0.5, or less between branches; 1.5 with noise or a hidden state, on a single optimum."""
    negatives: int | Auto = None
    """The negatives for each example. By default 2, or 16 on a static case."""

    def __post_init__(self) -> None:
        require_positive(self, "method", "window", "examples", "radius", "negatives")

    def chosen_for(self, case: Case) -> Self:
        """Settle what was left to the case."""
        recursive = self.memory not in (None, "window")
        if not case.sample_time and ((self.window or 1) > 1 or self.clock or recursive):
            raise ConfigError(
                f"{case.name!r} has no time, so there can be no window, memory or clock."
            )
        if recursive and (self.window or 1) > 1:
            raise ConfigError(
                f"method.memory={self.memory} takes the place of a window, so leave out "
                "method.window."
            )
        objection, columns = filter_objection(case), chosen_measurements(case, self.measurements)
        if self.memory == "kalman" and objection:
            raise ConfigError(f"method.memory=kalman does not suit {case.name!r}: {objection}.")
        small = len(case.states) + len(case.disturbances) <= _MOST_FILTERED
        filtered = not (self.window or objection) and small and has_hidden(case, columns)
        memory = self.memory or ("kalman" if filtered else "window")
        window = self.window or (usual_window(case, columns) if memory == "window" else 1)
        clock = case.horizon == "fixed" or case.reads_time if self.clock is None else self.clock
        # The radius must be wider than the scatter of u* that the observation leaves unexplained,
        # and narrower than the gap between branches.
        blurred = memory != "window" or window > 1 or is_noisy(case)
        scattered = case.optima == "global" and blurred
        radius = self.radius or (1.5 if scattered and case.kind != "static" else 0.5)
        return replace(self, memory=memory, window=window, clock=clock, radius=radius)
