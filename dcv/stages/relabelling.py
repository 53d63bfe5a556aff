"""Stages that add examples off the optimal runs, which alone never show how to return to one."""

import copy
from dataclasses import dataclass

import numpy as np

from dcv.estimation.observing import is_noisy
from dcv.examples.datamodule import RELABELLED
from dcv.examples.relabelling import DITHER, PUSHES
from dcv.scales import column_scales
from dcv.settings import Auto, require_positive
from dcv.stages.base import Fit, OnPlant
from dcv.training.trainer import Stopping


@dataclass(frozen=True, kw_only=True)
class Perturbation(OnPlant):
    """Pushes optimal runs off course, and adds the optimiser's way back to the examples.

    It trains nothing, so an `Imitation` follows it.
    """

    states: int = RELABELLED
    """The number of perturbed states to solve from."""
    pushes: int = PUSHES
    """The most samples in a row for which the inputs are pushed."""

    def __post_init__(self) -> None:
        require_positive(self, type(self).__name__, "states", "pushes")

    def run(self, fit: Fit) -> str:
        fit.data.perturb(self.states, self.pushes)
        return f"{self.states} perturbed states"


@dataclass(frozen=True, kw_only=True)
class PerturbedRefit(Perturbation):
    """If the closed loop strays, fits a new network with perturbed states and keeps the better."""

    tolerance: float | Auto = None
    """The mean validation loss above which the loop strays, in standard deviations of the optimal
    costs. By default 0.05, or 0.25 with noise. It also strays if a run fails."""

    def run(self, fit: Fit) -> str:
        usual = 0.25 if is_noisy(fit.case) else 0.05
        tolerance = usual if self.tolerance is None else self.tolerance
        spread = column_scales(np.array([[optimum.cost] for optimum in fit.data.training.best]))[0]
        first = fit.validation
        if first.loss <= tolerance * spread and not first.failed:
            return "the loop does not stray, so nothing was changed"
        controller, data, metrics = fit.controller, fit.data, dict(fit.record.metrics)
        fit.data = copy.copy(data)
        added = super().run(fit)
        fit.imitate(fit.new_modules())
        if (fit.validation.failed, fit.validation.loss) < (first.failed, first.loss):
            return f"the loop strayed, and a new fit with {added} does better"
        fit.data, fit.record.metrics = data, metrics
        fit.keep(controller)
        return f"the loop strays, but {added} did not help, so the first fit stays"


@dataclass(frozen=True, kw_only=True)
class DAgger(Stopping, OnPlant):
    """Runs the controller, solves from the states that it visits, and trains again.

    This is the dataset aggregation of Ross, Gordon and Bagnell (2011). Where past inputs give the
    disturbance away (`data.leaks`), each round starts from new weights.
    """

    rounds: int = 2
    """The number of times that this is done."""
    visits: int | Auto = None
    """The states to solve from in each round. By default 500, or 1500 where past inputs give the
    disturbance away."""
    dither: float = DITHER
    """The largest standard deviation of the noise that is added to the controller's moves, in
    standard deviations of the optimal input."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "DAgger", "rounds", "visits")
        require_positive(self, "DAgger", "dither", zero=True)

    def run(self, fit: Fit) -> str:
        visits = self.visits or fit.data.usual_visits
        for _ in range(self.rounds):
            fit.data.relabel(fit.controller, visits, self.dither)
            fit.imitate(fit.new_modules() if fit.data.leaks else None, self)
        return f"{self.rounds} rounds of {visits} states"
