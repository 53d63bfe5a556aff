"""The `evaluation` section of the configuration."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array
from dcv.cascade.settings import CascadeSettings
from dcv.data.scenarios import Sampling, draw, listed, stream, with_series
from dcv.process.case import Case
from dcv.settings import Auto, require_positive


@dataclass(frozen=True)
class EvaluationSettings(CascadeSettings):
    """Test scenarios and noise depend on these and the case alone."""

    scenarios: int | dict[str, list[float] | list[list[float]]] = 200
    """The number of test scenarios, or initial states and disturbances by name, such as
    `{k: [0.04, 0.05]}`, with the rest nominal. A disturbance may have a time series in each."""
    seed: int = 0
    """The seed of the test scenarios and their noise."""
    sampling: Sampling = "random"
    """How they are drawn: `random`, `sobol` or `grid`."""
    noise: bool = True
    """Whether the closed loop has the case's noise."""
    trials: int | Auto = None
    """The random scenarios for the bound on the risk; 0 leaves it out. By default the test
    scenarios if they are random, or else 200, and at least 10 / `method.risk` unless an MPC runs
    in Python."""

    faults: bool = True
    """Whether a dynamic case is also run with a spike, a dropout and a frozen value of each
    sensor."""
    robustness: bool = True
    """Whether the loop is also run with wrong gains, lags, biases and parameters, to find how large
    each may be. A controller that runs in Python is not."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "evaluation", "seed", "trials", zero=True)
        if isinstance(self.scenarios, int):
            require_positive(self, "evaluation", "scenarios")

    def test_scenarios(self, case: Case) -> Array:
        if isinstance(self.scenarios, dict):
            return listed(with_series(case, self.scenarios), self.scenarios)
        return draw(case, self.scenarios, self.sampling, stream("test", self.seed), test=True)

    def noise_stream(self) -> np.random.Generator | None:
        return stream("test", self.seed, 1) if self.noise else None
