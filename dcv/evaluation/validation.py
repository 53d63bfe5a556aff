"""How a controller does on its validation scenarios, quick enough to follow in training."""

from typing import NamedTuple

import numpy as np

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.cascade.steady_loop import SteadyLoop
from dcv.control.controller import Controller
from dcv.data.scenarios import noise, stream
from dcv.data.solving import DataSettings, Solved
from dcv.errors import DesignError
from dcv.evaluation.violations import ROUNDING
from dcv.laws.law import FeedbackLaw
from dcv.optimal.outcome import lagrangians
from dcv.optimal.scaling import constraint_spreads
from dcv.optimal.static import plant_at
from dcv.plant.dynamic import Plant
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.scales import working_range
from dcv.simulation.closed_loop import simulate
from dcv.symbolic.rowwise import Rowwise


class Validation(NamedTuple):
    """The mean `loss` of the runs that did not fail, and how many broke a limit or failed."""

    loss: float
    violating: int | None = None
    failed: int | None = None


def validate(
    controller: Controller, case: Case, solved: Solved, seed: int, cascade: DataSettings | None
) -> Validation:
    """Run the closed loop with noise.

    A static case runs within its cascade, if it is given the settings that this is chosen with.
    Otherwise breaking a constraint would pay, so its loss is that in the Lagrangian.
    """
    rng, scenarios = stream("calibration", seed, 1), solved.scenarios[solved.usable]
    violating = None
    if isinstance(case, DynamicCase):
        runs = simulate(controller, Plant(case), scenarios, rng)
        rounding = ROUNDING * constraint_spreads(case, solved.paths)
        costs, violating = runs.cost, int((runs.violations > rounding).any(axis=1).sum())
    elif isinstance(case, StaticCase):
        try:
            costs = _at_rest(controller, case, solved, rng, cascade if case.constraints else None)
        except DesignError:  # the inputs do not reach c yet
            costs = np.full(len(scenarios), np.nan)
    else:
        costs = _distances(controller, case, solved, rng)
    losses = costs - [optimum.cost for optimum in solved.best]
    sound = losses[np.isfinite(losses)]
    return Validation(
        float(sound.mean()) if sound.size else np.inf, violating, len(losses) - len(sound)
    )


def _at_rest(
    controller: Controller,
    case: StaticCase,
    solved: Solved,
    rng: np.random.Generator,
    cascade: DataSettings | None,
) -> Array:
    signals, law, optima = controller.signals, controller.law, solved.steady_states
    scenarios = solved.scenarios[solved.usable]
    errors = noise((*case.measurements, *case.inputs), (len(optima),), rng)
    if cascade:
        installed = Installation(controller, case, CascadeSettings(), cascade)
        rest = installed.loop.equilibrium(installed.start, scenarios, errors, installed.in_use)
        return rest.state.cost
    assert isinstance(law, FeedbackLaw)
    working = working_range(np.vstack([o.inputs for o in optima]), signals.lower, signals.upper)
    plant = plant_at(case, optima)
    loop = SteadyLoop(plant, law.cv(signals), law.gain, signals.measurements, working)
    return lagrangians(optima, loop.equilibrium(signals.start, scenarios, errors).state)


def _distances(
    controller: Controller, case: Case, solved: Solved, rng: np.random.Generator
) -> Array:
    """Return how far each answer of a relation is from its nearest branch."""
    y = np.concatenate([optimum.measurements for optimum in solved.best])
    y += noise(case.measurements, (len(y),), rng)
    read = [names(case.measurements).index(name) for name in controller.measurements]
    answers = Rowwise(controller.to_casadi())(y[:, read], np.zeros(controller.layout.size))
    branches = (solved.outcomes[i].optima for i in solved.usable)
    pairs = zip(answers, branches, strict=True)
    return np.array([min(np.linalg.norm(u - o.inputs) for o in optima) for u, optima in pairs])
