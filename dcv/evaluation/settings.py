"""The `evaluation` section of the configuration."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcv.arrays import Array
from dcv.data.scenarios import Sampling, draw, listed, stream
from dcv.errors import ConfigError
from dcv.problem.case import Case
from dcv.settings import require_positive


@dataclass(frozen=True)
class EvaluationSettings:
    """See docs/configuration.md. Test scenarios and noise depend on these and the case alone."""

    scenarios: int | dict[str, list[float]] = 200
    seed: int = 0
    sampling: Sampling = "random"
    noise: bool = True

    # For static cases only; see docs/static.md.
    cascade: bool = True
    backoff: dict[str, float] = field(default_factory=dict)
    pairing: dict[str, str] = field(default_factory=dict)
    simulate: bool = True
    duration: float | None = None
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    tuning: dict[str, float | list[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive(self, "evaluation", "seed", zero=True)
        require_positive(self, "evaluation", "duration")
        for name, given in self.tuning.items():
            *gain, time = given if isinstance(given, list) and len(given) == 2 else [given]
            if isinstance(time, list) or not (
                time > 0 and 0 < abs(np.prod([*gain, time])) < np.inf
            ):
                raise ConfigError(
                    f"evaluation.tuning.{name} must be a closed-loop time, or [gain, integral "
                    f"time], with a time above 0 and a gain that is not 0; not {given!r}."
                )
        if isinstance(self.scenarios, int) and self.scenarios < 1:
            raise ConfigError(f"evaluation.scenarios must be 1 or more, not {self.scenarios}.")

    def test_scenarios(self, case: Case) -> Array:
        if isinstance(self.scenarios, dict):
            return listed(case, self.scenarios)
        return draw(case, self.scenarios, self.sampling, stream("test", self.seed))

    def noise_stream(self) -> np.random.Generator | None:
        return stream("test", self.seed, 1) if self.noise else None
