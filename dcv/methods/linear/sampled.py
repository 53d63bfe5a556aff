"""Global designs, from optima sampled over all the disturbances.

Su et al., "Lagrange-Based Global Self-Optimizing Control for Constraint Activeness Varying
Processes", and section 2 of Zhou et al. on batch processes.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy import sparse

from dcv.arrays import Array
from dcv.design.checks import is_positive_definite
from dcv.design.closed_form import centred, decouple, shortcut, square_root
from dcv.design.descent import descend
from dcv.design.structure import Family, Structure
from dcv.errors import DesignError
from dcv.methods.linear.selection import Restricted, Selecting
from dcv.methods.linear.steady import SteadyData, active_counts, global_data, table_objection
from dcv.optimal.active_limits import always_active
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.settings import require_positive
from dcv.training.job import Job


@dataclass(frozen=True)
class Global(Restricted[SteadyData]):
    """Minimises the shortcut's loss (Su et al., Eq. 25), or the full loss (Eq. 21)."""

    objective: Literal["shortcut", "full"] = "shortcut"
    """`shortcut` takes the Hessian in the CVs as constant, and has a closed form. `full` descends
    the non-convex loss from there."""

    def gathered(self, job: Job) -> SteadyData:
        return _minima(global_data(job))

    def design(self, data: SteadyData) -> Array:
        H = self.restricted(data, _shortcut(data))
        if self.objective == "shortcut":
            return H
        if self.fix or self.tie:
            return descend(self.structure(data.case).family(), data.full, H)
        free = Structure.static(names(data.case.inputs), data.sensors).family()
        return _normalised(data, descend(free, data.full, H))


@dataclass(frozen=True)
class Lgsoc(Global):
    """Takes the loss in the Lagrangian, so it holds where constraints come and go."""

    name = "lgsoc"


@dataclass(frozen=True)
class Gsoc(Global):
    """Takes the loss in the cost, which is right only where no constraint is active."""

    name = "gsoc"

    @classmethod
    def objection(cls, case: Case) -> str:
        return "" if case.kind == "static" else table_objection(case)

    def gathered(self, job: Job) -> SteadyData:
        if job.case.kind != "static":
            return _minima(global_data(job))
        optima = job.data.training.steady_states
        active = active_counts(job.case, optima)
        if changing := [f"{name} in {n}" for name, n in active.items() if n < len(optima)]:
            job.record.notes.append(
                f"gsoc assumes that no constraint is active, but the {len(optima)} training "
                f"optima have some: {', '.join(changing)}. Method lgsoc allows for that."
            )
        # Along a limit that the cascade always holds, the cost curves as the Lagrangian does.
        return _minima(global_data(job, lagrangian=bool(always_active(job.case, optima))))


@dataclass(frozen=True)
class LgsocRetrofit(Selecting[SteadyData]):
    """The shortcut, with the mix of several points' gains that gives the least full loss."""

    name = "lgsoc_retrofit"

    references: int = 8
    """The number of points whose gains are mixed: the nominal optimum, then the first training
    optima."""

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "references")
        return super().adapted(case)

    def gathered(self, job: Job) -> SteadyData:
        return _minima(global_data(job))

    def design(self, data: SteadyData) -> Array:
        """Up to a factor that costs nothing, Eq. 27 is linear in its multipliers."""
        start, mean = _shortcut(data), data.samples.mean(axis=0)
        moment = data.deviations @ data.deviations.T + np.diag(data.noise**2)
        if not is_positive_definite("moment", moment):
            raise DesignError(
                "Some combination of the measurements has zero noise and is the same at every "
                "optimum, which leaves the retrofit undefined. Give them noise, or use lgsoc."
            )
        gains = np.concatenate([data.gain[None], data.full.gains[: self.references - 1, 1:]])
        choices = np.array([centred(H.T, mean) for H in np.linalg.solve(moment, gains)])
        family = Family(0 * start, sparse.csr_array(choices.reshape(len(choices), -1).T))
        return min(
            start, _normalised(data, descend(family, data.full, choices[0])), key=data.full.loss
        )


def _minima(data: SteadyData) -> SteadyData:
    data.full.require_minima()
    return data


def _shortcut(data: SteadyData) -> Array:
    return shortcut(data.samples, data.gain, data.hessian, data.noise)


def _normalised(data: SteadyData, H: Array) -> Array:
    """Scale H as the shortcut is, so that the two can be compared."""
    return square_root(data.hessian) @ decouple(H, data.gain)
