"""Where a static case comes to rest, and how that follows the CV."""

from functools import partial

import numpy as np

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.steady_loop import CV, Equilibrium, SteadyLoop
from dcv.control.cascade import of_measurements
from dcv.control.signals import Signals
from dcv.data.scenarios import noise
from dcv.process.rowwise import Rowwise
from dcv.process.steady import inverses
from dcv.training.closed_loop.charge import Charge
from dcv.training.closed_loop.solved_scenarios import SolvedScenarios
from dcv.training.closed_loop.trial import Moves, Trial
from dcv.training.dcv import DCV


class StaticLoop:
    """Runs a module in a cascade that stays as it was chosen. It guards the constraints.

    With no cascade the cost would fall by breaking them, so the Lagrangian of `solved` stands in.
    """

    batch = 4096
    most_batches = 4

    def __init__(
        self, installed: Installation, module: DCV, solved: SolvedScenarios | None
    ) -> None:
        self.installed, self._module, self._solved = installed, module, solved
        self._curvature = np.mean([optimum.hessian for optimum in installed.optima], axis=0)

    def run(self, scenarios: Array, rng: np.random.Generator) -> Trial:
        installed, controller = self.installed, self._module.to_controller()
        case, usual, signals = installed.case, installed.loop, controller.signals
        cv = of_measurements(controller.law.cv(signals), signals)
        loop = SteadyLoop(usual.plant, cv, usual.gain, signals.measurements, usual.working)
        errors = noise((*case.measurements, *case.inputs), (len(scenarios),), rng)
        rest = loop.equilibrium(installed.start, scenarios, errors, installed.in_use)
        slopes = loop.plant.jacobians(rest.state)[0]
        cost, gradient, count = rest.state.cost, slopes.cost, len(scenarios)
        if self._solved:
            price, slope = self._solved.priced(scenarios, rest.state, slopes.constrained)
            cost, gradient = cost + price, gradient + slope
        moves = partial(self._moves, loop, signals, rest, errors, gradient)
        return Trial(cost, np.empty((count, 0)), 1.0, moves, np.zeros(count, bool))

    def _moves(
        self,
        loop: SteadyLoop,
        signals: Signals,
        rest: Equilibrium,
        errors: Array,
        gradient: Array,
        _: Charge,
    ) -> Moves:
        """By the implicit function theorem, on the loops that hold a CV and no limit."""
        cascade, state, n_y = self.installed.in_use, rest.state, len(loop.plant.case.measurements)
        slopes = loop.control_errors(state, errors, cascade)[1]
        by_cv = -inverses(slopes) @ ((rest.holding == CV)[:, :, None] * cascade.weights)
        y = (state.measurements + errors[:, :n_y])[:, loop.columns]
        observations = Rowwise(signals.observer)(y, np.zeros(signals.memory_size))
        rows = (
            state.inputs,
            observations,
            by_cv,
            0 * gradient,
            gradient,
            self._curvature + 0 * by_cv,
        )
        return Moves(*(a[~rest.failed] for a in rows))
