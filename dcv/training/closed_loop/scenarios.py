"""Scenarios for closed-loop training, which needs no optima but must not chase the impossible."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dcv.arrays import Array, Mask
from dcv.data.scenarios import draw, stream
from dcv.data.solving import feasible
from dcv.examples.datamodule import OptimalDataModule
from dcv.scales import column_scales
from dcv.training.closed_loop.trial import Trial

_NEIGHBOURS = 3

Run = Callable[[Array, np.random.Generator], Trial]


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
        if self._tree is None:
            return scenarios
        nearest = list(range(1, min(_NEIGHBOURS, len(self._infeasible)) + 1))
        neighbours = self._tree.query(scenarios / self._scale, nearest)[1]
        return scenarios[~self._infeasible[neighbours].all(axis=1)]

    def held_out(self, count: int, rng: np.random.Generator, run: Run) -> Array:
        """Return scenarios that are all feasible."""
        scenarios = self.likely(count, rng)
        return scenarios[self.feasible(scenarios, run(scenarios, rng))]

    def feasible(self, scenarios: Array, trial: Trial) -> Mask:
        """Return which are feasible, given their runs."""
        source = self._data.source
        return feasible(source.problem, scenarios, ~trial.bad, source.settings)


class Check:
    """The many scenarios that bound a risk, in batches, so that a check can fail early."""

    def __init__(self, scenarios: Scenarios, count: int, batch: int, seed: int) -> None:
        drawn = scenarios.likely(count, stream("calibration", seed, 5))
        self._scenarios, self._seed = scenarios, seed
        self._batches = np.split(drawn, range(batch, len(drawn), batch))
        self._sifted = 0  # the batches that are known to be feasible

    def trials(self, run: Run) -> Iterator[Trial]:
        """Run each batch. The first run of one shows which of its scenarios may be infeasible."""
        rng = stream("calibration", self._seed, 6)
        for i, batch in enumerate(self._batches):
            if not len(batch):
                continue
            trial = run(batch, rng)
            if i == self._sifted:
                kept = self._scenarios.feasible(batch, trial)
                self._batches[i], self._sifted = batch[kept], i + 1
                rows = {name: getattr(trial, name)[kept] for name in ("cost", "excess", "late")}
                trial = replace(trial, **rows)
            yield trial
