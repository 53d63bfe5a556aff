"""Laws: a controlled variable c = h(u, observation), and the way that it is held at zero."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.signals import Signals
from dcv.estimation.status import Status
from dcv.symbolic.formula import Formula
from dcv.symbolic.opaque import Opaque
from dcv.tracing.graph import Graph

Expression = Formula | Graph | Opaque  # each has `sizes`, and a `function` of (u, observation)


@dataclass(frozen=True)
class Combination:
    """A CV that is linear in its terms: c = H @ terms, the first term being the constant 1."""

    H: Array
    terms: list[str]


class Law(ABC):
    """A dataclass of plain values, arrays and other such dataclasses, which a checkpoint stores."""

    kind: ClassVar[str]
    combination: Combination | None = None
    has_cv: ClassVar[bool] = True
    slow: ClassVar[bool] = False  # whether it has too long a step for thousands of runs
    lag: int = 0  # c at step k reads the input of step k - lag

    @property
    def memory_size(self) -> int:
        """The numbers that the law itself keeps from step to step, which start as zeros."""
        return 0

    @abstractmethod
    def cv(self, signals: Signals) -> ca.Function:
        """Return c as a function of (u, observation)."""

    @abstractmethod
    def move(self, signals: Signals) -> ca.Function:
        """Return (the next input, status flags) as a function of (observation, last input).

        A law with a memory of its own has that as a third argument and result.
        """

    def alternatives(self, signals: Signals, observation: Array) -> Array:
        """Return the admissible roots (n, n_u) that `move` may have passed over."""
        return np.empty((0, len(signals.inputs)))

    def backed_off(self, margins: Array) -> "Law | None":
        """Return a law that plans at least so far inside each constraint, if this one plans."""
        return None

    def untraced(self) -> str | None:
        """Return why the law has no expression to export, or None if it has one."""
        formula = getattr(self, "formula", None)
        return formula.reason if isinstance(formula, Opaque) else None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached CasADi functions, which may not pickle."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True)
class FeedbackLaw(Law):
    """Integral action: u <- u - gain @ c(u, observation), within the bounds.

    With the inverse of dc/du as the gain, this is a Newton step on the plant itself. It settles at
    c = 0 on a plant at steady state, and is exact at once where c = u - policy(observation).
    """

    kind = "feedback"
    formula: Expression
    gain: Array
    lag: int = 0
    combination: Combination | None = None

    def cv(self, signals: Signals) -> ca.Function:
        return self.formula.function

    def move(self, signals: Signals) -> ca.Function:
        last, observation = symbols(self.formula.function)
        wanted = last - ca.DM(self.gain) @ self.formula.function(last, observation)
        return ca.Function("move", [observation, last], saturated(wanted, signals))


def symbols(function: ca.Function) -> list[ca.SX | ca.MX]:
    """Return symbols for a function's arguments, scalar ones only if it is itself of scalars."""
    return function.sx_in() if function.is_a("SXFunction") else function.mx_in()


def saturated(wanted: ca.SX | ca.MX, signals: Signals) -> list[ca.SX | ca.MX]:
    """Return the input within its bounds, and the flag that says whether that changed it."""
    below, above = wanted < signals.lower, wanted > signals.upper
    u = ca.if_else(below, signals.lower, ca.if_else(above, signals.upper, wanted))
    return [u, int(Status.SATURATED) * (ca.sum1(below + above) > 0)]
