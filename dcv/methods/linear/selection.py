"""What the static designs share: they can search for the measurements to use."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.design.descent import restructured
from dcv.design.structure import Structure
from dcv.design.subset_bounds import Criterion
from dcv.design.subsets import best_subsets
from dcv.errors import ConfigError, DesignError
from dcv.methods.linear.base import Linear, Structured
from dcv.methods.linear.steady import SteadyData, linear_fit
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.settings import require_positive
from dcv.training.job import Job

_ALL_SIZES = 20  # up to this many candidates, every size of subset is searched for the plot

Data = TypeVar("Data", bound=SteadyData)


class _Candidate(NamedTuple):
    loss: float
    screened: float  # the loss by which branch and bound found it
    kept: tuple[int, ...]


@dataclass(frozen=True)
class Selecting(Linear, Generic[Data]):
    """Branch and bound makes a shortlist of subsets, which `loss` then ranks."""

    subset_size: int | None = None
    """Search for the best measurements of this number. By default, all are used, except that
    `nullspace` takes one for each input and disturbance."""
    shortlist: int = 20
    """The number of subsets of each size that are designed in full."""

    @abstractmethod
    def gathered(self, job: Job) -> Data:
        """Return the optimal data, for every measurement of the case."""

    @abstractmethod
    def design(self, data: Data) -> Array:
        """Return H (n_u, 1 + n_y)."""

    def loss(self, data: Data, H: Array) -> float:
        return data.full.loss(H)

    def screening(self) -> Criterion:
        return "average"

    def size(self, data: Data) -> int | None:
        """Return the size of subset to search for, if any."""
        return self.subset_size

    @classmethod
    def objection(cls, case: Case) -> str:
        return "" if case.kind == "static" else "it needs the model of a static case"

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "subset_size", "shortlist")
        n_u, n_y = len(case.inputs), len(self.columns(case))
        if (size := self.subset_size or n_y) < n_u:
            raise ConfigError(
                f"Too few measurements: {n_u} inputs need at least {n_u}, not {size}."
            )
        if size > n_y:
            raise ConfigError(f"method.subset_size is {size}, but there are {n_y} to choose from.")
        return self

    def fit(self, job: Job) -> Controller:
        return linear_fit(job, *self.chosen(job))

    def chosen(self, job: Job) -> tuple[Data, Array]:
        """Return the data of the measurements to use, and their H."""
        data = self.gathered(job).reading(self.columns(job.case))
        if size := self.size(data):
            data = data.reading(self._search(job, data, size))
        return data, self.design(data)

    def _search(self, job: Job, data: Data, size: int) -> tuple[int, ...]:
        n_y, n_u = data.gain.shape
        ranked = {size: self._ranked(data, size)}
        for other in range(n_u, 1 + (n_y if n_y <= _ALL_SIZES else size)):
            try:
                ranked[other] = ranked.get(other) or self._ranked(data, other)
            except DesignError:  # such as a size too small for a null space
                continue

        def row(candidate: _Candidate) -> list[str | float]:
            sensors = ", ".join(data.sensors[i] for i in candidate.kept)
            return [len(candidate.kept), sensors, candidate.screened, candidate.loss]

        sizes, columns = sorted(ranked), ["Size", "Measurements", "Screening loss", "Loss"]
        for title, candidates in (
            (f"Shortlist of {size} measurements", ranked[size]),
            ("Best measurements of each size", [ranked[n][0] for n in sizes]),
        ):
            job.record.tables[title] = {"columns": columns, "rows": list(map(row, candidates))}
        job.record.curves["Loss against subset size"] = {
            "caption": "Branch and bound screens every subset by the loss at the reference point. "
            "The best of each size are then designed in full, and ranked by their predicted loss.",
            "x": "measurements",
            "y": "loss",
            "log": True,
            "lines": {
                "least screening loss": [
                    sizes,
                    [min(c.screened for c in ranked[n]) for n in sizes],
                ],
                "least predicted loss": [sizes, [ranked[n][0].loss for n in sizes]],
            },
        }
        return ranked[size][0].kept

    def _ranked(self, data: Data, size: int) -> list[_Candidate]:
        """Return the shortlist of one size, best first, or raise why none of it has a design."""
        moment = data.deviations @ data.deviations.T + np.diag(data.noise**2)
        candidates, refusal = [], DesignError(f"No {size} measurements tell the inputs apart.")
        for subset in best_subsets(
            moment, data.gain, data.hessian, size, count=self.shortlist, criterion=self.screening()
        ):
            part = data.reading(subset.indices)
            try:
                loss = self.loss(part, self.design(part))
                candidates.append(_Candidate(loss, subset.loss, subset.indices))
            except DesignError as error:
                refusal = error
        if not candidates:
            raise refusal
        return sorted(candidates)


@dataclass(frozen=True)
class Restricted(Structured, Selecting[Data]):
    """A static design that takes either constraints on its entries or a search."""

    def adapted(self, case: Case) -> Self:
        if self.subset_size and (self.fix or self.tie):
            raise ConfigError(
                "method.fix and method.tie name entries, so name method.measurements too, in "
                "place of method.subset_size."
            )
        self.structure(case)
        return super().adapted(case)

    def structure(self, case: Case) -> Structure:
        free = Structure.static(names(case.inputs), self.sensors(case))
        return free.constrained(self.fix, self.tie)

    def restricted(self, data: Data, H: Array) -> Array:
        """Bring H within the constraints, at the least loss at the reference point."""
        if not (self.fix or self.tie):
            return H
        return restructured(self.structure(data.case), data.frozen, H)
