"""The part of the `evaluation` section that is for static cases."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcv.errors import ConfigError
from dcv.settings import require_positive


@dataclass(frozen=True, kw_only=True)
class CascadeSettings:
    """How the cascade is built and simulated; see docs/static.md."""

    cascade: bool = True
    backoff: dict[str, float] = field(default_factory=dict)
    pairing: dict[str, str] = field(default_factory=dict)
    sample_time: float | None = None
    simulate: bool = True
    duration: float | None = None
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    tuning: dict[str, float | list[float]] = field(default_factory=dict)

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
