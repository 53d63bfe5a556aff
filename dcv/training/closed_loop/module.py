"""Closed-loop training as a LightningModule."""

from functools import cached_property

import numpy as np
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
from dcv.optimal.scaling import constraint_spreads
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.scales import column_scales
from dcv.training.closed_loop.dynamic import DynamicLoop
from dcv.training.closed_loop.objective import Objective
from dcv.training.closed_loop.scenarios import Check, Scenarios
from dcv.training.closed_loop.search import Search, set_weights, weights_of
from dcv.training.closed_loop.settings import ClosedLoopSettings
from dcv.training.closed_loop.solved_scenarios import SolvedScenarios
from dcv.training.closed_loop.static import StaticLoop
from dcv.training.closed_loop.trial import Loop, Trial, paired
from dcv.training.dcv import DCV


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
        self._gains, self._batches, self._best_step, self._gainful_step = list[float](), 1, 0, 0
        start = self._validated()
        if not self.losses:  # a later fit still has to beat the weights of earlier ones
            self._objective = self._new_objective(start)
            rank = self._objective.rank(start)
            self._first = self._best = rank, weights_of(self.module), start.cost
            self.losses = [self._first_loss[0]]
        if self._other:
            set_weights(self.module, weights_of(self._other))
            if isinstance(self._loop, DynamicLoop):
                self._loop.follow(self._other.to_controller())
            start = self._validated()
        self._search = Search(self.module, self._settings, self._validated, start)

    def training_step(self, _: Tensor) -> None:
        rng = stream("fitting", self._data.seed, 5, self.current_epoch)
        trial = self._loop.run(self._scenarios.likely(self._batches * self._loop.batch, rng), rng)
        self._gains.append(self._search.step(trial, self._objective, rng))
        now, penalty, settings = self._search.now, self._objective.penalty, self._settings
        room = paired(self._best[2], now.cost) > settings.safe_progress * self.losses[-1]
        if room or self._best[0][0] or self._objective.relaxing:
            self._gainful_step = len(self._gains)
        if (rank := self._objective.rank(now)) < self._best[0]:
            self._best, self._best_step = (
                (rank, weights_of(self.module), now.cost),
                len(self._gains),
            )
        self._objective.adapt(now)

        self.losses.append(self.losses[0] + paired(now.cost, self._first[2]))
        self.log("closed_loop/loss", self.losses[-1], prog_bar=True, on_epoch=True, batch_size=1)
        self.log("closed_loop/violation", float(now.violations.max()), on_epoch=True, batch_size=1)
        penalised = self.losses[-1] + paired(now.penalised(penalty), now.cost)
        left = max(penalised, 0.05 * self.losses[0], settings.tolerance * self._spread)
        if self._search.length < settings.short_step and self._gains[-1] > settings.progress * left:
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
        rank, weights, costs = self._best
        set_weights(self.module, weights)
        if self._best is not self._first:
            controller = self.module.to(self._precision).to_controller()
            if isinstance(self._loop, DynamicLoop):  # its own anchors may lead to other roots
                self._loop.follow(controller)
                if not np.allclose((trial := self._validated()).cost, costs, equal_nan=True):
                    rank = self._objective.rank(trial)
            self.improved = rank < self._first[0]
            self.controller = controller if self.improved else self._first_controller
        if not self.improved:
            rank, weights, _ = self._first
            set_weights(self.module, weights)
        self.module.to(self._precision)
        self.risk_met = self._limited and not rank[0] and self._objective.checked

    @property
    def _limited(self) -> bool:
        """Whether training has a risk to keep. At steady state that is the cascade's job."""
        return bool(
            self._risk and self._data.case.constraints and self._data.case.kind == "dynamic"
        )

    def _new_objective(self, start: Trial) -> Objective:
        risk = self._risk if self._limited else None
        return Objective(start, self._spread, risk, lambda: self._check.trials(self._run))

    def _run(self, scenarios: Array, rng: np.random.Generator) -> Trial:
        self.module.cpu().double()
        return self._loop.run(scenarios, rng)

    def _validated(self) -> Trial:
        return self._run(self._held_out, stream("calibration", self._data.seed, 4))

    @cached_property
    def _held_out(self) -> Array:
        rng = stream("calibration", self._data.seed, 3)
        return self._scenarios.held_out(self._loop.batch, rng, self._run)

    @cached_property
    def _check(self) -> Check:
        assert self._risk and isinstance(self._scenarios, Scenarios)
        count, batch = Objective.checks(self._risk), 2 * self._loop.batch
        return Check(self._scenarios, count, batch, self._data.seed)

    @cached_property
    def _first_loss(self) -> tuple[float, Trial]:
        """The mean loss on the scenarios whose optima are known, and their runs."""
        solved = self._data.validation
        trial = self._run(
            solved.scenarios[solved.usable], stream("calibration", self._data.seed, 1)
        )
        return max(paired(trial.cost, self._optimal_costs), 0.0), trial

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
        margins = data.source.problem.margins
        spreads = constraint_spreads(case, data.training.paths)
        return DynamicLoop(
            self.controller, self.module, case, spreads, margins, data.training.solver
        )
