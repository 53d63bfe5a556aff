"""Where a static case comes to rest, and how that follows the CV."""

from functools import partial

import numpy as np

from dcv.arrays import Array, Mask
from dcv.cascade.installation import Installation
from dcv.cascade.steady_loop import CV, Equilibrium, SteadyLoop
from dcv.data.scenarios import noise
from dcv.estimation.signals import Signals
from dcv.laws.cascade import of_measurements
from dcv.optimal.outcome import StaticOptimum, lagrangians
from dcv.plant.newton import inverses
from dcv.process.variables import limits, names
from dcv.scales import column_scales
from dcv.symbolic.rowwise import Rowwise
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
        optimal = np.array([optimum.constrained for optimum in installed.optima])
        self._rounding = 1e-3 * column_scales(optimal)

    def run(self, scenarios: Array, rng: np.random.Generator) -> Trial:
        installed, controller = self.installed, self._module.to_controller()
        case, usual, signals = installed.case, installed.loop, controller.signals
        cv = of_measurements(controller.law.cv(signals), signals)
        loop = SteadyLoop(usual.plant, cv, usual.gain, signals.measurements, usual.working)
        errors = noise((*case.measurements, *case.inputs), (len(scenarios),), rng)
        rest = loop.equilibrium(installed.start, scenarios, errors, installed.in_use)
        optima = self._solved.optima(scenarios) if self._solved else []
        cost, count = lagrangians(optima, rest.state) if optima else rest.state.cost, len(scenarios)
        if not optima:  # a run that the cascade has lost would otherwise count as a gain
            cost = np.where(self._lost(rest, errors), np.nan, cost)
        moves = partial(self._moves, loop, signals, rest, errors, optima, np.isfinite(cost))
        return Trial(cost, np.empty((count, 0)), 1.0, moves, np.zeros(count, bool))

    def _lost(self, rest: Equilibrium, errors: Array) -> Mask:
        """Return the runs that rest beyond a limit, even as its sensor reads it."""
        case = self.installed.case
        read, (lower, upper) = names(case.measurements), limits(case.constraints)
        values = rest.state.constrained.copy()
        for j, constraint in enumerate(case.constraints):
            if constraint.name in read:
                values[:, j] += errors[:, read.index(constraint.name)]
        beyond = np.maximum(lower - values, values - upper)
        return np.asarray((beyond > self._rounding).any(axis=1))

    def _moves(
        self,
        loop: SteadyLoop,
        signals: Signals,
        rest: Equilibrium,
        errors: Array,
        optima: list[StaticOptimum],
        sound: Mask,
        *_: object,
    ) -> Moves:
        """By the implicit function theorem, on the loops that hold a CV and no limit."""
        cascade, state, n_y = self.installed.in_use, rest.state, len(loop.plant.case.measurements)
        slopes = loop.control_errors(state, errors, cascade)[1]
        by_cv = -inverses(slopes) @ ((rest.holding == CV)[:, :, None] * cascade.weights)
        y = (state.measurements + errors[:, :n_y])[:, loop.columns]
        observations = Rowwise(signals.observer)(y, np.zeros(signals.memory_size))
        by_input = loop.plant.jacobians(state)[0]
        gradient, n_g = by_input.cost, state.constrained.shape[1]
        if optima:
            limited, bounded = np.split(np.array([o.multipliers for o in optima]), [n_g], axis=1)
            gradient = gradient + (np.einsum("ng,ngu->nu", limited, by_input.constrained) + bounded)
        rows = (
            state.inputs,
            observations,
            by_cv,
            0 * gradient,
            gradient,
            self._curvature + 0 * by_cv,
        )
        return Moves(*(a[sound] for a in rows))
