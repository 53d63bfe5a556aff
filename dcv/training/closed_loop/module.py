"""Closed-loop training as a LightningModule."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.control.controller import Controller
from dcv.data.scenarios import stream
from dcv.errors import ConfigError
from dcv.evaluation.risk import RISK, require_risk
from dcv.examples.datamodule import OptimalDataModule
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import constraint_spreads
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.scales import column_scales
from dcv.training.closed_loop.dynamic import DynamicLoop
from dcv.training.closed_loop.objective import Objective
from dcv.training.closed_loop.scenarios import Scenarios
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.closed_loop.solved_scenarios import SolvedScenarios
from dcv.training.closed_loop.static import StaticLoop
from dcv.training.closed_loop.step import Step, is_flat
from dcv.training.closed_loop.trial import Loop, Trial
from dcv.training.dcv import DCV

_DAMPING, _LENGTH = 1e-3, 0.7  # of a first step
# How far slopes may grow along a run. A loop that runs away is truly that sensitive, and one that
# chatters is not. Only a step can tell which it is, so one that fails gives way to the other.
_GROWTHS: Sequence[float] = (3, 30)


def closed_loop_objection(case: Case) -> str:
    return "" if case.kind in ("dynamic", "static") else "it needs a model of a process"


def require_closed_loop(case: Case, cascade: bool) -> None:
    """Raise a ConfigError unless a case can be trained in closed loop with these options."""
    if not cascade and case.kind != "static":
        raise ConfigError(f"method.cascade is for static cases, and {case!r} is none.")
    if closed_loop_objection(case):
        raise ConfigError(f"Closed-loop training needs a model, and {case!r} has none.")


class ClosedLoopTraining(LightningModule):
    """Lowers a trained module's simulated economic loss, with noise and a penalty for violations.

    Give it to a Trainer with no data. Each epoch is one step on new scenarios. It logs
    `closed_loop/loss` and `closed_loop/violation` of validation scenarios, and leaves the module
    with the best weights on those, which may be the ones that it came with. It runs on the CPU, in
    float64.

    Args:
        module: a `dcv.DCV` or `dcv.ExplicitPolicy`, which is changed in place.
        data: what it was trained on.
        risk: the share of scenarios in which a constraint may be broken. With None, violations
            have a fixed penalty.
        cascade: whether a static case is simulated within its cascade. If not, its Lagrangian loss
            is lowered, on the solved scenarios with new noise.
        settings: those of a `dcv.stages.PolicyOptimisation` that concern the steps.
        controller: the module's, if it has been made already.

    Attributes:
        controller: that of the weights that were kept, or until then of the first ones.
        improved: whether those are not the first ones.
        risk_met: whether a check on further scenarios has shown them to keep the risk.
        losses: the validation loss at the start, and after each step. The later ones add the
            change of cost on other scenarios, so they may be a little off, or even negative.
    """

    def __init__(
        self,
        module: DCV,
        data: OptimalDataModule,
        risk: float | None = RISK,
        cascade: bool = True,
        *,
        settings: ClosedLoopSettings | None = None,
        controller: Controller | None = None,
    ) -> None:
        super().__init__()
        require_closed_loop(data.case, cascade)
        require_risk(risk)
        self.module, self._data, self._risk = module, data, risk
        self._settings = settings or ClosedLoopSettings()
        self._solved = None if cascade else SolvedScenarios(data)
        self._precision = module.scaling.basis.dtype
        self.controller, self.automatic_optimization = controller or module.to_controller(), False
        self._first_controller = self.controller
        self.improved, self.risk_met, self.losses = False, False, list[float]()
        self._spread = float(column_scales(np.array([[o.cost] for o in data.training.best]))[0])
        self._other: DCV | None = None
        self._sifted = 0  # the batches of the check that are known to be feasible

    @property
    def needless(self) -> str:
        """Says why the first weights need no training, or is empty if they do."""
        if isinstance(self._loop, StaticLoop) and self._loop.installed.obstacle:
            return "" if self._solved else "no cascade keeps a lower cost from breaking constraints"
        loss, trial = self._first_loss
        if loss > self._settings.tolerance * self._spread or trial.failures:
            return ""
        if self._limited:
            self.risk_met = not trial.bad.any() and self._new_objective(trial).confirmed()
        return (
            "the loop already loses next to nothing" if self.risk_met or not self._limited else ""
        )

    @property
    def binds(self) -> bool:
        """Whether the risk is at stake under the first weights."""
        return self._new_objective(self._first_loss[1]).binds(self._first_loss[1])

    @property
    def first_violation(self) -> float:
        """The typical violation of the first weights, as a share of its quantity's range."""
        return self._first_loss[1].typical_violation

    @property
    def cv_gain(self) -> Array | None:
        """The dc/du that a static case's cascade was chosen for, and that the CV now relies on."""
        return self._loop.installed.cv_gain if isinstance(self._loop, StaticLoop) else None

    @property
    def in_cascade(self) -> bool:
        """Whether a cascade guards any constraint of a static case."""
        return isinstance(self._loop, StaticLoop) and bool(self._loop.installed.in_use.guarded)

    def start_from(self, other: DCV) -> None:
        """Step from the weights of a twin of the module. Its own remain the ones to beat."""
        self._other = other

    def widen(self, width: int) -> None:
        """Give the module's built-in MLP more units before training."""
        self.module.widen(width)
        if isinstance(self._loop, DynamicLoop):
            self._loop.follow(self.module.to_controller())

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader([0])  # type: ignore[arg-type]

    def configure_optimizers(self) -> None:
        return None

    def on_train_start(self) -> None:
        self._damping, self._length, self._gains = _DAMPING, _LENGTH, list[float]()
        self._growths = _GROWTHS
        self._batches, self._best_step, self._gainful_step = 1, 0, 0
        self._before: Sequence[Tensor] | None = None  # the weights before the last step
        self._hold_slope, self._now = False, (start := self._validated())
        if not self.losses:  # a later fit still has to beat the weights of earlier ones
            self._objective = self._new_objective(start)
            self._first = self._best = self._objective.rank(start), self._weights, start.cost
            self.losses = [self._first_loss[0]]
        if self._other:
            self._weights = [w.detach() for w in self._other.parameters() if w.requires_grad]
            if isinstance(self._loop, DynamicLoop):
                self._loop.follow(self._other.to_controller())
            self._now = self._validated()

    def training_step(self, _: Tensor) -> None:
        rng = stream("fitting", self._data.seed, 5, self.current_epoch)
        scenarios = self._scenarios.likely(self._batches * self._loop.batch, rng)
        self._gains.append(self._stepped(self._loop.run(scenarios, rng), rng))
        now, penalty, settings = self._now, self._objective.penalty, self._settings
        room = _paired(self._best[2], now.cost) > settings.safe_progress * self.losses[-1]
        if room or self._best[0][0] or self._objective.relaxing:
            self._gainful_step = len(self._gains)
        if (rank := self._objective.rank(now)) < self._best[0]:
            self._best, self._best_step = (rank, self._weights, now.cost), len(self._gains)
        self._objective.adapt(now)

        self.losses.append(self.losses[0] + _paired(now.cost, self._first[2]))
        self.log("closed_loop/loss", self.losses[-1], prog_bar=True, on_epoch=True, batch_size=1)
        self.log("closed_loop/violation", float(now.violations.max()), on_epoch=True, batch_size=1)
        penalised = self.losses[-1] + _paired(now.penalised(penalty), now.cost)
        left = max(penalised, 0.05 * self.losses[0], settings.tolerance * self._spread)
        if self._length < settings.short_step and self._gains[-1] > settings.progress * left:
            self._batches = min(2 * self._batches, self._loop.most_batches)
        gained = sum(self._gains[-settings.patience :])
        fruitless = len(self._gains) - self._best_step >= settings.fruitless_steps
        done = (gained < settings.progress * left and not now.failures) or fruitless
        if self._objective.binds(now):  # then the penalty changes from step to step
            done = (
                not self._best[0][0]
                and len(self._gains) - self._gainful_step >= settings.safe_steps
            )
        self.trainer.should_stop |= len(self._gains) >= settings.patience and (done or not gained)

    def on_train_end(self) -> None:
        rank, self._weights, costs = self._best
        if self._best is not self._first:
            controller = self.module.to(self._precision).to_controller()
            if isinstance(self._loop, DynamicLoop):  # its own anchors may lead to other roots
                self._loop.follow(controller)
                if not np.allclose((trial := self._validated()).cost, costs, equal_nan=True):
                    rank = self._objective.rank(trial)
            self.improved = rank < self._first[0]
            self.controller = controller if self.improved else self._first_controller
        if not self.improved:
            rank, self._weights, _ = self._first
        self.module.to(self._precision)
        self.risk_met = self._limited and not rank[0] and self._objective.checked

    @property
    def _limited(self) -> bool:
        """Whether training has a risk to keep. At steady state that is the cascade's job."""
        return bool(
            self._risk and self._data.case.constraints and self._data.case.kind == "dynamic"
        )

    def _new_objective(self, start: Trial) -> Objective:
        return Objective(start, self._spread, self._risk if self._limited else None, self._checked)

    def _stepped(self, trial: Trial, rng: np.random.Generator) -> float:
        """Take a step that lowers the penalised cost of the validation runs. Return by how much."""
        penalty, start, settings = self._objective.penalty, self._weights, self._settings
        with self.module.evaluating():
            if not len((moves := trial.moves(penalty, self._growths[0])).u):  # every run blew up
                return 0.0
            self._hold_slope = self._hold_slope or is_flat(self.module, moves)
            step = Step(self.module, moves, rng, self._hold_slope, settings)
            before = self._now.penalised(penalty)
            for _ in range(settings.tries):
                weights = step.weights(self._damping, self._length)
                if self._before:
                    ends = zip(weights, start, self._before, strict=True)
                    weights = [w + settings.momentum * (now - last) for w, now, last in ends]
                self._weights, self._before = weights, None
                after = self._validated()
                promised, leaving = np.divide(step.promised(weights), len(trial.cost))
                # A root that nears its bound from beyond gains nothing yet. That is only worth
                # waiting for once nothing else makes the violations smaller.
                gain = _paired(before, after.penalised(penalty))
                gain += max(leaving, 0) * self._objective.stuck
                share = gain / max(promised, 1e-300)
                # A few failures come and go with any step, and must not bar the way to none.
                by_chance = self._now.blown + 2 * math.sqrt(self._now.blown)
                share = share if after.blown <= by_chance else -math.inf
                self._length = _next_length(self._length, share)
                if after.blown < self._now.blown or (gain > 0 and after.blown <= by_chance):
                    self._now, self._damping = after, max(self._damping / 4, settings.least_damping)
                    self._before = start
                    return max(gain, 0)
                self._damping = min(8 * self._damping, 1)
        # Where runs are that sensitive, a still shorter step would be lost in their scatter.
        self._weights, self._growths = start, self._growths[::-1]
        self._damping, self._length = _DAMPING, _LENGTH
        return 0.0

    @property
    def _weights(self) -> Sequence[Tensor]:
        return [w.detach().clone() for w in self.module.parameters() if w.requires_grad]

    @_weights.setter
    def _weights(self, values: Sequence[Tensor]) -> None:
        trained = (weight for weight in self.module.parameters() if weight.requires_grad)
        with torch.no_grad():
            for weight, value in zip(trained, values, strict=True):
                weight.copy_(value)

    def _run(self, scenarios: Array, rng: np.random.Generator) -> Trial:
        self.module.cpu().double()
        return self._loop.run(scenarios, rng)

    def _validated(self) -> Trial:
        return self._run(self._held_out, stream("calibration", self._data.seed, 4))

    def _checked(self) -> Iterator[Trial]:
        """Run the check in batches, each of which loses its infeasible scenarios when first run."""
        assert isinstance(self._scenarios, Scenarios)
        rng = stream("calibration", self._data.seed, 6)
        for i, scenarios in enumerate(self._checks):
            trial = self._run(scenarios, rng)
            if i == self._sifted:
                kept = self._scenarios.feasible(scenarios, trial)
                self._checks[i], self._sifted = scenarios[kept], i + 1
                rows = {name: getattr(trial, name)[kept] for name in ("cost", "excess", "late")}
                trial = replace(trial, **rows)
            yield trial

    @cached_property
    def _held_out(self) -> Array:
        rng = stream("calibration", self._data.seed, 3)
        return self._scenarios.held_out(self._loop.batch, rng, self._run)

    @cached_property
    def _checks(self) -> list[Array]:
        assert self._risk
        count, batch = Objective.checks(self._risk), 2 * self._loop.batch
        scenarios = self._scenarios.likely(count, stream("calibration", self._data.seed, 5))
        return np.split(scenarios, range(batch, len(scenarios), batch))

    @cached_property
    def _first_loss(self) -> tuple[float, Trial]:
        """The mean loss on the scenarios whose optima are known, and their runs."""
        solved = self._data.validation
        trial = self._run(
            solved.scenarios[solved.usable], stream("calibration", self._data.seed, 1)
        )
        return max(_paired(trial.cost, self._optimal_costs), 0.0), trial

    @property
    def _optimal_costs(self) -> Array:
        return np.array([optimum.cost for optimum in self._data.validation.best])

    @cached_property
    def _scenarios(self) -> Scenarios | SolvedScenarios:
        return self._solved or Scenarios(self._data)

    @cached_property
    def _loop(self) -> Loop:
        data, case = self._data, self._data.case
        if isinstance(case, StaticCase):
            settings = CascadeSettings(cascade=not self._solved)
            installed = Installation(
                self.controller, case, settings, data.source.settings, self._risk
            )
            return StaticLoop(installed, self.module, self._solved)
        assert isinstance(case, DynamicCase)
        margins = Problem(case, backoff=data.source.backoff).margins
        spreads = constraint_spreads(case, data.training.paths)
        return DynamicLoop(
            self.controller, self.module, case, spreads, margins, data.training.solver
        )


def _next_length(length: float, share: float) -> float:
    """Return the length of the next step, given the share of its promise that the last one kept.

    A step falls short as it overshoots, or as it fits what is peculiar to its own scenarios. Each
    cause gives a best length. The longer is taken, since a step that is too short never fails.
    """
    factor = 1 / (2 * (1 - share)) if share < 1 else math.inf
    if share > 0:
        factor = max(factor, min(share / length + 0.5, 1.3))
    return float(np.clip(length * np.clip(factor, 0.4, 1.6), 0.05, 4))


def _paired(costs: Array, others: Array) -> float:
    """Return the mean difference, over the runs that failed on neither side."""
    differences = (costs - others)[np.isfinite(costs + others)]
    return float(differences.mean()) if differences.size else 0.0
