"""Anyone's policy as a law, so that it is judged exactly as a controller is."""

import copy
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import ControlError
from dcv.estimation.signals import Signals
from dcv.laws.law import Law, saturated
from dcv.process.case import Case
from dcv.symbolic.opaque import Callback


def needs_clock(case: Case) -> bool:
    return case.horizon != "infinite" or case.reads_time


def is_policy(policy: object) -> bool:
    return callable(policy) or hasattr(policy, "predict") or _is_stateful(policy)


@dataclass(frozen=True)
class PolicyLaw(Law):
    """Calls a function, a torch module, a Stable-Baselines3 model, or an object that has `reset`
    and `step`. Each run gets its own copy of the last, whose number is the law's memory.
    """

    kind = "policy"
    has_cv = False
    policy: Any

    @property
    def memory_size(self) -> int:
        return 1

    def cv(self, signals: Signals) -> ca.Function:
        raise ControlError("A policy has no controlled variable.")

    def move(self, signals: Signals) -> ca.Function:
        n_u = len(signals.inputs)
        shapes = [(size, 1) for size in (signals.observation_size, 1, n_u + 1)]
        self._callbacks.append(
            called := Callback("policy", shapes, lambda *a: self._acted(signals, *a))
        )
        observation, number = called.mx_in()
        result = called(observation, number)
        return ca.Function(
            "move",
            [observation, ca.MX.sym("last", n_u), number],
            [*saturated(result[:n_u], signals), result[n_u]],
        )

    def untraced(self) -> str:
        return "The policy runs in Python."

    @cached_property
    def _callbacks(self) -> list[Callback]:
        """The callbacks that `move` has made, which CasADi does not keep alive."""
        return []

    @cached_property
    def _copies(self) -> list[Any]:
        return []

    def _acted(self, signals: Signals, observation: Array, memory: Array) -> Array:
        policy, seen, number = self.policy, observation[0].copy(), int(memory.item())
        torch = sys.modules.get("torch")  # if it has not been imported, this is no module
        if _is_stateful(policy):
            if not number:
                self._copies.append(copy.deepcopy(policy))
                self._copies[-1].reset()
            u = self._copies[(number := number or len(self._copies)) - 1].step(seen)
        elif hasattr(policy, "predict"):
            scaling = getattr(policy, "get_vec_normalize_env", lambda: None)()
            u = policy.predict(
                scaling.normalize_obs(seen) if scaling else seen, deterministic=True
            )[0]
        elif torch and isinstance(policy, torch.nn.Module):
            like = next(policy.parameters(), torch.zeros(0))
            u = policy(like.new_tensor(seen[None])).detach().cpu()
        else:
            u = policy(seen)
        if (u := np.ravel(np.asarray(u, dtype=float))).size != len(signals.inputs) or np.isnan(
            u
        ).any():
            raise ControlError(
                f"A policy must give a number for each of {signals.inputs}, not {u}."
            )
        return np.append(u, number)


def _is_stateful(policy: object) -> bool:
    return hasattr(policy, "reset") and hasattr(policy, "step")
