"""A module as a feedback law on many rows at once, with its derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
import torch

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.errors import TraceError
from dcv.laws.law import FeedbackLaw
from dcv.laws.roots import RootLaw
from dcv.plant.newton import inverses
from dcv.symbolic.rowwise import Rowwise
from dcv.tracing.graph import Graph
from dcv.training.dcv import DCV
from dcv.training.module import MOST_WEIGHTS_FOR_LM
from dcv.training.tracer import Physical

_STEEPEST = 4  # the cap on du/dc, in units of 1 / tau: it grows without bound where a root jumps


class Slopes(NamedTuple):
    """How the inputs of many rows follow c, the observation and the last input.

    `at`, `by_cv` and `saturation` are as in `Moves`.
    """

    at: Array
    by_cv: Array
    saturation: Array
    by_observation: Array
    by_last: Array


class Policy:
    """Holds a module's CV at zero as its weights change, on the branches of this controller."""

    def __init__(self, controller: Controller, module: DCV) -> None:
        assert isinstance(controller.law, FeedbackLaw | RootLaw)
        self._signals, self._law, self._module = controller.signals, controller.law, module
        u, last = (ca.SX.sym(name, len(controller.inputs)) for name in ("u", "last"))
        limited = self._signals.within_rates(u, last)
        self._limited = Rowwise(ca.Function("limited", [u, last], [limited]))

    def present(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Return the map from (observations, last inputs) to the inputs wanted and those set."""
        move, signals = self._move(), self._signals

        def act(observations: Array, last: Array) -> tuple[Array, Array]:
            wanted = move(observations, last)
            wanted = np.where(np.isfinite(wanted), wanted, last)
            wanted = np.clip(wanted, signals.lower, signals.upper)
            return wanted, self._limited(wanted, last)

        return act

    def derivatives(self, observations: Array, last: Array, wanted: Array, u: Array) -> Slopes:
        """At a root, the slopes follow from the implicit function theorem."""
        law, identity, signals = self._law, np.eye(u.shape[1]), self._signals
        at = wanted if isinstance(law, RootLaw) else last
        c, by_input, by_observation = _linearised(self._module, at, observations)
        free = ((wanted > signals.lower) & (wanted < signals.upper))[:, :, None]
        if isinstance(law, RootLaw):
            reduced = np.where((free & free.mT) | (identity > 0), by_input, 0)
            rising = np.linalg.det(reduced) > 1e-6  # or the controller would not stay there
            by_cv, by_last = np.where(rising[:, None, None], -inverses(reduced), 0), 0 * by_input
            units = self._module.scaling.basis.diagonal().numpy()
            gain = np.abs(by_cv * units / units[:, None]).max(axis=(1, 2)) * self._module.tau
            by_cv *= (_STEEPEST / np.maximum(gain, _STEEPEST))[:, None, None]
        else:
            by_cv = np.broadcast_to(-law.gain, by_input.shape)
            by_last = identity + by_cv @ by_input
        unbounded = at + (by_cv @ c[:, :, None])[:, :, 0]
        limited = (u != wanted)[:, :, None]
        moving = free & ~limited
        return Slopes(
            at,
            by_cv,
            np.where(moving[:, :, 0], 0, unbounded - u + 1e-300),
            moving * (by_cv @ by_observation),
            np.where(limited, identity, moving * by_last),
        )

    def _move(self) -> Callable[[Array, Array], Array]:
        if search := self._compiled:
            weights = torch.cat([w.detach().flatten() for w in self._trained().values()]).numpy()
            return lambda observations, last: search(observations, last, weights)
        cv, law = self._module.in_torch(), self._law
        if isinstance(law, RootLaw):
            return law.batch_move(cv)
        return lambda observations, last: (
            last - cv.values(np.hstack([last, observations])) @ law.gain.T
        )

    @cached_property
    def _compiled(self) -> Callable[[Array, Array, Array], Array] | None:
        """The root search of a small, traced network. A large one is quicker through torch."""
        law, trained = self._law, self._trained()
        small = 0 < sum(weight.numel() for weight in trained.values()) <= MOST_WEIGHTS_FOR_LM
        if not (small and isinstance(law, RootLaw) and isinstance(law.formula, Graph)):
            return None
        try:
            return law.weighted_move(law.formula.with_free_weights(list(trained)))
        except TraceError:  # an operation that needs its weights as numbers
            return None

    def _trained(self) -> dict[str, torch.Tensor]:
        traced = getattr(self._law.formula, "weights", ())
        named = Physical(self._module).named_parameters()
        return {name: w for name, w in named if w.requires_grad and name in traced}


def _linearised(module: DCV, u: Array, observations: Array) -> tuple[Array, Array, Array]:
    arguments = [torch.tensor(rows, requires_grad=True) for rows in (u, observations)]
    with torch.enable_grad():
        c = module.cv(*arguments)
        rows = [
            torch.autograd.grad(entry, arguments, retain_graph=True, materialize_grads=True)
            for entry in c.sum(dim=0)
        ]
    by_input, by_observation = (
        torch.stack(part, dim=1).numpy() for part in zip(*rows, strict=True)
    )
    return c.detach().numpy(), by_input, by_observation
