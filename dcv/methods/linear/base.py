"""What the linear methods share: the choice of measurements, and constraints on entries of H."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dcv.arrays import Array
from dcv.control.record import Record
from dcv.data.solving import Solved
from dcv.estimation.observing import chosen_measurements
from dcv.laws.law import Combination
from dcv.methods.base import Method
from dcv.process.case import Case
from dcv.process.variables import Noisy, names
from dcv.settings import Auto
from dcv.training.job import Job

_MOST_SHOWN = 400  # entries of H in a report


@dataclass(frozen=True)
class Linear(Method):
    """A method whose CVs are a combination matrix H times terms of the measurements."""

    measurements: list[str] | Auto = None
    """The measurements that the CVs may read, by name. By default, all of them."""

    def columns(self, case: Case) -> list[int]:
        """Return the positions of the measurements that H may use."""
        return chosen_measurements(case, self.measurements)

    def sensors(self, case: Case) -> list[str]:
        return [names(case.measurements)[i] for i in self.columns(case)]


@dataclass(frozen=True)
class Structured(Linear):
    """A method that lets entries of H be fixed, or tied together."""

    fix: dict[str, float] = field(default_factory=dict)
    """Entries of H that keep a given value, by name, such as {cB: 0}."""
    tie: list[list[str]] = field(default_factory=list)
    """Groups of entries of H that are equal, by name, such as [[cA, cB]]."""


def is_batch(case: Case) -> bool:
    return case.kind == "dynamic" and case.horizon == "fixed"


def batch_objection(case: Case) -> str:
    """Return why a batch is beyond the linear designs, if it is."""
    remembering = [u.name for u in case.inputs if u.memory]
    remembering += [y.name for y in case.measurements if y.delay or y.every > 1]
    return (
        f"{remembering[0]!r} has a dead time, rate limit, move cost or `every`"
        if remembering
        else ""
    )


def nominal_optimum(job: Job) -> Solved:
    return job.data.source.solve(job.case.nominal[None], "nominal scenario")


def errors(variables: Sequence[Noisy]) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of each variable's noise."""
    mean, std = np.transpose([(v.error.mean, v.error.std) for v in variables])
    return mean, std


def show(record: Record, combination: Combination, cvs: Sequence[str]) -> None:
    """Put H in the report, if it is small enough to read."""
    if combination.H.size <= _MOST_SHOWN:
        record.tables["Combination matrix H"] = {
            "columns": ["CV for", *combination.terms],
            "rows": [[cv, *row] for cv, row in zip(cvs, combination.H.tolist(), strict=True)],
        }
