"""What a stage is, and the fit in progress that it works on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dcv.control.controller import Controller
from dcv.errors import DesignError
from dcv.evaluation.validation import Validation, validate
from dcv.process.case import Case
from dcv.training.dcv import DCV
from dcv.training.job import Job
from dcv.training.trainer import Stopping


@dataclass
class Fit(Job):
    """A neural fit in progress: a `dcv.Job`, and the module that the stages hand on.

    Attributes:
        new_module: returns the method's module as it is before any training, given a number for
            its first weights.
        attempts: trainings from new weights in each restart, or None to choose by the data.
        risk, cascade: the method's settings of these names.
    """

    new_module: Callable[[int], DCV]
    attempts: int | None = None
    risk: float | None = None
    cascade: bool = True
    _module: DCV | None = field(default=None, init=False, repr=False)
    _snapshot: "_Snapshot | None" = field(default=None, init=False, repr=False)

    @property
    def started(self) -> bool:
        """Whether any stage has made or used the module yet."""
        return self._module is not None

    @property
    def module(self) -> DCV:
        """The module so far. A stage may change it in place, or assign another."""
        if self._module is None:
            self._module = self.new_module(0)
            self._module.to(self.training.dtype).prepare(self.data)
        return self._module

    @module.setter
    def module(self, module: DCV) -> None:
        self._module = module

    @property
    def controller(self) -> Controller:
        """The controller of the module's present weights."""
        return self._present().controller

    @property
    def validation(self) -> Validation:
        """How that controller does in closed loop on the validation scenarios.

        A table has no closed loop, so its `loss` is that of imitation.
        """
        present = self._present()
        if present.validation is None and self.case.kind == "table":
            present.validation = Validation(float(self.module.score(self.data.batch("validation"))))
        if present.validation is None:
            solving = self.data.source.settings if self.cascade else None
            solved = self.data.validation
            present.validation = validate(present.controller, self.case, solved, self.seed, solving)
        return present.validation

    def keep(self, controller: Controller) -> None:
        """Go on from a controller, such as an earlier one that did better."""
        self._module = controller.module
        self._snapshot = _Snapshot(self._state(), controller)

    def imitate(self, modules: list[DCV] | None = None, stopping: Stopping | None = None) -> int:
        """Train the module on the examples, or train each of `modules` and keep the best.

        Returns:
            The number of epochs that the module which is kept was trained for.

        Raises:
            DesignError: if no module has a finite validation loss.
        """
        modules = modules or [self.module]
        histories = [self.train(module, stopping) for module in modules]
        scores = [float(module.score(self.data.batch("validation"))) for module in modules]
        if not (finite := [score for score in scores if math.isfinite(score)]):
            raise DesignError("Training gave NaN from its first epoch. Lower method.learning_rate.")
        best = scores.index(min(finite))
        self._module, self.record.metrics["validation_loss"] = modules[best], scores[best]
        self._extend_curves(histories[best])
        return len(histories[best].get("training", ()))

    def new_modules(self) -> list[DCV]:
        """Return a module for each attempt. Where examples branch or jump, first weights matter."""
        count = self.attempts or (3 if self.data.has_branches else 1)
        return [self.new_module(attempt) for attempt in range(count)]

    def _extend_curves(self, history: dict[str, list[float]]) -> None:
        curve: dict[str, Any] = {"x": "epoch", "y": "loss of the fit", "lines": {}}
        curve["caption"] = "Each fit keeps the weights with the least validation loss."
        curve = self.record.curves.setdefault("Training", curve)
        for name, losses in history.items():
            epochs, values = curve["lines"].setdefault(name, [[], []])
            epochs += range(len(epochs), len(epochs) + len(losses))
            values += losses
        curve["log"] = all(value > 0 for _, values in curve["lines"].values() for value in values)

    def _present(self) -> "_Snapshot":
        """Ranking roots and running the loop take seconds, so they wait for a change."""
        state = self._state()
        if self._snapshot is None or self._snapshot.state != state:
            self._snapshot = _Snapshot(state, self.module.to_controller())
        return self._snapshot

    def _state(self) -> tuple[Any, ...]:
        module = self.module
        weights = [tensor.cpu().numpy().tobytes() for tensor in module.state_dict().values()]
        return module, module.settings(), len(module.examples or ()), weights


@dataclass
class _Snapshot:
    """What has been worked out for one state of the module."""

    state: tuple[Any, ...]
    controller: Controller
    validation: Validation | None = None


class Stage(ABC):
    """One step of a neural fit. As a dataclass, its fields are recorded as its settings."""

    def objection(self, case: Case) -> str:
        """Say why this stage cannot run on a case, or return nothing if it can."""
        return ""

    @abstractmethod
    def run(self, fit: Fit) -> str | None:
        """Change the fit's `module` or `data`, and say what came of it in a few words."""


class OnPlant(Stage):
    """A stage that runs the plant of a dynamic case."""

    def objection(self, case: Case) -> str:
        return "" if case.kind == "dynamic" else "it needs a dynamic model to run"
