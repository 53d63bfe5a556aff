"""Optimal steady states as the static designs take them, and their H as a feedback law."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.dataset import trajectories
from dcv.data.table import TableCase
from dcv.design.checks import as_hessian
from dcv.design.closed_form import decouple
from dcv.design.expansion import Expansion
from dcv.design.polynomial import Polynomial
from dcv.design.structure import CONSTANT
from dcv.estimation.observing import signals_for
from dcv.laws.law import Combination, FeedbackLaw
from dcv.laws.linear import factors, polynomial
from dcv.methods.linear.base import errors, nominal_optimum, show
from dcv.optimal.outcome import StaticOptimum
from dcv.optimal.static import plant_at
from dcv.process.case import Case
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.training.job import Job
from dcv.training.linear import LinearCV

_ROUNDING = 1e-10  # a sum this much smaller than its terms is zero


@dataclass(frozen=True)
class SteadyData:
    """What is known of optimal operation, through some of the measurements."""

    case: Case
    columns: list[int]
    start: Array  # the inputs at the reference point
    frozen: Expansion  # every optimum, with the derivatives of the reference point
    full: Expansion  # every optimum, with its own derivatives where they are known
    seen: Array  # (n, n_y), which span the range of the measurements

    @property
    def samples(self) -> Array:
        return self.frozen.samples[:, 1:]

    @property
    def gain(self) -> Array:
        return self.frozen.gains[0, 1:]

    @property
    def hessian(self) -> Array:
        return self.frozen.hessians[0]

    @property
    def noise(self) -> Array:
        return self.frozen.noise[1:]

    @property
    def deviations(self) -> Array:
        """A factor (n_y, n) of the covariance of the optimal measurements."""
        return (self.samples - self.samples.mean(axis=0)).T / np.sqrt(len(self.samples))

    @property
    def sensors(self) -> list[str]:
        return [self.case.measurements[i].name for i in self.columns]

    def reading(self, kept: Sequence[int]) -> Self:
        """Keep these of the present measurements."""
        return replace(
            self,
            columns=[self.columns[i] for i in kept],
            frozen=self.frozen.reading(kept),
            full=self.full.reading(kept),
            seen=self.seen[:, list(kept)],
        )


@dataclass(frozen=True)
class LocalData(SteadyData):
    """The optima are those of the model linearised at the reference point."""

    changes: Array  # F Wd (n_y, n_d)

    def reading(self, kept: Sequence[int]) -> Self:
        return replace(super().reading(kept), changes=self.changes[list(kept)])


def table_objection(case: Case) -> str:
    """Say why a case is not a table of optimal steady states with their derivatives."""
    if not isinstance(case, TableCase) or case.sample_time or case.has_gradients:
        return "it needs a static model, or a table of optimal steady states"
    if case.gain is None or case.hessian is None:
        return "from a table it needs the `gain` and the `hessian` at a typical optimum"
    return ""


def global_data(job: Job, lagrangian: bool = True) -> SteadyData:
    """Gather the training optima, with the Hessians of the Lagrangian or else of the cost."""
    case, every = job.case, list(range(len(job.case.measurements)))
    if isinstance(case, TableCase):
        runs = trajectories(case, job.data.training)
        y = np.concatenate([run.measurements[run.optimal] for run in runs])
        start = np.array([variable.nominal_value for variable in case.inputs])
        frozen = _expansion(case, y[None], np.array([case.gain]), np.array([case.hessian]))
        return SteadyData(case, every, start, frozen, frozen, y)
    reference = nominal_optimum(job).steady_states[0]
    optima = [reference, *job.data.training.steady_states]
    y = np.array([optimum.measurements for optimum in optima[1:]])
    gains = np.array([o.gain for o in optima])
    hessians = np.array([o.hessian if lagrangian else o.cost_hessian for o in optima])
    frozen = _expansion(case, y.swapaxes(0, 1), gains[:1], hessians[:1])
    full = _expansion(case, y, gains[1:], hessians[1:])
    return SteadyData(case, every, reference.inputs[0], frozen, full, y[:, 0])


def local_data(job: Job) -> LocalData:
    """Linearise at the nominal optimum. A disturbance's size is its RMS distance from nominal."""
    case, reference = job.case, nominal_optimum(job).steady_states[0]
    assert isinstance(case, StaticCase)
    gain, hessian = reference.gain, reference.hessian
    sizes = np.array(
        [
            np.hypot(d.distribution.std, d.distribution.mean - d.nominal_value)
            for d in case.disturbances
        ]
    )
    changes = _optimal_sensitivity(case, reference) * sizes
    nominal = _expansion(case, reference.measurements[None], gain[None], hessian[None])
    data = nominal.spread_by(np.insert(changes.T, 0, 0, axis=1))
    if active := active_counts(case, [reference]):
        job.record.notes.append(
            f"At the nominal optimum {', '.join(active)} is active. A local design assumes that it "
            "stays so, and predicts the loss in the Lagrangian. Method lgsoc lets it change."
        )
    every = list(range(len(gain)))
    return LocalData(case, every, reference.inputs[0], data, data, data.extremes[:, 1:], changes)


def active_counts(case: Case, optima: Sequence[StaticOptimum]) -> dict[str, int]:
    """Count the optima at which each constraint, or bound of an input, is active."""
    counts = np.sum([optimum.active for optimum in optima], axis=0)
    limited = [*names(case.constraints), *(f"a bound of {u.name}" for u in case.inputs)]
    return {name: int(count) for name, count in zip(limited, counts, strict=True) if count}


def linear_fit(job: Job, data: SteadyData, H: Array) -> Controller:
    """Return the controller that holds H (1, y) at zero, and record its predicted loss."""
    decouple(H, data.gain)  # or raise, if no input can do that
    job.record.metrics["predicted_loss"] = data.full.loss(H)
    cv = Polynomial(H, np.eye(len(data.columns) + 1, len(data.columns), -1, dtype=np.intp))
    return feedback_fit(job, data.columns, cv, H[:, 1:] @ data.gain, data.start, data.seen)


def feedback_fit(
    job: Job, columns: list[int], cv: Polynomial, slope: Array, start: Array, seen: Array
) -> Controller:
    """Return the controller of a CV. `slope` is dc/du at the reference inputs, `start`."""
    signals = replace(signals_for(job.case, columns, seen), start=start)
    terms = factors(len(columns), cv.coefficients.shape[1])
    labels = ["*".join(signals.measurements[i] for i in term) or CONSTANT for term in terms]
    combination = Combination(cv.coefficients, labels)
    show(job.record, combination, signals.inputs)
    formula, gain = polynomial(cv.coefficients, signals), np.linalg.inv(slope).astype(float)
    return LinearCV.designed(signals, FeedbackLaw(formula, gain, combination=combination))


def _expansion(case: Case, y: Array, gains: Array, hessians: Array) -> Expansion:
    """Add the constant term, and the sensors' errors, to measurements (n, k, n_y)."""
    bias, noise = errors(case.measurements)
    optima, gains = np.insert(y + bias, 0, 1, axis=2), np.insert(gains, 0, 0, axis=1)
    return Expansion(optima, gains, (hessians + hessians.mT) / 2, np.append(0, noise))


def _optimal_sensitivity(case: StaticCase, optimum: StaticOptimum) -> Array:
    """Return F = dy*/dd, from the conditions of optimality with the active constraints held."""
    plant, n_u = plant_at(case, [optimum]), len(case.inputs)
    by_disturbance, active = plant.jacobians(plant.anchor)[1].constrained[0], optimum.active > 0
    g_u = np.vstack([optimum.constraint_gain, np.eye(n_u)])[active]
    g_d = np.pad(by_disturbance, ((0, n_u), (0, 0)))[active]
    hessian = as_hessian(optimum.hessian, n_u)
    free, pushed = (
        np.linalg.solve(hessian, -optimum.cross_hessian),
        np.linalg.solve(hessian, g_u.T),
    )
    moves = free - pushed @ np.linalg.solve(g_u @ pushed, g_u @ free + g_d)
    F = optimum.disturbance_gain + optimum.gain @ moves
    terms = np.abs(optimum.disturbance_gain) + np.abs(optimum.gain) @ np.abs(free)
    return F * (np.abs(F) > _ROUNDING * terms)
