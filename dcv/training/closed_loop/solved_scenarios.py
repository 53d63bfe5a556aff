"""Scenarios for training a steady state with no cascade, which needs their multipliers."""

import numpy as np

from dcv.arrays import Array
from dcv.process.steady import SteadyState
from dcv.training.data import OptimalDataModule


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

    def feasible(self, count: int, _: np.random.Generator) -> Array:
        """Return validation scenarios."""
        return np.resize(self._validation, (count, self._validation.shape[1]))

    def priced(self, scenarios: Array, state: SteadyState, slopes: Array) -> tuple[Array, Array]:
        """Return what the Lagrangian adds to the cost and to its gradient, given dg/du."""
        optima = [self._optima[scenario.tobytes()] for scenario in scenarios]
        prices = np.array([optimum.multipliers for optimum in optima])
        optimal = np.array([np.append(o.constrained, o.inputs) for o in optima])
        moved, n_g = np.hstack([state.constrained, state.inputs]) - optimal, slopes.shape[1]
        gradient = np.einsum("ng,ngu->nu", prices[:, :n_g], slopes) + prices[:, n_g:]
        return (prices * moved).sum(axis=1), gradient
