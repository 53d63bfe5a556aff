"""Filters: recursive states, which sum up all that a controller has seen so far."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from dcv.arrays import Indices
from dcv.tracing.graph import Graph


class Filter(ABC):
    """A dataclass of plain values, as a law is. Its reading takes the measurements' place."""

    kind: ClassVar[str]
    predicts: ClassVar[bool] = False  # whether it takes NaN for a missing reading

    @property
    @abstractmethod
    def function(self) -> ca.Function:
        """From (y, the last input, k, memory), the reading, the next memory and status flags.

        The memory starts as zeros.
        """

    @property
    def reading_size(self) -> int:
        return int(self.function.numel_out(0))

    @property
    def memory_size(self) -> int:
        return int(self.function.numel_in(3))

    @property
    def fed_back(self) -> Indices:
        """The places in the memory that are states of the closed loop."""
        return np.arange(self.memory_size)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


@dataclass(frozen=True)
class RecurrentState(Filter):
    """A learnt state h(k) = cell(h(k - 1), y(k), u(k - 1)). The reading is y(k) and then h(k)."""

    kind = "recurrent"
    cell: Graph
    periods: list[float]  # of each measurement, or 0

    @cached_property
    def function(self) -> ca.Function:
        y, k = ca.MX.sym("y", len(self.periods)), ca.MX.sym("k")
        seen, before = on_circle(y, self.periods), ca.MX.sym("h", self.cell.sizes[0])
        last = ca.MX.sym("last", self.cell.sizes[1] - seen.numel())
        state = self.cell.function(before, ca.vertcat(seen, last))
        results = [ca.vertcat(seen, state), state, ca.MX(0)]
        return ca.Function("recurrent", [y, last, k, before], results)


def present(values: Any) -> Any:
    """Return which symbolic values are not NaN. CasADi would simplify `values == values` to 1."""
    return ca.logic_or(values < 0, values >= 0)


def on_circle(values: Any, periods: Sequence[float]) -> Any:
    """Put the cosine of its phase in the place of each value with a period, and the sines last."""
    entries = ca.vertsplit(values)
    for i, period in enumerate(periods):
        if period:
            phase = 2 * math.pi / period * values[i]
            entries[i] = ca.cos(phase)
            entries.append(ca.sin(phase))
    return ca.vertcat(*entries)


def off_circle(reading: Any, periods: Sequence[float]) -> Any:
    """Undo `on_circle`, a value with a period being within half of one from zero."""
    values = ca.vertsplit(reading)[: len(periods)]
    periodic = [i for i, period in enumerate(periods) if period]
    for sine, i in enumerate(periodic, len(periods)):
        values[i] = ca.atan2(reading[sine], values[i]) / (2 * math.pi / periods[i])
    return ca.vertcat(*values)
