"""The neural models of Zhou et al., "Dynamic Controlled Variables Based Dynamic SOC"."""

import copy
import inspect
import logging
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from dcv import losses, networks
from dcv.checkpoint import as_arrays, as_tensors
from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.control.stored import content_of, description_in, guard_in, unranked_content
from dcv.data.examples import Examples
from dcv.errors import CheckpointError, ConfigError, DesignError, suggestion
from dcv.estimation.signals import Signals
from dcv.examples.datamodule import OptimalDataModule
from dcv.examples.scaling import Scaling
from dcv.laws.branches import root_law
from dcv.laws.law import FeedbackLaw, Law
from dcv.laws.roots import Branches, RootLaw, Rule
from dcv.networks.seeding import seeded
from dcv.settings import require_positive
from dcv.symbolic.formula import Formula
from dcv.tracing.graph import Graph
from dcv.tracing.untraced import Untraced
from dcv.training import parts
from dcv.training.forecast import Forecast, predictor
from dcv.training.module import MOST_WEIGHTS_FOR_LM, CVModule, Scheduler
from dcv.training.tracer import Physical, Tracer

log = logging.getLogger(__name__)

Form = Literal["implicit", "forecast", "none"]
_CHECKED = 32  # examples at which the traced function is compared with torch


class DCV(CVModule):
    """A dynamic controlled variable c = h(u, observation), as a LightningModule.

    The network is made when the module first meets its data. On a static case c reads the
    measurements alone, and the network is to give the move to the optimum.

    Args:
        network: a callable of (n_inputs, n_observation), or "mlp", "monotone" or "gru". It makes
            a module whose `forward(u, observation)` maps standardised rows to c.
        loss: a callable of (h, batch), or the name of one in `dcv.losses`; by default contrastive.
        optimizer: a callable of the parameters, "lm" or "adam". The default is Levenberg-Marquardt
            for a small network whose loss has residuals, and else Adam.
        learning_rate: of an optimiser other than Levenberg-Marquardt, in place of its own.
        scheduler: a callable of the optimiser. By default the rate falls along a cosine.
        form: "implicit", "forecast" (the observation also holds the states that the nominal model
            predicts over `forecast_steps`) or "none" (c reads the last input, and is held at zero
            by integral action with `feedback_gain`).
        root: where the search for a root starts; see docs/methods.md.
        tau: the slope dc/du, in the units of u.
        dtype: of training. A controller always computes in float64.
        attempt: numbers the first weights, so that modules with one seed can start differently.
    """

    name = "dcv"
    network: nn.Module

    def __init__(
        self,
        network: parts.Network | None = None,
        loss: parts.Loss | None = None,
        optimizer: parts.Optimizer | None = None,
        *,
        learning_rate: float | None = None,
        scheduler: Scheduler | None = None,
        form: Form = "implicit",
        forecast_steps: int = 1,
        feedback_gain: float = 1.0,
        root: Rule = "cost_to_go",
        tau: float = 1.0,
        dtype: torch.dtype = torch.float64,
        attempt: int = 0,
    ) -> None:
        super().__init__(loss, optimizer, learning_rate, scheduler, dtype)
        # Kept out of the submodules, as a network that is already made joins them as `network`.
        self._maker = [parts.resolved("network", "mlp" if network is None else network)]
        self.form, self.forecast_steps, self.feedback_gain = form, forecast_steps, feedback_gain
        self.root, self.tau, self.attempt = root, tau, attempt
        require_positive(self, "method", "forecast_steps", "feedback_gain", "tau")
        for role, given, known in (("form", form, Form), ("root", root, Rule)):
            if given not in get_args(known):
                raise ConfigError(f"Unknown {role} {given!r}. {suggestion(given, get_args(known))}")
        self.forecast: Forecast | None = None
        self.steady = False
        self.examples: Examples | None = None  # those last trained on, by which roots are ranked
        self.branches: Branches | None = None  # in their place, from a checkpoint of format 1
        self._tracer = Tracer()
        self.save_hyperparameters(self.settings())

    @property
    def is_policy(self) -> bool:
        """Whether the network gives an input, and c is u less that."""
        return self.steady

    @property
    def quick_for_lm(self) -> int:
        plain = isinstance(self.network, networks.MLP)
        return MOST_WEIGHTS_FOR_LM if plain else super().quick_for_lm

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        if self.forecast:
            predicted = self.forecast(*self.scaling.physical(u, observation))
            observation = torch.cat([observation, predicted], dim=1)
        if not self.is_policy:
            return self.network(u, observation)
        if len(inspect.signature(self.network.forward).parameters) == 1:
            return u - self.network(observation)
        return u - self.network(torch.zeros_like(u), observation)

    def cv(self, u: Tensor, observation: Tensor) -> Tensor:
        scaling = self.scaling
        u = torch.zeros_like(u) if self.steady else scaling.inputs(u)
        return self(u, scaling.observation(observation)) @ (self.tau * scaling.basis.T)

    def adapt(self, data: OptimalDataModule) -> None:
        examples, signals = data.examples(), data.signals
        if not np.isfinite(examples.points).all():
            raise DesignError("The observation is not finite for some optimal samples.")
        self.examples, self.branches, fresh = examples, None, self.signals is None
        if self.signals:  # it has seen both ranges
            seen_lower = np.minimum(self.signals.seen_lower, signals.seen_lower)
            seen_upper = np.maximum(self.signals.seen_upper, signals.seen_upper)
            self.signals = replace(signals, seen_lower=seen_lower, seen_upper=seen_upper)
        else:
            predicts = self.form == "forecast"
            formula = predictor(data.case, signals, self.forecast_steps) if predicts else None
            self.build(signals, data.case.kind == "static", formula)
        self.loss = self.loss or (losses.Regression() if self.is_policy else losses.Contrastive())
        if fresh:
            self._standardise(data)

    def build(self, signals: Signals, steady: bool, forecast: Formula | None = None) -> None:
        """Make the network and the scales, whose values the data or a checkpoint then gives."""
        n_u, n_forecast = len(signals.inputs), forecast.sizes[-1] if forecast else 0
        (maker,), n_extra = self._maker, signals.clock + n_forecast
        layout = networks.Layout(signals.reading_size, n_u, signals.window, n_extra)
        with seeded(hash((self.seed, self.attempt)) % 2**63, self.dtype):  # type: ignore[arg-type]
            if not isinstance(maker, nn.Module):
                told = {"layout": layout} if parts.accepts(maker, "layout") else {}
                maker = maker(n_u, signals.observation_size + n_forecast, **told)
        if not isinstance(maker, nn.Module):
            raise ConfigError(f"The network must be a torch.nn.Module, not {maker!r}.")
        self.network, self.scaling = maker, Scaling(n_u, signals.observation_size)
        self.signals, self.steady = signals, steady
        self.forecast = Forecast(forecast) if forecast else None
        self.to(self.dtype)

    def widen(self, width: int) -> None:
        """Give the built-in MLP more units, which leave c as it is until they are trained."""
        now = parts.described(self._maker[0])
        if now["_target_"] != "dcv.networks.MLP" or width < now.get("width", width + 1):
            raise ConfigError(f"Only a narrower built-in MLP can get a width of {width}: {now}.")
        if self.signals:
            with seeded(self.seed):
                self.network.widen(width)  # type: ignore[operator]
        self._maker = [parts.resolved("network", self._maker[0], width=width)]
        self._tracer = Tracer()
        self.save_hyperparameters(self.settings())

    def to_controller(self) -> Controller:
        """Return the controller of the present weights. Later changes to them do not reach it.

        A network that cannot be traced still gives a controller, which runs it through torch and
        cannot be exported.
        """
        signals = self._built()
        if not all(value.isfinite().all() for value in self.parameters()):
            raise DesignError("The network's weights are not finite. Lower the learning rate.")
        formula = self._formula()
        if isinstance(formula, Untraced):
            log.warning(
                "This controller runs through torch and cannot be exported. %s", formula.reason
            )
        own = {"network": self._maker[0], "loss": self.loss, "optimizer": self.optimizer}
        restore = partial(type(self).of, **own)
        record = copy.deepcopy(self.record)
        return Controller(signals, self._law(formula), record, self.entries(), restore, self.guard)

    def in_torch(self) -> Untraced:
        """Return c of the present weights for many rows at once, which needs no tracing."""
        return Untraced(Physical(self), *self._sample_rows(), reason="")

    def settings(self) -> dict[str, Any]:
        names = ("form", "forecast_steps", "feedback_gain", "root", "tau")
        own = {name: getattr(self, name) for name in names}
        return {"network": parts.described(self._maker[0]), **super().settings(), **own}

    def entries(self) -> dict[str, Any]:
        state = {
            "policy": isinstance(self, ExplicitPolicy),
            "steady": self.steady,
            "forecast": self.forecast and asdict(self.forecast.formula),
            "examples": self.examples and asdict(self.examples),
            "branches": self.branches and asdict(self.branches),
        }
        return super().entries() | {"dcv_module": as_tensors(state)}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the controller. Ranking its roots takes a while, so that is left to `dcv.load`."""
        signals, formula, entries = self._built(), self._formula(), self.entries()
        checkpoint |= {key: entries[key] for key in ("hyper_parameters", "dcv_module")}
        rest = self.record, entries["state_dict"], self.guard
        if self.finds_roots and not self.branches:
            checkpoint["dcv"] = unranked_content(signals, formula, self.root, *rest)
        else:
            checkpoint["dcv"] = content_of(signals, self._law(formula), *rest)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "dcv_module" not in checkpoint:
            raise CheckpointError("Open this checkpoint with dcv.load(path).module.")
        if checkpoint["dcv_module"]["policy"] != isinstance(self, ExplicitPolicy):
            raise CheckpointError(
                "A DCV and an ExplicitPolicy cannot open each other's checkpoints."
            )
        if not self.signals:
            self._rebuild(*description_in(checkpoint), checkpoint)
            self.guard = guard_in(checkpoint, self._built())

    @classmethod
    def of(cls, controller: Controller, **own: Any) -> "DCV":
        """Return the module that a controller was made from, given the user's `own` parts."""
        return cls.of_checkpoint(controller.signals, controller.record, controller.entries, **own)

    @classmethod
    def of_checkpoint(
        cls, signals: Signals, record: Record, entries: dict[str, Any], **own: Any
    ) -> "DCV":
        kind = ExplicitPolicy if cls is DCV and entries["dcv_module"]["policy"] else cls
        given = {role: copy.deepcopy(part) for role, part in own.items() if part is not None}
        stored = entries["hyper_parameters"]
        if inspect.isclass(network := given.get("network")):  # it keeps the options that it had
            options = {k: v for k, v in stored["network"].items() if k != "_target_"}
            given["network"] = parts.resolved("network", network, **options)
        dtype = entries["state_dict"]["scaling.basis"].dtype
        module = kind(**stored | given, dtype=dtype)
        module._rebuild(signals, record, entries)
        try:
            module.load_state_dict(entries["state_dict"])
        except RuntimeError as error:
            raise CheckpointError(f"The checkpoint is not of this network. {error}") from error
        return module

    def _rebuild(self, signals: Signals, record: Record, entries: dict[str, Any]) -> None:
        """Make the network of a checkpoint, ready for its weights."""
        state = as_arrays(entries["dcv_module"])
        self.record, self.seed = copy.deepcopy(record), record.seed
        self.build(signals, state["steady"], state["forecast"] and Formula(**state["forecast"]))
        self.examples = state["examples"] and Examples(**state["examples"])
        self.branches = state["branches"] and Branches(**state["branches"])

    @property
    def finds_roots(self) -> bool:
        return not self.is_policy and self.form != "none"

    def _built(self) -> Signals:
        if not self.signals:
            raise ConfigError("This module has no network yet. Train it, or call prepare(data).")
        return self.signals

    def _standardise(self, data: OptimalDataModule) -> None:
        """Fit the scales, and let the network choose first weights for what it will be shown."""
        examples, batch = data.examples(), data.batch()
        self.scaling.observation.fit(examples.observations)
        centre = examples.inputs.mean(axis=0) * (not self.steady)
        self.scaling.set_inputs(centre, data.input_basis)
        if self.forecast:
            self.forecast.standardised.fit(
                self.forecast.changes(batch.u, batch.observation).numpy()
            )
        shown: list[tuple[Tensor, ...]] = []

        def note(network: nn.Module, arguments: tuple[Tensor, ...], c: Any) -> None:
            shown.append(arguments)
            wanted, given = (len(arguments[0]), batch.u.shape[1]), getattr(c, "shape", type(c))
            if given != wanted:
                raise ConfigError(
                    f"The network must return (batch, n_inputs), here {wanted}, not {given}."
                )

        probe = losses.Regression() if self.is_policy else losses.Contrastive()
        with (
            seeded(hash((self.seed, self.attempt, 1)) % 2**63, self.scaling.basis.dtype),
            torch.no_grad(),
        ):
            with self.network.register_forward_hook(note), self.evaluating():
                probe(self, self.scaling.standardised(batch))
            initialise: Any = getattr(self.network, "initialise", None)
            if initialise and self.network is not self._maker[0]:
                initialise(*shown[0])

    def _formula(self) -> Graph | Untraced:
        return self._tracer.formula(self, *self._sample_rows())

    def _sample_rows(self) -> tuple[Tensor, Tensor]:
        if self.examples:
            step = -(-len(self.examples) // _CHECKED)
            return torch.tensor(self.examples.inputs[::step]), torch.tensor(
                self.examples.observations[::step]
            )
        signals = self._built()
        with seeded(0):
            rows = [
                torch.randn(_CHECKED, n) for n in (len(signals.inputs), signals.observation_size)
            ]
        return self.scaling.physical(*rows)

    def _law(self, formula: Graph | Untraced) -> Law:
        signals = self._built()
        if not self.finds_roots:
            lag = int(not self.is_policy)  # form "none" reads the last input
            gain = (self.feedback_gain if lag else 1.0) / self.tau
            return FeedbackLaw(formula, gain * np.eye(len(signals.inputs)), lag)
        if self.examples:
            return root_law(formula, signals.lower, signals.upper, self.examples, self.root)
        assert self.branches
        return RootLaw(formula, signals.lower, signals.upper, self.branches, self.root)


class ExplicitPolicy(DCV):
    """The baseline u = policy(observation), whose CV is c = u - policy(observation).

    Its network's `forward` may take the observation alone. One that takes u too is given zeros.
    The default loss is `dcv.losses.Regression`.
    """

    name = "explicit"

    @property
    def is_policy(self) -> bool:
        return True
