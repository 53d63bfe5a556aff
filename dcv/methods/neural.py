"""The neural methods: train a module on optimal data, and then on the states that it visits."""

import copy
import logging
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

from dcv.control.controller import Controller
from dcv.errors import ConfigError, DesignError
from dcv.estimation.observing import chosen_measurements, usual_window
from dcv.evaluation.result import outcomes_table
from dcv.examples.datamodule import RELABELLED, OptimalDataModule
from dcv.examples.settings import Memory
from dcv.laws.roots import Rule
from dcv.loading import load
from dcv.methods.backoff import calibrated
from dcv.methods.base import Job, Method
from dcv.methods.improvement import improved
from dcv.methods.switching import refined, switches
from dcv.networks.mlp import Activation
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.settings import require_positive
from dcv.training import parts
from dcv.training.closed_loop.stage import ClosedLoopTraining, require_closed_loop
from dcv.training.dcv import DCV, ExplicitPolicy, Form
from dcv.training.forecast import require_predictable

log = logging.getLogger(__name__)

_ROUNDS = 2  # of DAgger, where optimal runs alone are not enough
_WIDTH_FOR_JUMPS, _ATTEMPTS = 24, 3


@dataclass(frozen=True)
class Neural(Method):
    """Options that are None are chosen for the case; see `dcv.options.MethodOptions`."""

    network: Any = None
    loss: Any = None
    optimizer: Any = None
    pretrained: str | None = None
    width: int | None = None
    depth: int | None = None
    activation: Activation | None = None
    learning_rate: float | None = None
    batch_size: int = 256
    attempts: int | None = None
    measurements: list[str] | None = None
    memory: Memory | None = None
    window: int | None = None
    clock: bool | None = None
    examples: int = 4000
    perturbed: int | None = None
    rounds: int | None = None
    visits: int | None = None
    backoff: dict[str, float] | Literal["auto"] | None = None
    closed_loop: int | None = None
    risk: float | None = None
    cascade: bool = True

    @classmethod
    def objection(cls, case: Case) -> str:
        return "its rows are not optima" if getattr(case, "has_gradients", False) else ""

    @abstractmethod
    def module(self, case: Case, attempt: int) -> DCV:
        """Return an untrained module."""

    def rules(self) -> list[Rule]:
        """Return the rules for choosing a root that may be tried."""
        return ["cost_to_go"]

    def data_options(self, case: Case) -> dict[str, Any]:
        """Return the arguments of the data module."""
        shared = ("measurements", "memory", "window", "clock", "examples", "perturbed")
        return {name: getattr(self, name) for name in shared}

    def adapted(self, case: Case) -> Self:
        sizes = ("width", "depth", "learning_rate", "batch_size", "visits", "attempts")
        require_positive(self, "method", *sizes)
        require_positive(self, "method", "rounds", "closed_loop", zero=True)
        if self.closed_loop or self.risk is not None or not self.cascade:
            require_closed_loop(case, self.risk, self.cascade)
        if self.risk and (self.closed_loop == 0 or self.backoff == "auto"):
            raise ConfigError(
                "method.risk is kept by closed-loop training, so it goes with neither "
                "method.closed_loop=0 nor method.backoff=auto."
            )
        if case.kind != "dynamic" and (self.rounds or self.backoff):
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        given = self.backoff if isinstance(self.backoff, dict) else None
        data = self._data(case, 0, None, given)
        if self.pretrained:
            data.observe_as(load(self.pretrained, network=self.network).signals)
        else:
            self.module(case, 0)
        columns = chosen_measurements(case, data.settings.measurements)
        read = {case.measurements[i].name for i in columns}
        if case.kind == "table" and not case.sample_time and read & set(names(case.inputs)):
            raise ConfigError(
                "An input is among the measurements too, so a CV would only learn that it equals "
                "itself. Leave it out of the measurements."
            )
        chosen = {name: getattr(data.settings, name) for name in ("memory", "window", "clock")}
        if self.rounds is None and chosen["memory"] != "kalman" and usual_window(case, columns) > 1:
            chosen["rounds"] = _ROUNDS
        return replace(self, **chosen)

    def fit(self, job: Job) -> Controller:
        if job.case.kind == "table" and not job.case.sample_time:
            job.record.notes.append(
                "Optimal steady states do not show how the measurements follow the inputs. This CV "
                "holds only if they barely do; otherwise give a gain and use gsoc."
            )
        if job.case.reads_time and not self.clock:
            job.record.notes.append(
                "The model reads the time, but method.clock is off, so the controller does not."
            )
        if self.backoff == "auto" and job.case.constraints:
            return calibrated(job, lambda backoff: self._fit(job, backoff))
        return self._fit(job, self.backoff if isinstance(self.backoff, dict) else {})

    def first_module(self, job: Job) -> DCV:
        """Return the best on validation data of `attempts` modules, each trained from its start."""
        if self.pretrained:
            return _best(job, [self._pretrained()])
        return _best(job, [self.module(job.case, i) for i in self.starts(job)])

    def starts(self, job: Job) -> range:
        """Number the attempts. Where examples branch or jump, first weights matter."""
        return range(self.attempts or (1 if job.data.branch_gap is None else _ATTEMPTS))

    def network_part(self) -> Any:
        sizes = {name: getattr(self, name) for name in ("width", "depth", "activation")}
        given = {name: value for name, value in sizes.items() if value is not None}
        network = "mlp" if self.network is None else self.network
        return copy.deepcopy(parts.resolved("network", network, **given))

    def _data(
        self, case: Case, seed: int, settings: Any, backoff: dict[str, float] | None
    ) -> OptimalDataModule:
        own = copy.copy(case)  # this method's options hold the case's defaults for it already
        own.defaults = {key: value for key, value in case.defaults.items() if key != "dcv"}
        options = self.data_options(case)
        return OptimalDataModule(own, seed, data=settings, backoff=backoff, **options)

    def _pretrained(self) -> DCV:
        assert self.pretrained
        own = {"network": self.network, "loss": self.loss, "optimizer": self.optimizer}
        module = load(self.pretrained, **own).module
        if not isinstance(module, DCV):
            raise ConfigError(f"method.pretrained needs a network, and {self.pretrained} has none.")
        module.learning_rate = self.learning_rate or module.learning_rate
        return module

    def _fit(self, job: Job, backoff: dict[str, float]) -> Controller:
        data = self._supplied(job, backoff)
        if backoff or self.backoff:
            job.record.metrics["backoff"] = backoff
        case, module = job.case, self.first_module(job)
        rounds, visits = self.rounds or 0, self.visits or data.usual_visits
        trains_on = self._suits(case) if self.closed_loop is None else self.closed_loop > 0
        trains_on |= bool(self.risk)
        untrained = None
        if self.rounds is None and switches(data):
            module = refined(job, module, partial(self._retrained, job), self.rules(), self.visits)
        else:
            if self.rounds is None and data.rides_constraints and not trains_on:
                rounds = _ROUNDS
            for _ in range(rounds):
                data.relabel(module.to_controller(), visits)
                module = self.first_module(job) if data.leaks else _best(job, [module])
            if case.kind == "dynamic" and not self.pretrained:
                untrained = partial(self.module, case)
        if trains_on:
            stage = ClosedLoopTraining(module, data, self.risk, self.cascade)
            unset = self.perturbed is None and self.rounds is None and not data.perturbed
            if untrained and unset and not data.leaks and stage.strays:
                stage = self._steadied(job, stage)
            options = self.closed_loop, self.risk, self._sized_freely, untrained
            controller = improved(job, stage, *options)
        else:
            controller, job.record.config["method"]["closed_loop"] = module.to_controller(), 0
        data = job.data
        if count := sum(data.dominated.values()):
            job.record.notes.append(
                f"{count} runs were left out of the fit as only locally optimal: runs from similar "
                "starts reach a clearly lower cost with other inputs."
            )
        if data.relabelled:
            job.record.tables["Relabelled states"] = outcomes_table(data.relabelled)
        used = controller.entries["hyper_parameters"]
        sizes = {name: used["network"].get(name) for name in ("width", "depth", "activation")}
        config = job.record.config["method"]
        config |= {name: value for name, value in used.items() if name in config} | sizes
        config |= {"rounds": rounds, "visits": visits, "perturbed": data.perturbed}
        config["attempts"] = len(self.starts(job))
        if "radius" in config:
            config["radius"] = data.radius
        return controller

    def _steadied(self, job: Job, stage: ClosedLoopTraining) -> ClosedLoopTraining:
        """Fit again with perturbed states, and go on with that fit if its loop does better."""
        log.info("The closed loop strays from the optimal runs, so states off them are added.")
        before = job.data, dict(job.record.metrics)
        data = replace(self, perturbed=RELABELLED)._supplied(job, job.data.source.backoff)
        other = ClosedLoopTraining(self.first_module(job), data, self.risk, self.cascade)
        if other.starts_ahead_of(stage):
            return other
        log.info("That did not help, so the first fit stays.")
        job.data, job.record.metrics = before
        return stage

    def _supplied(self, job: Job, backoff: dict[str, float]) -> OptimalDataModule:
        """Give a job this method's data."""
        job.data = self._data(job.case, job.seed, job.data.source.settings, backoff)
        job.data.batch_rows = self.batch_size
        return job.data

    def _suits(self, case: Case) -> bool:
        """Closed-loop training would use up a back-off, and lose the roots that it never takes."""
        return case.kind in ("dynamic", "static") and case.optima == "global" and not self.backoff

    @property
    def _sized_freely(self) -> bool:
        return not (self.pretrained or self.network or self.width)

    def _retrained(self, job: Job, module: DCV, turn: int) -> DCV:
        """Train on. At first start afresh with the room that jumps need, if the size is open."""
        if turn == 1 and self._sized_freely:
            module = replace(self, width=_WIDTH_FOR_JUMPS).module(job.case, 0)
        return _best(job, [module])


@dataclass(frozen=True)
class Explicit(Neural):
    """The baseline: u = policy(observation)."""

    name = "explicit"

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static":
            return "at steady state the measurements depend on the input, so no policy is explicit"
        return super().objection(case)

    def module(self, case: Case, attempt: int) -> DCV:
        own = self.network_part(), self.loss, self.optimizer
        return ExplicitPolicy(*own, learning_rate=self.learning_rate, attempt=attempt)


@dataclass(frozen=True)
class Implicit(Neural):
    """c = h(u, observation), held at zero by a root finder or by feedback."""

    form: Form = "implicit"
    forecast_steps: int = 1
    feedback_gain: float = 1.0
    root: Rule | None = None

    def adapted(self, case: Case) -> Self:
        if self.form == "forecast":
            read = chosen_measurements(case, self.measurements)
            require_predictable(case, [case.measurements[i].name for i in read])
            if self.memory is None:
                return replace(self, memory="window").adapted(case)
            if self.memory != "window":
                raise ConfigError("method.form=forecast needs method.memory=window.")
        return super().adapted(case)

    def rules(self) -> list[Rule]:
        return [self.root] if self.root else ["cost_to_go", "previous"]

    def module_with(self, loss: Any, attempt: int, tau: float = 1.0) -> DCV:
        return DCV(
            self.network_part(),
            loss,
            self.optimizer,
            learning_rate=self.learning_rate,
            form=self.form,
            forecast_steps=self.forecast_steps,
            feedback_gain=self.feedback_gain,
            root=self.rules()[0],
            tau=tau,
            attempt=attempt,
        )


@dataclass(frozen=True)
class Dcv(Implicit):
    """By default with the contrastive loss: Eq. 19 and Algorithm 2 of Zhou et al."""

    name = "dcv"

    tau: float = 1.0
    radius: float | None = None
    negatives: int | None = None

    def data_options(self, case: Case) -> dict[str, Any]:
        return super().data_options(case) | {"radius": self.radius, "negatives": self.negatives}

    def module(self, case: Case, attempt: int) -> DCV:
        loss = self.loss  # at steady state the negatives are other steady states, in the data
        if self.negatives and case.kind != "static":
            loss = parts.resolved("loss", loss or "contrastive", negatives=self.negatives)
        return self.module_with(loss, attempt, self.tau)


@dataclass(frozen=True)
class DcvLocal(Implicit):
    """By default with the gain-normalised loss: Eq. 18 of Zhou et al."""

    name = "dcv_local"

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static":
            return (
                "at steady state `dcv` fits a nonlinear CV and `gsoc` has the gain-normalised loss"
            )
        return super().objection(case)

    def data_options(self, case: Case) -> dict[str, Any]:
        return super().data_options(case) | {"radius": case.defaults.get("dcv", {}).get("radius")}

    def module(self, case: Case, attempt: int) -> DCV:
        return self.module_with(self.loss or "gain_normalised", attempt)

    def first_module(self, job: Job) -> DCV:
        """With several optima, start from a contrastive fit: Eq. 18 alone averages them."""
        if job.case.optima == "global" or self.pretrained:
            return super().first_module(job)
        module = _best(job, [self.module_with("contrastive", i) for i in self.starts(job)])
        module.loss = self.module(job.case, 0).loss
        return _best(job, [module])


def _best(job: Job, modules: list[DCV]) -> DCV:
    """Train each module, and return the best on validation data. Its curves go into the record."""
    histories = [job.train(module) for module in modules]
    scores = [float(module.score(job.data.batch("validation"))) for module in modules]
    best = min(
        range(len(modules)), key=lambda i: scores[i] if math.isfinite(scores[i]) else math.inf
    )
    if not math.isfinite(scores[best]):
        raise DesignError("Training gave NaN from its first epoch. Lower method.learning_rate.")
    job.record.metrics["validation_loss"] = scores[best]
    curve: dict[str, Any] = {"x": "epoch", "y": "loss of the fit", "lines": {}}
    curve["caption"] = "Each fit keeps the weights with the least validation loss."
    curve = job.record.curves.setdefault("Training", curve)
    for name, losses in histories[best].items():
        epochs, values = curve["lines"].setdefault(name, [[], []])
        epochs += range(len(epochs), len(epochs) + len(losses))
        values += losses
    curve["log"] = all(value > 0 for _, values in curve["lines"].values() for value in values)
    return modules[best]
