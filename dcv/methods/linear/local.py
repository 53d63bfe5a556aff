"""Designs from the model as linearised at the nominal optimum."""

from dataclasses import dataclass

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.design import closed_form
from dcv.design.checks import rank
from dcv.design.subset_bounds import Criterion
from dcv.methods.linear.selection import Restricted, Selecting
from dcv.methods.linear.steady import LocalData, linear_fit, local_data
from dcv.process.case import Case
from dcv.training.job import Job


@dataclass(frozen=True)
class Local(Selecting[LocalData]):
    """A design whose CVs are zero at the nominal optimum."""

    criterion: Criterion = "average"
    """The local loss that subsets of measurements are chosen by."""

    @classmethod
    def objection(cls, case: Case) -> str:
        return super().objection(case) or ("" if case.disturbances else "it needs disturbances")

    def gathered(self, job: Job) -> LocalData:
        return local_data(job)

    def screening(self) -> Criterion:
        return self.criterion

    def loss(self, data: LocalData, H: Array) -> float:
        return getattr(_losses(data, H), self.criterion)

    def fit(self, job: Job) -> Controller:
        data, H = self.chosen(job)
        job.record.metrics["local_loss"] = _losses(data, H)._asdict()
        return linear_fit(job, data, H)


@dataclass(frozen=True)
class Nullspace(Local):
    """Rejects the disturbances exactly, and ignores noise."""

    name = "nullspace"

    def size(self, data: LocalData) -> int | None:
        """It takes a set number of measurements. Unless they are named, noise decides which."""
        needed = len(data.start) + rank(data.changes)
        spare = self.measurements is None and len(data.columns) > needed and data.noise.all()
        return self.subset_size or (needed if spare else None)

    def design(self, data: LocalData) -> Array:
        return _centred(data, closed_form.nullspace(data.changes, data.gain))


@dataclass(frozen=True)
class ExtendedNullspace(Local):
    """Rejects the disturbances exactly, and spends any further measurements on noise."""

    name = "extended_nullspace"

    def design(self, data: LocalData) -> Array:
        return _centred(data, closed_form.extended_nullspace(data.changes, data.gain, data.noise))


@dataclass(frozen=True)
class ExactLocal(Restricted[LocalData], Local):
    """Trades disturbances against noise, for the least local loss."""

    name = "exact_local"

    def design(self, data: LocalData) -> Array:
        H = closed_form.exact_local(data.changes, data.gain, 1.0, data.noise)
        return self.restricted(data, _centred(data, H))


def _centred(data: LocalData, H: Array) -> Array:
    return closed_form.centred(H, data.samples.mean(axis=0))


def _losses(data: LocalData, H: Array) -> closed_form.LocalLoss:
    return closed_form.local_loss(H[:, 1:], data.changes, data.gain, data.hessian, 1.0, data.noise)
