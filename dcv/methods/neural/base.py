"""What every neural method does: gather examples, train, and gather more in closed loop."""

from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self

import numpy as np
import torch

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.control.law import Law
from dcv.control.signals import Signals
from dcv.data.dataset import Trajectory, trajectories
from dcv.data.examples import Examples, spread
from dcv.data.module import OptimalData
from dcv.data.scenarios import stream
from dcv.errors import ConfigError, DesignError
from dcv.evaluation.result import outcomes_table
from dcv.methods.base import Fit, Job, Method, chosen_measurements, signals_for
from dcv.methods.neural.backoff import calibrated
from dcv.methods.neural.feedback import Feedback
from dcv.models.network import Activation
from dcv.models.regression import Optimizer, Regression
from dcv.optimal.problem import Problem
from dcv.problem.case import Case
from dcv.settings import require_positive

_EPOCHS = {"lm": 150, "adam": 400}
_PATIENCE = {"lm": 30, "adam": 400}
_MOST_WEIGHTS_FOR_LM = 8000


@dataclass(frozen=True)
class Lesson:
    """What one network is being taught. `span` is the spread of each optimal input."""

    case: Case
    data: OptimalData
    signals: Signals
    columns: list[int]
    span: Array
    rng: np.random.Generator

    def sides(self, inputs: Array) -> Array:
        """Return 1 where an input sits on its upper bound, -1 on its lower one, and else 0."""
        edge = 1e-4 * self.span
        return (inputs > self.signals.upper - edge) * 1.0 - (inputs < self.signals.lower + edge)


@dataclass(frozen=True)
class Neural(Method):
    """Settings that are None are chosen for the case; see docs/configuration.md."""

    model: ClassVar[type[Regression]]

    measurements: list[str] | None = None
    window: int | None = None
    clock: bool | None = None
    width: int = 16
    depth: int = 2
    activation: Activation = "relu"
    optimizer: Optimizer = "lm"
    learning_rate: float = 1e-2
    batch_size: int = 256
    examples: int = 4000
    perturbed: int = 0
    rounds: int | None = None
    visits: int = 1500
    backoff: dict[str, float] | Literal["auto"] | None = None

    @abstractmethod
    def rows(self, lesson: Lesson, examples: Examples, purpose: str) -> list[Array]:
        """Return what the model trains on, its features first."""

    @abstractmethod
    def law(self, lesson: Lesson, model: Regression, examples: Examples) -> Law:
        """Return the law that holds the trained model's CV at zero."""

    def leading_inputs(self, lesson: Lesson) -> int:
        """Return how many of the features, at their start, are the inputs."""
        return 0

    def adapted(self, case: Case) -> Self:
        sizes = ("window", "width", "depth", "learning_rate", "batch_size", "examples", "visits")
        require_positive(self, "method", *sizes)
        require_positive(self, "method", "perturbed", "rounds", zero=True)
        read = {case.measurements[i].name for i in chosen_measurements(case, self.measurements)}
        if case.kind != "dynamic" and (self.perturbed or self.rounds or self.backoff):
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        if not case.sample_time and ((self.window or 1) > 1 or self.clock):
            raise ConfigError(f"{case.name!r} has no time, so there can be no window or clock.")
        if isinstance(self.backoff, dict):
            Problem(case, backoff=self.backoff)
        unknown = {s.name for s in case.states} | {
            d.name for d in case.disturbances if d.spread.std
        }
        hidden = case.kind == "dynamic" and bool(unknown - read or _noisy(case))
        window = self.window or (1 if not hidden else 4 if _noisy(case) else 2)
        rounds = 2 * hidden if self.rounds is None else self.rounds
        clock = case.horizon == "fixed" if self.clock is None else self.clock
        return replace(self, window=window, clock=clock, rounds=rounds)

    def fit(self, job: Job) -> Fit:
        if self.backoff == "auto" and job.case.constraints:
            return calibrated(job, lambda backoff: self._fit(job, backoff))
        return self._fit(job, self.backoff if isinstance(self.backoff, dict) else {})

    def _fit(self, job: Job, backoff: dict[str, float]) -> Fit:
        case, rng = job.case, stream("fitting", job.seed)
        data = job.data.backed_off(backoff) if backoff else job.data
        solved = (data.training, data.validation)
        parts = [[run.noisy(case, rng) for run in trajectories(case, s)] for s in solved]
        columns = chosen_measurements(case, self.measurements)
        signals = signals_for(
            case, columns, _seen(parts[0], columns), self.window or 1, bool(self.clock)
        )
        lesson = Lesson(case, data, signals, columns, np.ones(len(case.inputs)), rng)
        lesson = replace(
            lesson, span=spread(self._examples(lesson, parts[0], self.examples).inputs)
        )

        # With noise, the past inputs of an optimal run give away what only the optimiser knew. A
        # network would learn to rely on them, so there it learns from its own runs instead.
        leaky = signals.window > 1 and _noisy(case)
        if self.perturbed or self.rounds:
            feedback = Feedback(data.source, lesson.span, rows=1 if leaky else 5)
        if self.perturbed:
            for i, count in enumerate((self.perturbed, -(-self.perturbed // 5))):
                parts[i] += feedback.perturbed(solved[i], count, stream("feedback", job.seed, 0, i))
        history: dict[str, list[float]] = {"training": [], "validation": []}
        model, law = self._train(job, lesson, parts, None, history)
        for turn in range(1, 1 + (self.rounds or 0)):
            parts = [[], []] if leaky and turn == 1 else parts
            for i, count in enumerate((self.visits, -(-self.visits // 5))):
                runs = stream("feedback", job.seed, turn, i)
                parts[i] += feedback.visited(Controller(signals, law), count, runs)
            model, law = self._train(job, lesson, parts, None if leaky else model, history)

        if self.perturbed or self.rounds:
            tally = sum((solved.tally() for solved in feedback.solved), Counter())
            job.record.tables["Feedback data"] = outcomes_table(tally)
        job.record.metrics["validation_loss"] = min(model.history["validation"])
        job.record.metrics |= {"backoff": backoff} if self.backoff else {}
        job.record.curves["Training"] = {
            "caption": "The weights with the least validation loss are kept.",
            "x": "epoch",
            "y": "mean squared residual",
            "log": True,
            "lines": {name: [list(range(len(ys))), ys] for name, ys in history.items()},
        }
        signals = signals_for(
            case, columns, _seen(parts[0], columns), signals.window, signals.clock
        )
        return Fit(model, signals, law, parts[0] + parts[1])

    def _train(
        self,
        job: Job,
        lesson: Lesson,
        parts: list[list[Trajectory]],
        previous: Regression | None,
        history: dict[str, list[float]],
    ) -> tuple[Regression, Law]:
        """Train on the training and validation runs, from the previous weights if there are any."""
        examples = self._examples(lesson, parts[0], self.examples)
        rows = self.rows(lesson, examples, "training")
        held_out = self._examples(lesson, parts[1], max(self.examples // 2, 1))
        if not np.isfinite(rows[0]).all():
            raise DesignError("The network's features are not finite for some optimal samples.")
        model = self.model(
            rows[0].shape[1],
            len(lesson.span),
            self.width,
            self.depth,
            self.activation,
            self.optimizer,
            self.learning_rate,
            _PATIENCE[self.optimizer],
        )
        weights = sum(parameter.numel() for parameter in model.parameters())
        if self.optimizer == "lm" and weights > _MOST_WEIGHTS_FOR_LM:
            raise ConfigError(
                f"This network has {weights} weights, and Levenberg-Marquardt suits up to "
                f"{_MOST_WEIGHTS_FOR_LM}. Make it smaller, or use method.optimizer=adam."
            )
        if previous:
            model.load_state_dict(previous.state_dict())
        else:
            generator = torch.Generator().manual_seed(int(lesson.rng.integers(2**63)))
            model.network.initialise(rows[0], generator, self.leading_inputs(lesson))
        batch_size = self.batch_size if self.optimizer == "adam" else None
        lesson.data.serve(rows, self.rows(lesson, held_out, "validation"), batch_size)
        job.training.fit(model, lesson.data, _EPOCHS[self.optimizer])
        if not np.isfinite(model.history["validation"]).any():
            raise DesignError("Training gave NaN from its first epoch. Lower method.learning_rate.")
        for name, losses in model.history.items():
            history[name] += losses
        return model, self.law(lesson, model, examples)

    def _examples(self, lesson: Lesson, runs: list[Trajectory], count: int) -> Examples:
        def observe(measurements: Array, inputs: Array) -> Array:
            return lesson.signals.observations(measurements[:, lesson.columns], inputs)

        return Examples.of(runs, observe).thinned(count, lesson.rng)


def _noisy(case: Case) -> bool:
    """Whether chance enters a run after its start, so that no window can tell all."""
    sensors = (*case.measurements, *case.inputs)
    return any(s.error.std for s in sensors) or any(d.hold for d in case.disturbances)


def _seen(runs: list[Trajectory], columns: list[int]) -> Array:
    return np.concatenate([run.measurements[:, columns] for run in runs])
