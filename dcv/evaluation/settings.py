"""The `evaluation` section of the configuration."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array
from dcv.cascade.settings import CascadeSettings
from dcv.data.scenarios import Sampling, draw, listed, stream
from dcv.errors import ConfigError
from dcv.process.case import Case
from dcv.settings import require_positive


@dataclass(frozen=True)
class EvaluationSettings(CascadeSettings):
    """See docs/configuration.md. Test scenarios and noise depend on these and the case alone."""

    scenarios: int | dict[str, list[float] | list[list[float]]] = 200
    seed: int = 0
    sampling: Sampling = "random"
    noise: bool = True
    trials: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "evaluation", "seed", "trials", zero=True)
        if isinstance(self.scenarios, int) and self.scenarios < 1:
            raise ConfigError(f"evaluation.scenarios must be 1 or more, not {self.scenarios}.")

    def test_scenarios(self, case: Case) -> Array:
        if isinstance(self.scenarios, dict):
            return listed(case, self.scenarios)
        return draw(case, self.scenarios, self.sampling, stream("test", self.seed))

    def noise_stream(self) -> np.random.Generator | None:
        return stream("test", self.seed, 1) if self.noise else None
