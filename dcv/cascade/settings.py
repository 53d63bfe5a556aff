"""The part of the `evaluation` section that is for static cases."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcv.errors import ConfigError
from dcv.settings import Auto, require_positive


@dataclass(frozen=True, kw_only=True)
class CascadeSettings:
    """How the cascade is built and simulated; see docs/static.md."""

    cascade: bool = True
    """Whether the headline figures and the run in time use the cascade that guards constraints."""
    backoff: dict[str, float] = field(default_factory=dict)
    """By constraint, how far inside both its limits the cascade keeps its set point. By default,
    as far as the sensor's noise and `method.risk` demand."""
    pairing: dict[str, str] = field(default_factory=dict)
    """By constraint, the free input that holds it. Others are paired by relative gain."""
    sample_time: float | Auto = None
    """The sample time of the PI loops. By default, about a tenth of the shortest closed-loop
    time."""
    simulate: bool = True
    """Whether to run the PI loops in time as well."""
    duration: float | Auto = None
    """The length of the run in time, in the case's time unit. By default, long enough for all the
    `values` of `steps`, or else four intervals. For a dynamic case with an infinite horizon it is
    that of the long runs, by default 50 runs of the case."""
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The steps of the run in time, by disturbance, CV or held variable, as {name: {values,
    interval, lag}}. By default, the disturbances tour the test scenarios."""
    tuning: dict[str, float | list[float]] = field(default_factory=dict)
    """By loop, a closed-loop time for the SIMC rule, or [gain, integral time]. The gain acts on set
    point minus measurement, so it has the sign of the process gain."""

    def __post_init__(self) -> None:
        require_positive(self, "evaluation", "duration", "sample_time")
        for name, given in self.tuning.items():
            *gain, time = given if isinstance(given, list) and len(given) == 2 else [given]
            if isinstance(time, list) or not (
                time > 0 and 0 < abs(np.prod([*gain, time])) < np.inf
            ):
                raise ConfigError(
                    f"evaluation.tuning.{name} must be a closed-loop time, or [gain, integral "
                    f"time], with a time above 0 and a gain that is not 0; not {given!r}."
                )
