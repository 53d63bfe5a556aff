"""Scenarios for closed-loop training, which needs no optima but must not chase the impossible."""

import numpy as np
from scipy.spatial import KDTree

from dcv.arrays import Array, Mask
from dcv.data.scenarios import draw
from dcv.errors import SolveError
from dcv.examples.datamodule import OptimalDataModule
from dcv.scales import column_scales

_NEIGHBOURS = 3


class Scenarios:
    """Draws new scenarios, without those in which no input could keep the constraints."""

    def __init__(self, data: OptimalDataModule) -> None:
        self._data, parts = data, (data.training, data.validation)
        known = np.concatenate([solved.scenarios for solved in parts])
        self._infeasible = np.array([o.status == "infeasible" for s in parts for o in s.outcomes])
        self._scale = column_scales(known)
        self._tree = KDTree(known / self._scale) if self._infeasible.any() else None

    def likely(self, count: int, rng: np.random.Generator) -> Array:
        """Leave out those whose solved neighbours are all infeasible."""
        scenarios = draw(self._data.case, count, "sobol", rng)
        return scenarios[~self._neighbours(scenarios).all(axis=1)]

    def feasible(self, count: int, rng: np.random.Generator) -> Array:
        """Solve those that have any infeasible neighbour, to be sure."""
        scenarios = self.likely(count, rng)
        doubtful = np.flatnonzero(self._neighbours(scenarios).any(axis=1))
        if doubtful.size:
            try:
                solved = self._data.source.solve(scenarios[doubtful], "doubtful scenarios")
            except SolveError:  # none of them has an optimum
                return np.delete(scenarios, doubtful, axis=0)
            doubtful = np.delete(doubtful, solved.usable)
        return np.delete(scenarios, doubtful, axis=0)

    def _neighbours(self, scenarios: Array) -> Mask:
        if self._tree is None:
            return np.zeros((len(scenarios), 1), dtype=bool)
        nearest = list(range(1, min(_NEIGHBOURS, len(self._infeasible)) + 1))
        return self._infeasible[self._tree.query(scenarios / self._scale, nearest)[1]]
