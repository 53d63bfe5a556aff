"""What every neural method does: gather examples, train, and gather more in closed loop."""

from abc import abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal, Self

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.control.law import Law
from dcv.control.signals import Signals
from dcv.data.dataset import Trajectory, trajectories
from dcv.data.examples import Examples, column_scales
from dcv.data.scenarios import stream
from dcv.errors import ConfigError
from dcv.evaluation.result import outcomes_table
from dcv.methods.base import Fit, Job, chosen_measurements, signals_for
from dcv.methods.neural.backoff import calibrated
from dcv.methods.neural.feedback import Feedback
from dcv.methods.neural.networked import Networked
from dcv.models.regression import Regression
from dcv.optimal.problem import Problem
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.settings import require_positive

FAR = 1e6  # in standard deviations


@dataclass(frozen=True)
class Lesson:
    """What one network is being taught. `span` is the spread of each optimal input."""

    case: Case
    signals: Signals
    span: Array
    rng: np.random.Generator

    def leeway(self, inputs: Array) -> tuple[Array, Array]:
        """Return how far below and above these optimal inputs an answer is just as good.

        That is nothing, except at a bound: any answer beyond it gives the same input.
        """
        edge = 1e-4 * self.span
        lowest, highest = inputs < self.signals.lower + edge, inputs > self.signals.upper - edge
        return np.where(lowest, FAR, 0.0), np.where(highest, FAR, 0.0)


@dataclass(frozen=True)
class Neural(Networked):
    """Settings that are None are chosen for the case; see docs/configuration.md."""

    measurements: list[str] | None = None
    window: int | None = None
    clock: bool | None = None
    examples: int = 4000
    perturbed: int = 0
    rounds: int | None = None
    visits: int = 1500
    backoff: dict[str, float] | Literal["auto"] | None = None

    @classmethod
    def objection(cls, case: Case) -> str:
        return "its rows are not optima" if getattr(case, "has_gradients", False) else ""

    @abstractmethod
    def rows(self, lesson: Lesson, examples: Examples) -> list[Array]:
        """Return what the model trains on, its features first."""

    @abstractmethod
    def law(self, lesson: Lesson, model: Regression, examples: Examples) -> Law:
        """Return the law that holds the trained model's CV at zero."""

    def leading_inputs(self, lesson: Lesson) -> int:
        """Return how many of the features, at their start, are the inputs."""
        return 0

    def taught(
        self, job: Job, lesson: Lesson, parts: list[Examples], previous: Regression | None
    ) -> Regression:
        """Train on the training and the validation examples."""
        rows = [self.rows(lesson, examples) for examples in parts]
        return self.trained(job, rows, self.leading_inputs(lesson), previous)

    def adapted(self, case: Case) -> Self:
        sizes = ("window", "width", "depth", "learning_rate", "batch_size", "examples", "visits")
        require_positive(self, "method", *sizes, "attempts")
        require_positive(self, "method", "perturbed", "rounds", zero=True)
        columns = chosen_measurements(case, self.measurements)
        read = {case.measurements[i].name for i in columns}
        if case.kind != "dynamic" and (self.perturbed or self.rounds or self.backoff):
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        if not case.sample_time and ((self.window or 1) > 1 or self.clock):
            raise ConfigError(f"{case.name!r} has no time, so there can be no window or clock.")
        if case.kind == "table" and not case.sample_time and read & set(names(case.inputs)):
            raise ConfigError(
                "An input is among the measurements too, so a CV would only learn that it equals "
                "itself. Leave it out of the measurements."
            )
        if isinstance(self.backoff, dict):
            Problem(case, backoff=self.backoff)
        hidden = case.kind == "dynamic" and (noisy(case) or not _tells_all(case, columns))
        window = self.window or (1 if not hidden else 4 if noisy(case) else 2)
        rounds = 2 * hidden if self.rounds is None else self.rounds
        clock = case.horizon == "fixed" if self.clock is None else self.clock
        return replace(self, window=window, clock=clock, rounds=rounds)

    def fit(self, job: Job) -> Fit:
        if job.case.kind == "table" and not job.case.sample_time:
            job.record.notes.append(
                "Optimal steady states do not show how the measurements follow the inputs. This CV "
                "holds only if they barely do; otherwise give a gain and use gsoc."
            )
        if self.backoff == "auto" and job.case.constraints:
            return calibrated(job, lambda backoff: self._fit(job, backoff))
        return self._fit(job, self.backoff if isinstance(self.backoff, dict) else {})

    def _fit(self, job: Job, backoff: dict[str, float]) -> Fit:
        case, rng = job.case, stream("fitting", job.seed)
        data = job.data.backed_off(backoff) if backoff else job.data
        solved = (data.training, data.validation)
        parts = [[run.noisy(case, rng) for run in trajectories(case, s)] for s in solved]
        columns = chosen_measurements(case, self.measurements)

        def described(runs: list[Trajectory]) -> Signals:
            seen = np.concatenate([run.measurements[:, columns] for run in runs])
            return signals_for(case, columns, seen, self.window or 1, bool(self.clock))

        def examples_of(runs: list[Trajectory], count: int) -> Examples:
            every = Examples.of(runs, lambda y, u: signals.observations(y[:, columns], u))
            return every.thinned(count, rng)

        def train(previous: Regression | None) -> tuple[Regression, Law]:
            examples = examples_of(parts[0], self.examples)
            held_out = examples_of(parts[1], -(-self.examples // 2))
            model = self.taught(replace(job, data=data), lesson, [examples, held_out], previous)
            return model, self.law(lesson, model, examples)

        signals = described(parts[0])
        lesson = Lesson(
            case, signals, column_scales(examples_of(parts[0], self.examples).inputs), rng
        )
        if backoff or self.backoff:
            job.record.metrics["backoff"] = backoff
        if not (self.perturbed or self.rounds):
            model, law = train(None)
            return Fit(model, signals, law, parts[0] + parts[1])

        # With noise, the past inputs of an optimal run give away what only the optimiser knew. A
        # network would learn to rely on them, so there it learns from its own runs instead.
        leaky = signals.window > 1 and noisy(case)
        feedback = Feedback(data.source, lesson.span, rows=1 if leaky else 5)
        for i, count in enumerate(_with_validation(self.perturbed)):
            parts[i] += feedback.perturbed(solved[i], count, stream("feedback", job.seed, 0, i))
        model, law = train(None)
        for turn in range(1, 1 + (self.rounds or 0)):
            parts = [[], []] if leaky and turn == 1 else parts
            for i, count in enumerate(_with_validation(self.visits)):
                runs = stream("feedback", job.seed, turn, i)
                parts[i] += feedback.visited(Controller(signals, law), count, runs)
            model, law = train(None if leaky else model)
        tally = sum((batch.tally() for batch in feedback.solved), Counter[str]())
        job.record.tables["Feedback data"] = outcomes_table(tally)
        return Fit(model, described(parts[0]), law, parts[0] + parts[1])


def noisy(case: Case) -> bool:
    """Whether chance enters a run after its start, so that no window can tell all."""
    sensors = (*case.measurements, *case.inputs)
    return any(s.error.std for s in sensors) or any(d.hold for d in case.disturbances)


def _tells_all(case: Case, columns: list[int]) -> bool:
    """Whether one reading of these measurements can fix every state and uncertain disturbance."""
    x, _, _, d, _ = point = case.measure.sx_in()
    uncertain = [
        d[i] for i, disturbance in enumerate(case.disturbances) if disturbance.distribution.std
    ]
    unknown = ca.vertcat(x, *uncertain)
    return (
        ca.sprank(ca.jacobian_sparsity(case.measure(*point)[columns], unknown)) == unknown.numel()
    )


def _with_validation(count: int) -> tuple[int, ...]:
    return (count, -(-count // 5)) if count else ()
