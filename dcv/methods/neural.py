"""The neural methods: a network, what it observes, and the stages that train it."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self

from dcv.control.controller import Controller
from dcv.errors import ConfigError
from dcv.estimation.observing import chosen_measurements
from dcv.evaluation.result import outcomes_table
from dcv.examples.datamodule import OptimalDataModule
from dcv.examples.settings import ExampleSettings, NegativeSettings
from dcv.laws.roots import Rule
from dcv.loading import load
from dcv.methods.backoff import calibrated
from dcv.methods.base import Method
from dcv.methods.default_plan import Needs, PlanSettings, default_plan
from dcv.networks.mlp import Activation
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.settings import Auto, recordable, require_positive, spelt_out
from dcv.stages import Fit, Stage, plan
from dcv.training import parts
from dcv.training.closed_loop.module import closed_loop_objection, require_closed_loop
from dcv.training.dcv import DCV, ExplicitPolicy, Form
from dcv.training.forecast import require_predictable
from dcv.training.job import Job

_SIZES = ("width", "depth", "activation")


@dataclass(frozen=True, kw_only=True)
class Neural(PlanSettings, ExampleSettings, Method):
    """The settings that all neural methods share."""

    usual_loss: ClassVar[str]
    loss_for_branches: ClassVar[str | None] = None  # to start with, if the usual one averages them

    stages: list[Any] | Auto = None
    """The stages to run, in order, in place of the default plan."""
    network: Any = "mlp"
    """A built-in network's name, or a callable of (n_inputs, n_observation) that makes your own."""
    loss: Any | Auto = None
    """A built-in loss's name, or a callable of (h, batch). By default, the method's own."""
    optimizer: Any | Auto = None
    """`lm`, `adam` or a callable of the parameters. By default `lm`, or `adam` for a large network
    or a loss with no residuals."""
    pretrained: str | None = None
    """A checkpoint to fine-tune."""
    width: int | Auto = None
    """The units in each hidden layer. By default the network's own, which is 16 if it is built
    in. The default plan may widen an MLP of 16, and keeps any other width."""
    depth: int | Auto = None
    """The number of hidden layers. By default the network's own, which is 2 if it is built in."""
    activation: Activation | Auto = None
    """`relu`, `tanh` or `softplus`. By default the network's own, which is `relu` if it is built
    in."""
    learning_rate: float | Auto = None
    """The first rate of an optimiser other than `lm`; it falls along a cosine. By default the
    optimiser's own, which is 0.01 for `adam`."""
    batch_size: int = 256
    """The rows in each step of such an optimiser, negatives included."""
    attempts: int | Auto = None
    """The trainings from new random weights, of which the best on validation data is kept. By
    default 1, or 3 if the data has branches."""
    backoff: dict[str, float] | Literal["auto"] | None = None
    """By constraint, the margin by which it is tightened in the training data. `auto` calibrates
    the margins by fitting up to four times."""
    cascade: bool = True
    """Whether a static case is trained within its cascade, and gets one. The command line follows
    `evaluation.cascade` unless this is set."""

    @classmethod
    def objection(cls, case: Case) -> str:
        return "its rows are not optima" if getattr(case, "has_gradients", False) else ""

    @abstractmethod
    def untrained(self, network: Any, loss: Any, attempt: int) -> DCV:
        """Return a module with this network and loss, and the method's other settings."""

    def other_roots(self) -> list[Rule]:
        """Return the rules for choosing a root that may be tried beside the module's own."""
        return []

    def adapted(self, case: Case) -> Self:
        sizes = ("width", "depth", "learning_rate", "batch_size", "attempts")
        require_positive(self, "method", *sizes)
        self.require_suits(case, listed=self.stages is not None)
        if self.closed_loop or not self.cascade:
            require_closed_loop(case, self.cascade)
        stages = None if self.stages is None else _checked(case, self.stages)
        if case.kind != "dynamic" and self.backoff:
            raise ConfigError("method.perturbed, rounds and backoff need a dynamic model to run.")
        data = self._data(case, 0, None, self.backoff if isinstance(self.backoff, dict) else {})
        module = self._module(case, 0)
        if module.signals:
            data.observe_as(module.signals)
        columns = chosen_measurements(case, data.settings.measurements)
        read = {case.measurements[i].name for i in columns}
        if case.kind == "table" and not case.sample_time and read & set(names(case.inputs)):
            raise ConfigError(
                "An input is among the measurements too, so a CV would only learn that it equals "
                "itself. Leave it out of the measurements."
            )
        chosen = {name: getattr(data.settings, name) for name in ("memory", "window", "clock")}
        return replace(self, stages=stages, **chosen)

    def fit(self, job: Job) -> Controller:
        if job.case.kind == "table" and not job.case.sample_time:
            job.record.notes.append(
                "Optimal steady states do not show how the measurements follow the inputs. This CV "
                "holds only if they barely do; otherwise give a gain and use gsoc."
            )
        if job.case.kind == "table":
            job.record.notes.append(
                "This controller only imitates the table, and is no better than the operation in "
                "it. For an ordinary log, fit a model with dcv.calibrate, and a controller to that."
            )
        if job.case.reads_time and not self.clock:
            job.record.notes.append(
                "The model reads the time, but method.clock is off, so the controller does not."
            )
        if self.backoff == "auto" and job.case.constraints:
            controller = calibrated(job, partial(self._fitted, job))
        else:
            controller = self._fitted(job, self.backoff if isinstance(self.backoff, dict) else {})
        if count := sum(job.data.dominated.values()):
            job.record.notes.append(
                f"{count} runs were left out of the fit as only locally optimal: runs from similar "
                "starts reach a clearly lower cost with other inputs."
            )
        if job.data.relabelled:
            job.record.tables["Relabelled states"] = outcomes_table(job.data.relabelled)
        return controller

    def loss_for(self, case: Case) -> Any:
        return self.usual_loss if self.loss is None else self.loss

    def _fitted(self, job: Job, backoff: dict[str, float]) -> Controller:
        """Run the plan on data with this back-off, and record the settings that repeat it."""
        if self.backoff:
            job.record.metrics["backoff"] = backoff
        data = self._data(job.case, job.seed, job.data.source.settings, backoff)
        if self.stages is None:
            stages = list(default_plan(data, self, self._needs(job.case)))
        else:
            stages = [(stage, "method.stages lists it") for stage in self.stages]
        attempts = 1 if self.pretrained else self.attempts
        own = partial(self._module, job.case), attempts, self.risk, self.cascade
        fit = Fit(job.case, data, job.training, job.seed, job.record, *own)
        plan.run(stages, fit)
        job.data = fit.data
        job.record.config["method"] = self._settled(fit, [stage for stage, _ in stages], backoff)
        return fit.controller

    def _needs(self, case: Case) -> Needs:
        one_optimum = case.optima == "global"
        suits = one_optimum and not (self.backoff or closed_loop_objection(case))
        return Needs(
            closed_loop=suits,
            widens=not self.pretrained and self._is_usual_mlp(),
            restarts=not self.pretrained,
            roots=self.other_roots(),
            first_loss=None if one_optimum or self.pretrained else self.loss_for_branches,
        )

    def _settled(self, fit: Fit, stages: list[Stage], backoff: dict[str, float]) -> dict[str, Any]:
        """Return the settings with which a fit runs these very stages, from this first network."""
        planning = {field.name for field in fields(PlanSettings)}
        config = {name: value for name, value in spelt_out(self).items() if name not in planning}
        config |= {"stages": list(map(plan.described, stages)), "backoff": backoff or None}
        first = fit.new_module(0).settings()
        config |= {role: first[role] for role in ("network", "loss", "optimizer") if first[role]}
        if not self.pretrained and parts.is_built_in(self._network()):
            config |= {name: first["network"][name] for name in _SIZES}
        if "radius" in config:
            config["radius"] = fit.data.radius
        return recordable(config)

    def _data(
        self, case: Case, seed: int, settings: Any, backoff: dict[str, float]
    ) -> OptimalDataModule:
        known = (field.name for field in fields(NegativeSettings))
        options = {name: getattr(self, name, None) for name in known}
        data = OptimalDataModule(case, seed, data=settings, backoff=backoff, perturbed=0, **options)
        data.batch_rows = self.batch_size
        return data

    def _network(self) -> Any:
        sizes = {name: getattr(self, name) for name in _SIZES if getattr(self, name) is not None}
        return copy.deepcopy(parts.resolved("network", self.network, **sizes))

    def _is_usual_mlp(self) -> bool:
        """Whether the network is the built-in MLP at its default width, however that was said."""
        given, usual = (
            parts.described(n) for n in (self._network(), parts.NAMED["network"]["mlp"])
        )
        return all(given.get(key) == usual[key] for key in ("_target_", "width"))

    def _module(self, case: Case, attempt: int) -> DCV:
        if not self.pretrained:
            return self.untrained(self._network(), self.loss_for(case), attempt)
        network = parts.resolved("network", self.network)  # a built-in one is in the checkpoint
        own = {"network": None if parts.is_built_in(network) else self.network, "loss": self.loss}
        module = load(self.pretrained, optimizer=self.optimizer, **own).module
        if not isinstance(module, DCV):
            raise ConfigError(f"method.pretrained needs a network, and {self.pretrained} has none.")
        module.learning_rate = self.learning_rate or module.learning_rate
        return module


def _checked(case: Case, given: list[Any]) -> list[Stage]:
    if not (stages := list(map(plan.resolved, given))):
        raise ConfigError("method.stages is empty. Leave it out for the default plan.")
    for stage in stages:
        if objection := stage.objection(case):
            raise ConfigError(
                f"The stage {type(stage).__name__} does not suit {case.name!r}: {objection}."
            )
    return stages


@dataclass(frozen=True, kw_only=True)
class Explicit(Neural):
    """The baseline: u = policy(observation)."""

    name = "explicit"
    usual_loss = "regression"

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static":
            return "at steady state the measurements depend on the input, so no policy is explicit"
        return super().objection(case)

    def untrained(self, network: Any, loss: Any, attempt: int) -> DCV:
        rate = self.learning_rate
        return ExplicitPolicy(network, loss, self.optimizer, learning_rate=rate, attempt=attempt)


@dataclass(frozen=True, kw_only=True)
class Implicit(Neural):
    """c = h(u, observation), held at zero by a root finder or by feedback."""

    form: Form = "implicit"
    """`implicit`, `forecast` (c also reads predicted states) or `none` (c reads the last input,
    and is held at zero by integral action)."""
    forecast_steps: int = 1
    """The samples that the form `forecast` predicts."""
    feedback_gain: float = 1.0
    """The gain of the integral action of the form `none`."""
    root: Rule | Auto = None
    """Where the search for a root starts: `cost_to_go`, `previous` or `first`. By default
    `cost_to_go`, unless hard example mining finds that `previous` does better."""

    def adapted(self, case: Case) -> Self:
        if self.form == "forecast":
            read = chosen_measurements(case, self.measurements)
            require_predictable(case, [case.measurements[i].name for i in read])
            if self.memory is None:
                return replace(self, memory="window").adapted(case)
            if self.memory != "window":
                raise ConfigError("method.form=forecast needs method.memory=window.")
        return super().adapted(case)

    def other_roots(self) -> list[Rule]:
        return [] if self.root else ["previous"]

    def untrained(self, network: Any, loss: Any, attempt: int) -> DCV:
        return DCV(
            network,
            loss,
            self.optimizer,
            learning_rate=self.learning_rate,
            form=self.form,
            forecast_steps=self.forecast_steps,
            feedback_gain=self.feedback_gain,
            root=self.root or "cost_to_go",
            tau=getattr(self, "tau", 1.0),
            attempt=attempt,
        )


@dataclass(frozen=True, kw_only=True)
class Dcv(Implicit, NegativeSettings):
    """By default with the contrastive loss: Eq. 19 and Algorithm 2 of Zhou et al."""

    name = "dcv"
    usual_loss = "contrastive"

    tau: float = 1.0
    """The slope of c in u."""

    def loss_for(self, case: Case) -> Any:
        if case.kind == "static":  # its negatives are other steady states, which are in the data
            return "regression" if self.loss is None else self.loss
        more = {"negatives": self.negatives} if self.negatives else {}
        return parts.resolved("loss", super().loss_for(case), **more)


@dataclass(frozen=True, kw_only=True)
class DcvLocal(Implicit):
    """By default with the gain-normalised loss: Eq. 18 of Zhou et al."""

    name = "dcv_local"
    usual_loss = "gain_normalised"
    loss_for_branches = "contrastive"

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static":
            return (
                "at steady state `dcv` fits a nonlinear CV and `gsoc` has the gain-normalised loss"
            )
        return super().objection(case)
