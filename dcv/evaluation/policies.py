"""A user's policy as a controller of a case."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcv.control.controller import Controller
from dcv.control.record import Record
from dcv.errors import ConfigError
from dcv.estimation.observing import signals_for
from dcv.laws.policy import PolicyLaw, is_policy, needs_clock
from dcv.process.dynamic import DynamicCase


def controller_of(policy: Any, case: Any) -> Controller:
    """It reads what `dcv.Environment` shows, and has no range of training and no guard."""
    if not (is_policy(policy) and isinstance(case, DynamicCase)):
        raise ConfigError(
            f"evaluate() takes a controller first, and then a case; not {policy!r}. A dynamic case "
            "also takes a function, a torch module, a model of Stable-Baselines3, or an object "
            "with reset() and step()."
        )
    count = len(case.measurements)
    signals = signals_for(case, range(count), np.zeros((1, count)), clock=needs_clock(case))
    signals = replace(
        signals, seen_lower=np.full(count, -np.inf), seen_upper=np.full(count, np.inf)
    )
    name = getattr(policy, "__name__", type(policy).__name__)
    return Controller(signals, PolicyLaw(policy), Record(name, case.name))
