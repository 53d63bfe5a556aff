"""A linear controlled variable as a layer."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.control.stored import content_of
from dcv.errors import ConfigError
from dcv.estimation.signals import Signals
from dcv.examples.datamodule import OptimalDataModule
from dcv.examples.scaling import Scaling
from dcv.laws.causal import CausalLaw
from dcv.laws.law import FeedbackLaw, Law
from dcv.laws.linear import factors, with_H
from dcv.training import parts
from dcv.training.module import CVModule, Scheduler


class LinearCV(CVModule):
    """c = H (1, terms), where H starts as a linear method designed it.

    A loss sees the move that holding c at zero would make, so by default it minimises the error of
    that move. Entries of H that are zero stay so. Other fixed or tied entries do not.

    Args:
        design: the controller of a linear method.
        trainable: whether training changes H.
        loss, optimizer, learning_rate, scheduler: as in `dcv.DCV`.
    """

    name = "linear"

    def __init__(
        self,
        design: Controller,
        trainable: bool = False,
        loss: parts.Loss | None = None,
        optimizer: parts.Optimizer | None = None,
        *,
        learning_rate: float | None = None,
        scheduler: Scheduler | None = None,
    ) -> None:
        super().__init__(loss or "regression", optimizer, learning_rate, scheduler, torch.float64)
        if not design.law.combination:
            raise ConfigError(f"LinearCV starts from a linear design, and {design!r} has no H.")
        self.signals, self.law, self.record = design.signals, design.law, design.record
        self.H = nn.Parameter(torch.tensor(design.H), requires_grad=trainable)
        self._free = torch.tensor(design.H != 0)
        sizes = len(design.inputs), design.signals.observation_size
        self.scaling = Scaling(*sizes, persistent=False)  # training fits it anew
        self.save_hyperparameters(self.settings())

    @classmethod
    def of(cls, controller: Controller, **own: Any) -> Self:
        """Return the module that a controller was made from."""
        return cls(controller, loss=own.get("loss"), optimizer=own.get("optimizer"))

    @classmethod
    def designed(cls, signals: Signals, law: Law) -> Controller:
        """Return the controller of a linear law, whose `module` is its H as a layer."""
        assert law.combination
        entries = cls.checkpoint_of({"H": torch.tensor(law.combination.H)})
        return Controller(signals, law, Record(cls.name), entries, cls.of)

    def forward(self, u: Tensor, observation: Tensor) -> Tensor:
        inputs, seen = self.scaling.physical(u, observation)
        c, inverse = self.cv(inputs, seen), self.scaling.inverse
        if isinstance(self.law, FeedbackLaw):  # u is a move, and the law's own is -gain @ c
            return u + c @ (inverse @ torch.as_tensor(self.law.gain).to(c)).T
        on_inputs = self._rows(seen)[..., : u.shape[1]]
        return torch.linalg.solve(on_inputs, c[..., None])[..., 0] @ inverse.T

    def cv(self, u: Tensor, observation: Tensor) -> Tensor:
        assert self.signals
        if isinstance(self.law, FeedbackLaw):
            terms = factors(observation.shape[1], self.H.shape[1])
            values = [observation[:, list(term)].prod(dim=1) for term in terms]
            return torch.stack(values, dim=1) @ self._masked().T
        past = observation[:, : observation.shape[1] - self.signals.clock]
        columns = torch.cat([u, torch.ones_like(u[:, :1]), past], dim=1)
        return (self._rows(observation) @ columns[..., None])[..., 0]

    def adapt(self, data: OptimalDataModule) -> None:
        if isinstance(self.law, FeedbackLaw) and data.case.kind != "static":
            raise ConfigError(f"A static H trains on a static model, and {data.case!r} is none.")
        examples = data.examples()
        self.scaling.observation.fit(examples.observations)
        centre = examples.inputs.mean(axis=0) * isinstance(self.law, CausalLaw)
        self.scaling.set_inputs(centre, data.input_basis)

    def to_controller(self) -> Controller:
        assert self.signals
        restore = partial(type(self).of, loss=self.loss, optimizer=self.optimizer)
        law, record = self._present_law(), copy.deepcopy(self.record)
        return Controller(self.signals, law, record, self.entries(), restore, self.guard)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        assert self.signals
        checkpoint["hyper_parameters"] = self.settings()
        checkpoint["dcv"] = content_of(
            self.signals, self._present_law(), self.record, (), self.guard
        )

    def _present_law(self) -> Law:
        assert self.signals
        return with_H(self.law, self.signals, self.H.detach().cpu().double().numpy().copy())

    def _masked(self) -> Tensor:
        """Return H, with no slope by the entries that its design left at zero."""
        return torch.where(self._free.to(self.H.device), self.H, self.H.detach())

    def _rows(self, observation: Tensor) -> Tensor:
        """Return the rows (n, n_u, ...) of each observation's step, as in `CausalLaw.by_lag`."""
        assert self.signals and isinstance(self.law, CausalLaw)
        places = np.arange(self.H.numel(), dtype=np.float64).reshape(self.H.shape)
        numbered = CausalLaw(replace(self.law.combination, H=places)).by_lag(self.signals)
        table = self._masked().flatten()[torch.as_tensor(numbered).long()]
        step = observation[:, -1].detach().round().long() * self.signals.clock
        return table[step.clamp(0, len(table) - 1)]
