"""Improve a fit in closed loop, on a case with several optima.

There the best input jumps from branch to branch. A small error in where it jumps can cost a whole
detour, or leave the plant dithering between two ways, and the loss of the fit shows neither.
"""

import logging
from collections.abc import Callable, Sequence

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, stream
from dcv.examples.datamodule import OptimalDataModule
from dcv.laws.roots import Rule
from dcv.methods.base import Job
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.scales import column_scales
from dcv.simulation.closed_loop import simulate
from dcv.training.dcv import DCV

log = logging.getLogger(__name__)

_ROUNDS, _VISITS = 5, 300
_GOOD = 0.005  # a mean loss below this share of the optimal costs' scatter needs no rounds
_TRIALS = 1024  # new scenarios that controllers are compared on
_PRICE = 10  # of a failure, or of a violation by a standard deviation, in units of that scatter


def switches(data: OptimalDataModule) -> bool:
    """Whether a dynamic case has several optima, of which the best alone is trained on."""
    if data.case.kind != "dynamic" or data.case.optima != "global":
        return False
    return any(len(outcome.optima) > 1 for outcome in data.training.outcomes)


def refined(
    job: Job,
    module: DCV,
    retrained: Callable[[DCV, int], DCV],
    rules: Sequence[Rule],
    visits: int | None,
) -> DCV:
    """Relabel where the closed loop loses, and train again. Return the best module of all.

    Each round's network is tried under each of the root `rules`.
    """
    judge, latest = _Judge(job), module.to_controller()
    if judge.loss(latest) <= _GOOD:
        return module
    costs: dict[Controller, float] = {}
    for turn in range(1 + _ROUNDS):
        if turn:
            log.info("The closed loop loses at jumps, so round %d of %d follows.", turn, _ROUNDS)
            job.data.relabel_losses(latest, visits or _VISITS)
            module = retrained(module, turn)
        for module.root in reversed(rules):  # the next round mends what the first rule does wrong
            latest = module.to_controller()
            costs[latest] = judge.cost(latest)
        best = min(costs, key=lambda controller: costs[controller])
        if judge.loss(best) <= _GOOD:
            break
    job.record.metrics["closed_loop_rounds"] = turn
    return best.module


class _Judge:
    """Gives figures of the closed loop, in units of the scatter of the optimal costs."""

    def __init__(self, job: Job) -> None:
        assert isinstance(job.case, DynamicCase)
        parts = (job.data.training, job.data.validation)
        optima = [optimum for solved in parts for optimum in solved.paths]
        self._plant, self._seed = Plant(job.case), job.seed
        self._solved = np.concatenate([solved.scenarios[solved.usable] for solved in parts])
        self._new = draw(job.case, _TRIALS, "sobol", stream("calibration", job.seed, 2))
        self._optimal = np.array([optimum.cost for optimum in optima])
        self._scatter = column_scales(self._optimal[:, None])[0]
        self._sizes = column_scales(np.concatenate([optimum.constrained for optimum in optima]))

    def loss(self, controller: Controller) -> float:
        """Return the mean loss on the training and validation scenarios."""
        return float(np.maximum(self._charged(controller, self._solved, self._optimal), 0).mean())

    def cost(self, controller: Controller) -> float:
        """Return the mean cost, less a constant, on scenarios that no network has learnt from."""
        return float(self._charged(controller, self._new, self._optimal.mean()).mean())

    def _charged(self, controller: Controller, scenarios: Array, base: Array | float) -> Array:
        runs = simulate(controller, self._plant, scenarios, stream("calibration", self._seed))
        charges = _PRICE * (runs.violations / self._sizes).sum(axis=1)
        return np.nan_to_num((runs.cost - base) / self._scatter + charges, nan=_PRICE)
