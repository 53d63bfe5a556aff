"""What a method is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from lightning import LightningModule

from dcv.arrays import Array
from dcv.control.law import Law
from dcv.control.record import Record
from dcv.control.signals import Signals
from dcv.data.dataset import Trajectory
from dcv.data.module import OptimalData
from dcv.errors import ConfigError, suggestion
from dcv.models.training import Training
from dcv.process.case import Case
from dcv.process.variables import limits, names

_RANGE_MARGIN = 0.05  # of the range seen, and on top of three deviations of the noise


@dataclass(frozen=True)
class Job:
    """One fit. A method adds its own notes, tables, curves and metrics to `record`."""

    case: Case
    data: OptimalData
    training: Training
    seed: int
    record: Record


@dataclass(frozen=True)
class Fit:
    """`runs` are the data that was learnt from, where that is more than the optimal scenarios."""

    module: LightningModule
    signals: Signals
    law: Law
    runs: list[Trajectory] = field(default_factory=list)


@dataclass(frozen=True)
class Method(ABC):
    """A way to design a CV. Its fields are the `method` section of the configuration."""

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def objection(cls, case: Case) -> str:
        """Say why this method makes no sense for a case, or return nothing if it suits."""

    def adapted(self, case: Case) -> Self:
        """Settle what was left to the case, and refuse bad settings before anything is solved."""
        return self

    @abstractmethod
    def fit(self, job: Job) -> Fit: ...


def chosen_measurements(case: Case, wanted: Sequence[str] | None) -> list[int]:
    """Return the positions of the named measurements, or of all."""
    known = names(case.measurements)
    if wanted is None:
        return list(range(len(known)))
    for name in wanted:
        if name not in known:
            raise ConfigError(
                f"{case.name!r} has no measurement {name!r}. {suggestion(name, known)}"
            )
    if not wanted or len(set(wanted)) < len(wanted):
        raise ConfigError(f"method.measurements must name each one once, not {list(wanted)}.")
    return [known.index(name) for name in wanted]


def signals_for(
    case: Case, columns: Sequence[int], seen: Array, window: int = 1, clock: bool = False
) -> Signals:
    """Describe a controller that reads these measurements, having seen the samples (n, columns)."""
    sensors = [case.measurements[i] for i in columns]
    low, high = seen.min(axis=0), seen.max(axis=0)
    margin = _RANGE_MARGIN * (high - low) + 1e-9 * np.abs(seen).max(axis=0)
    margin += 3 * np.array([sensor.error.std for sensor in sensors])
    return Signals(
        list(names(sensors)),
        [sensor.unit for sensor in sensors],
        list(names(case.inputs)),
        [variable.unit for variable in case.inputs],
        limits(case.inputs)[0],
        limits(case.inputs)[1],
        start=np.array([variable.nominal_value for variable in case.inputs]),
        seen_lower=low - margin,
        seen_upper=high + margin,
        window=window,
        clock=clock,
        steps=case.steps if case.horizon == "fixed" else 0,
        sample_time=case.sample_time,
    )
