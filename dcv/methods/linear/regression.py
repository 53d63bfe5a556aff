"""CVs that approximate the gradient of the cost, which is zero at any unconstrained optimum."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.stats import qmc

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, noise, stream
from dcv.data.table import TableCase
from dcv.design.closed_form import decouple
from dcv.design.polynomial import Polynomial
from dcv.errors import ConfigError, DesignError, suggestion
from dcv.methods.linear.base import Linear, nominal_optimum
from dcv.methods.linear.steady import feedback_fit
from dcv.optimal.active_limits import always_active, optimality_conditions
from dcv.optimal.outcome import LoggedRun, of_kind
from dcv.optimal.static import plant_at
from dcv.plant.steady import plant_of
from dcv.process.case import Case
from dcv.process.static import StaticCase
from dcv.process.variables import limits, names
from dcv.settings import require_positive
from dcv.symbolic.rowwise import Rowwise
from dcv.training.job import Job

_SAMPLES = 2**14  # the most points on a grid, and the fewest once noise is added
_MOST_TERMS = 1000
_MARGIN = 0.1  # by which the default range of an input passes that of its optima


@dataclass(frozen=True)
class _Samples:
    """Steady states that need not be optimal, and a reference point with dy/du where known."""

    measurements: Array
    gradients: Array
    inputs: Array
    start: Array
    reference: Array
    gain: Array | None


@dataclass(frozen=True)
class NcoRegression(Linear):
    """Regresses the necessary conditions of optimality on a polynomial of the measurements."""

    name = "nco_regression"

    degree: int = 1
    """The degree of the polynomial. The columns of H are its monomials, by rising degree."""
    noise: bool = True
    """Whether the samples get the sensors' noise."""
    levels: int = 11
    """The points of the grid along each input and disturbance. A grid of more than 16,384 points is
    replaced by that many Sobol points."""
    ranges: dict[str, list[float]] = field(default_factory=dict)
    """The range to sample, as {input: [lower, upper]}. By default, the range of the optima, 10 %
    wider on each side."""

    @classmethod
    def objection(cls, case: Case) -> str:
        if case.kind == "static" or (isinstance(case, TableCase) and case.has_gradients):
            return ""
        return "it needs a static model, or a table with `gradients`"

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "degree", "levels")
        if self.levels <= self.degree:
            raise ConfigError(f"method.levels must be above method.degree, not {self.levels}.")
        if (terms := math.comb(len(self.columns(case)) + self.degree, self.degree)) > _MOST_TERMS:
            raise ConfigError(
                f"Degree {self.degree} makes {terms:,} terms, and the limit is {_MOST_TERMS:,}. "
                "Lower it, or name fewer method.measurements."
            )
        for name, ends in self.ranges.items():
            if name not in (inputs := names(case.inputs)):
                raise ConfigError(f"method.ranges names {name!r}. {suggestion(name, inputs)}")
            if len(ends) != 2 or not -np.inf < ends[0] < ends[1] < np.inf:
                raise ConfigError(f"The range of {name!r} must be [lower, upper], not {ends}.")
        return self

    def fit(self, job: Job) -> Controller:
        case, columns = job.case, self.columns(job.case)
        samples = _tabled(job, case) if isinstance(case, TableCase) else self._sampled(job)
        y, gradients = samples.measurements[:, columns], samples.gradients
        sensors = [case.measurements[i] for i in columns]
        if self.noise and any(sensor.error.std for sensor in sensors):
            repeats = -(-_SAMPLES // len(y))
            y, gradients = np.tile(y, (repeats, 1)), np.tile(gradients, (repeats, 1))
            y += noise(sensors, (len(y),), stream("fitting", job.seed, 1))
        cv = Polynomial.fitted(y, gradients, self.degree)
        explained = 1 - (cv(y) - gradients).var(axis=0) / gradients.var(axis=0)
        job.record.metrics["r_squared"] = dict(zip(names(case.inputs), explained, strict=True))

        if samples.gain is None:
            job.record.notes.append(
                "The table has no `gain`, so the controller's step comes from how c follows the "
                "inputs over its rows. That holds if they were set apart from the disturbances."
            )
            followed = Polynomial.fitted(samples.inputs, cv(samples.measurements[:, columns]), 1)
            slope = followed.slope(samples.start)
        else:
            by_measurement = cv.slope(samples.reference[columns])
            decouple(by_measurement, samples.gain[columns])  # or raise, if the inputs miss c
            slope = by_measurement @ samples.gain[columns]
        return feedback_fit(job, columns, cv, slope, samples.start, y)

    def _sampled(self, job: Job) -> _Samples:
        """Visit a grid of inputs and disturbances, or Sobol points if it would be too large."""
        case, rng = job.case, stream("fitting", job.seed)
        assert isinstance(case, StaticCase)
        low, high = self._box(job, case)
        varied = sum(distribution.std > 0 for distribution in case.uncertainties)
        if self.levels ** (varied + len(low)) <= _SAMPLES:
            axes = np.meshgrid(*np.linspace(low, high, self.levels).T)
            grid = np.column_stack([axis.ravel() for axis in axes])
            d = draw(case, self.levels**varied, "grid", rng)
            u, d = np.tile(grid, (len(d), 1)), np.repeat(d, len(grid), axis=0)
        else:  # shuffled, as the points of two Sobol sequences go together
            u = rng.permutation(low + (high - low) * qmc.Sobol(len(low), rng=rng).random(_SAMPLES))
            d = draw(case, _SAMPLES, "sobol", rng)

        reference = nominal_optimum(job).steady_states[0]
        plant = plant_at(case, [reference])
        states = plant.settle(u, d)
        slopes, held = plant.jacobians(states)[0], {}
        if reference.active.any():
            held = always_active(case, job.data.training.steady_states)
        conditions = Rowwise(optimality_conditions(held, reference.hessian, len(case.constraints)))
        normals = slopes.constrained.reshape(len(u), -1)
        gradients = conditions(slopes.cost, states.constrained, normals, u)
        found = np.isfinite(gradients).all(axis=1) & np.isfinite(states.cost)
        if not found.any():
            raise DesignError("The plant has no steady state within method.ranges.")
        if not found.all():
            job.record.notes.append(
                f"{(~found).sum()} of {len(u)} samples have no steady state, and were left out."
            )
        point = reference.inputs[0], reference.measurements[0], reference.gain
        return _Samples(states.measurements[found], gradients[found], u[found], *point)

    def _box(self, job: Job, case: StaticCase) -> tuple[Array, Array]:
        """Return the range of each input: as given, or a little more than its optima take."""
        inputs, (lower, upper) = names(case.inputs), limits(case.inputs)
        box = np.column_stack([lower, upper])
        if set(inputs) - set(self.ranges):
            optimal = np.concatenate(
                [optimum.inputs for optimum in job.data.training.steady_states]
            )
            least, most = plant_of(case).useful_inputs
            margin = np.maximum(_MARGIN * np.ptp(optimal, axis=0), _MARGIN**2 * (most - least))
            ends = [optimal.min(axis=0) - margin, optimal.max(axis=0) + margin]
            box = np.clip(ends, lower, upper).T
        low, high = np.transpose([self.ranges.get(name, box[i]) for i, name in enumerate(inputs)])
        return low, high


def _tabled(job: Job, case: TableCase) -> _Samples:
    """The reference point is the row that is nearest to an optimum."""
    parts = [
        (o.measurements, o.gradients, o.inputs) for o in of_kind(job.data.training.best, LoggedRun)
    ]
    y, gradients, u = map(np.concatenate, zip(*parts, strict=True))
    best = np.linalg.norm(gradients * np.ptp(u, axis=0), axis=1).argmin()
    return _Samples(y, gradients, u, u[best], y[best], case.gain)
