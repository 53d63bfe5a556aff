"""The linear CV of least simulated loss: Eq. 11 of the NCO regression paper."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.control.controller import Controller
from dcv.data.scenarios import stream
from dcv.design.closed_form import decouple
from dcv.design.descent import Objective, descend
from dcv.design.expansion import Expansion
from dcv.design.structure import Family, Structure
from dcv.errors import ConfigError, DesignError
from dcv.methods.linear.base import batch_objection, is_batch
from dcv.methods.linear.batch import Batch
from dcv.methods.linear.loops import BatchLoss, SteadyLoss, Trials
from dcv.methods.linear.sampled import Lgsoc
from dcv.methods.linear.steady import linear_fit
from dcv.process.case import Case
from dcv.process.static import StaticCase
from dcv.process.variables import names
from dcv.progress import progress
from dcv.settings import require_positive
from dcv.training.job import Job

_TOLERANCE = 1e-6  # a smaller gain in loss is far below the sampling error


@dataclass(frozen=True)
class Direct(Batch):
    """Starts from the design of least full loss, and descends the loss of the closed loop itself.

    The loop runs on the training scenarios, each with `draws` of the noise.
    """

    name = "direct"

    subset_size: int | None = None
    """For a static case, search for the best measurements of this number. By default, all are
    used."""
    cascade: bool = True
    """For a static case, minimise the cost within the cascade. If false, minimise the Lagrangian
    without it."""
    draws: int = 8
    """The draws of the noise that each training scenario is simulated with."""

    @classmethod
    def objection(cls, case: Case) -> str:
        suits = case.kind == "static" or is_batch(case)
        return batch_objection(case) if suits else "it needs the model of a static or batch case"

    def adapted(self, case: Case) -> Self:
        require_positive(self, "method", "draws")
        if is_batch(case) and self.subset_size:
            raise ConfigError("method.subset_size is for static cases; name method.measurements.")
        if not is_batch(case):
            if self.structure != 3:
                raise ConfigError(f"{case.name!r} is no batch, so method.structure does not apply.")
            self._static_start().adapted(case)
        return self

    def fit(self, job: Job) -> Controller:
        return self._batch(job) if is_batch(job.case) else self._static(job)

    def _static_start(self) -> Lgsoc:
        return Lgsoc(
            self.measurements, self.subset_size, fix=self.fix, tie=self.tie, objective="full"
        )

    def _batch(self, job: Job) -> Controller:
        design = self.design(job)
        stacked = design.stacked
        if binding := set(stacked.active(job.data.training)) & {
            constraint.title for constraint in job.case.constraints
        }:
            raise DesignError(
                f"{', '.join(sorted(binding))} is active in optimal batches, so direct would lower "
                "the cost by breaking it. Use method dcv, which learns constraints from the data."
            )
        H = self._improved(
            job, design.structure.family(), design.data, design.H, lambda t: BatchLoss(stacked, t)
        )
        return self.finished(job, replace(design, H=H))

    def _static(self, job: Job) -> Controller:
        assert isinstance(job.case, StaticCase)
        data, start = self._static_start().chosen(job)
        fitted = linear_fit(job, data, start)
        installed = Installation(
            fitted,
            job.case,
            CascadeSettings(cascade=self.cascade),
            job.data.source.settings,
        )
        if installed.in_use.acts:
            job.record.notes.append(
                "This H was tuned within the cascade, and may run far from the optimum without "
                "it. For a loop that has none, design with method.cascade=false."
            )
        free = Structure.static(names(job.case.inputs), data.sensors)
        family = free.constrained(self.fix, self.tie).family()
        H = self._improved(
            job, family, data.full, start, lambda t: SteadyLoss(installed, data, t, start)
        )
        return linear_fit(job, data, H if self.fix or self.tie else decouple(H, data.gain))

    def _improved(
        self,
        job: Job,
        family: Family,
        data: Expansion,
        start: Array,
        simulated: Callable[[Trials], Objective],
    ) -> Array:
        """Descend on the training scenarios, and keep the result if the validation ones agree."""
        training, validation = (
            simulated(Trials(job.case, solved, self.draws, stream("fitting", job.seed, part)))
            for part, solved in enumerate((job.data.training, job.data.validation))
        )
        with progress("Simulating the closed loop", None) as advance:

            def counted(H: Array) -> tuple[float, Array]:
                advance(1)
                return training(H)

            H = descend(family, data, start, counted, _TOLERANCE)
        losses = {"start": validation(start)[0], "end": validation(H)[0]}
        job.record.metrics["validation_loss"] = losses
        if losses["end"] < losses["start"]:
            return H
        job.record.notes.append(
            "Minimising the simulated loss gained nothing on the validation scenarios, so this is "
            "the design that it started from. More data.scenarios or method.draws may help."
        )
        return start
