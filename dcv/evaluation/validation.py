"""One figure for a controller on its validation scenarios, quick enough to follow in training."""

import numpy as np

from dcv.arrays import Array
from dcv.cascade.steady_loop import SteadyLoop
from dcv.control.controller import Controller
from dcv.data.scenarios import noise, stream
from dcv.data.solving import Solved
from dcv.laws.law import FeedbackLaw
from dcv.optimal.outcome import lagrangians
from dcv.optimal.static import plant_at
from dcv.plant.dynamic import Plant
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.scales import working_range
from dcv.simulation.closed_loop import simulate
from dcv.symbolic.rowwise import Rowwise


def validation_loss(controller: Controller, case: Case, solved: Solved, seed: int) -> float:
    """Return the mean closed-loop loss, with noise. It is infinite if any scenario fails.

    A static case has no cascade here, so its loss is that in the Lagrangian.
    """
    rng, scenarios = stream("calibration", seed, 1), solved.scenarios[solved.usable]
    if isinstance(case, DynamicCase):
        costs = simulate(controller, Plant(case), scenarios, rng).cost
    elif isinstance(case, StaticCase):
        costs = _lagrangians(controller, case, solved, rng)
    else:
        costs = _distances(controller, case, solved, rng)
    loss = float(np.mean(costs - [optimum.cost for optimum in solved.best]))
    return loss if np.isfinite(loss) else np.inf


def _lagrangians(
    controller: Controller, case: StaticCase, solved: Solved, rng: np.random.Generator
) -> Array:
    signals, law, optima = controller.signals, controller.law, solved.steady_states
    assert isinstance(law, FeedbackLaw)
    working = working_range(np.vstack([o.inputs for o in optima]), signals.lower, signals.upper)
    loop = SteadyLoop(
        plant_at(case, optima), law.cv(signals), law.gain, signals.measurements, working
    )
    errors = noise((*case.measurements, *case.inputs), (len(optima),), rng)
    state = loop.equilibrium(signals.start, solved.scenarios[solved.usable], errors).state
    return lagrangians(optima, state)


def _distances(
    controller: Controller, case: Case, solved: Solved, rng: np.random.Generator
) -> Array:
    """Return how far each answer of a relation is from its nearest branch."""
    y = np.concatenate([optimum.measurements for optimum in solved.best])
    y += noise(case.measurements, (len(y),), rng)
    read = [names(case.measurements).index(name) for name in controller.measurements]
    answers = Rowwise(controller.to_casadi())(y[:, read], np.zeros(controller.signals.memory_size))
    branches = (solved.outcomes[i].optima for i in solved.usable)
    pairs = zip(answers, branches, strict=True)
    return np.array([min(np.linalg.norm(u - o.inputs) for o in optima) for u, optima in pairs])
