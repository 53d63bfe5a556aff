"""Compare controllers on enough scenarios to show the few in which one takes a wrong branch."""

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, stream
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.scales import column_scales
from dcv.simulation.closed_loop import simulate
from dcv.stages.base import Fit

TRIALS, PENALTY = 1024, 10.0


class Judge:
    """Gives penalised costs of the closed loop, in standard deviations of the optimal costs.

    Weights that one judge has chosen were lucky on its scenarios. An `appeal` is heard on others.
    """

    def __init__(
        self, fit: Fit, trials: int = TRIALS, penalty: float = PENALTY, appeal: bool = False
    ) -> None:
        assert isinstance(fit.case, DynamicCase)
        parts = (fit.data.training, fit.data.validation)
        optima = [optimum for solved in parts for optimum in solved.paths]
        self._plant, self._seed, self._penalty = Plant(fit.case), fit.seed, penalty
        self._solved = np.concatenate([solved.scenarios[solved.usable] for solved in parts])
        rng = stream("calibration", fit.seed, 9 if appeal else 2)
        self._new = draw(fit.case, trials, "sobol", rng)
        self._optimal = np.array([optimum.cost for optimum in optima])
        self._spread = column_scales(self._optimal[:, None])[0]
        self._sizes = column_scales(np.concatenate([optimum.constrained for optimum in optima]))

    def loss(self, controller: Controller) -> float:
        """Return the mean loss on the training and validation scenarios.

        Violations are left out, as more optimal examples give no margin from a limit.
        """
        losses = self._penalised(controller, self._solved, self._optimal, 0)
        return float(np.maximum(losses, 0).mean())

    def cost(self, controller: Controller) -> float:
        """Return the mean cost, less a constant, on scenarios that no network has learnt from."""
        return float(
            self._penalised(controller, self._new, self._optimal.mean(), self._penalty).mean()
        )

    def _penalised(
        self, controller: Controller, scenarios: Array, base: Array | float, price: float
    ) -> Array:
        runs = simulate(controller, self._plant, scenarios, stream("calibration", self._seed))
        penalties = price * (runs.violations / self._sizes).sum(axis=1)
        return np.nan_to_num((runs.cost - base) / self._spread + penalties, nan=self._penalty)
