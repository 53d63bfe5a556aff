"""Scenarios for training a steady state with no cascade, which needs their multipliers."""

import numpy as np

from dcv.arrays import Array
from dcv.examples.datamodule import OptimalDataModule
from dcv.optimal.outcome import StaticOptimum


class SolvedScenarios:
    """Repeats the scenarios whose optima are known: the training ones, or the validation ones."""

    def __init__(self, data: OptimalDataModule) -> None:
        parts = data.training, data.validation
        self._training, self._validation = (part.scenarios[part.usable] for part in parts)
        self._optima = {
            scenario.tobytes(): optimum
            for part in parts
            for scenario, optimum in zip(
                part.scenarios[part.usable], part.steady_states, strict=True
            )
        }

    def likely(self, count: int, _: np.random.Generator) -> Array:
        """Return training scenarios."""
        return np.resize(self._training, (count, self._training.shape[1]))

    def held_out(self, count: int, *_: object) -> Array:
        """Return validation scenarios."""
        return np.resize(self._validation, (count, self._validation.shape[1]))

    def optima(self, scenarios: Array) -> list[StaticOptimum]:
        return [self._optima[scenario.tobytes()] for scenario in scenarios]
