"""Find a step of the weights that lowers the penalised cost of the validation runs."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from dcv.training.closed_loop.objective import Objective
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.closed_loop.step import Step, is_flat
from dcv.training.closed_loop.trial import Trial, paired
from dcv.training.dcv import DCV

_DAMPING, _LENGTH = 1e-3, 0.7  # of a first step
# How far slopes may grow along a run. A loop that runs away is truly that sensitive, and one that
# chatters is not. Only a step can tell which it is, so one that fails gives way to the other.
_GROWTHS: Sequence[float] = (3, 30)


class Search:
    """Steps a module's weights in place. `validated` runs the present ones.

    Attributes:
        now: the validation runs of the weights that were last accepted.
        length: the share of the Newton steps that the next try takes.
    """

    def __init__(
        self, module: DCV, settings: ClosedLoopSettings, validated: Callable[[], Trial], now: Trial
    ) -> None:
        self._module, self._settings, self._validated, self.now = module, settings, validated, now
        self._damping, self.length, self._growths = _DAMPING, _LENGTH, _GROWTHS
        self._hold_slope = False
        self._before: Sequence[Tensor] | None = None  # the weights before the last step

    def step(self, trial: Trial, objective: Objective, rng: np.random.Generator) -> float:
        """Learn from these runs, and return by how much the penalised validation cost fell."""
        module, penalty, settings = self._module, objective.penalty, self._settings
        start, blown = weights_of(module), self.now.blown
        with module.evaluating():
            if not len((moves := trial.moves(penalty, self._growths[0])).u):  # every run blew up
                return 0.0
            self._hold_slope = self._hold_slope or is_flat(module, moves)
            # Only steps against a penalty go far enough to undo what imitation has taught.
            held = module.examples if objective.binds(trial) else None
            step = Step(module, moves, rng, self._hold_slope, settings, held)
            before = self.now.penalised(penalty)
            # A few failures come and go with any step, and must not bar the way to none.
            by_chance = blown + 2 * math.sqrt(blown)
            for _ in range(settings.tries):
                weights = step.weights(self._damping, self.length)
                if self._before:
                    ends = zip(weights, start, self._before, strict=True)
                    weights = [w + settings.momentum * (now - last) for w, now, last in ends]
                set_weights(module, weights)
                after, self._before = self._validated(), None
                promised, leaving = np.divide(step.promised(weights), len(trial.cost))
                # A root that nears its bound from beyond gains nothing yet. That is only worth
                # waiting for once nothing else makes the violations smaller.
                gain = paired(before, after.penalised(penalty)) + max(leaving, 0) * objective.stuck
                share = gain / max(promised, 1e-300) if after.blown <= by_chance else -math.inf
                self.length = _next_length(self.length, share)
                if after.blown < blown or (gain > 0 and after.blown <= by_chance):
                    self.now, self._before = after, start
                    self._damping = max(self._damping / 4, settings.least_damping)
                    return max(gain, 0)
                self._damping = min(8 * self._damping, 1)
        set_weights(module, start)
        # Where runs are that sensitive, a still shorter step would be lost in their scatter.
        self._damping, self.length, self._growths = _DAMPING, _LENGTH, self._growths[::-1]
        return 0.0


def weights_of(module: DCV) -> Sequence[Tensor]:
    """Return a copy of those that are trained."""
    return [w.detach().clone() for w in module.parameters() if w.requires_grad]


def set_weights(module: DCV, values: Sequence[Tensor]) -> None:
    trained = (weight for weight in module.parameters() if weight.requires_grad)
    with torch.no_grad():
        for weight, value in zip(trained, values, strict=True):
            weight.copy_(value)


def _next_length(length: float, share: float) -> float:
    """Return the length of the next step, given the share of its promise that the last one kept.

    A step falls short as it overshoots, or as it fits what is peculiar to its own scenarios. Each
    cause gives a best length. The longer is taken, since a step that is too short never fails.
    """
    factor = 1 / (2 * (1 - share)) if share < 1 else math.inf
    if share > 0:
        factor = max(factor, min(share / length + 0.5, 1.3))
    return float(np.clip(length * np.clip(factor, 0.4, 1.6), 0.05, 4))
