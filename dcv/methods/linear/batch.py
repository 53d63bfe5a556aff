"""The designs of Zhou et al., "Global Self-Optimizing Control of Batch Processes"."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from dcv.arrays import Array
from dcv.control.controller import Controller
from dcv.design.descent import batch_shortcut, descend
from dcv.design.expansion import Expansion
from dcv.design.structure import Structure
from dcv.errors import ConfigError
from dcv.methods.linear.base import Structured, batch_objection, is_batch, nominal_optimum
from dcv.methods.linear.stacked import Stacked, causal_fit, compact
from dcv.process.case import Case
from dcv.process.variables import limits, names
from dcv.scales import working_range
from dcv.settings import require_positive
from dcv.training.job import Job


@dataclass(frozen=True)
class BatchDesign:
    """A stacked H, with what it was made from."""

    stacked: Stacked
    structure: Structure
    data: Expansion
    H: Array


@dataclass(frozen=True)
class Batch(Structured):
    """Starts from the shortcut, and descends the full loss from there if `refined`."""

    local: ClassVar[bool] = False
    refined: ClassVar[bool] = True

    structure: Literal[1, 2, 3] = 3
    """What a batch's CVs read: the whole history (1), or the present, with an H for each step (2)
    or one H for all steps (3)."""
    memory: float = 4.0
    """The most gigabytes that a batch's design may take."""

    @classmethod
    def objection(cls, case: Case) -> str:
        if not is_batch(case):
            return "it needs the model of a batch with a fixed horizon"
        return batch_objection(case)

    def fit(self, job: Job) -> Controller:
        return self.finished(job, self.design(job))

    def design(self, job: Job) -> BatchDesign:
        case = job.case
        self._require_room(case, 1 if self.local else job.data.source.settings.scenarios)
        structure = Structure.batch(
            self.structure, case.steps, names(case.inputs), self.sensors(case)
        ).constrained(self.fix, self.tie)

        stacked, nominal = Stacked(job.data.source, self.columns(case)), nominal_optimum(job)
        solved = nominal if self.local else job.data.training
        data = stacked.checked(solved, self.local, job.record.notes)
        reference = stacked.expansion(nominal)
        reference.require_minima()
        low, high = working_range(np.vstack([o.inputs for o in solved.best]), *limits(case.inputs))
        H = batch_shortcut(structure, data, reference.hessians[0], np.tile(high - low, case.steps))
        if self.refined:
            H = descend(structure.family(), data, H, tolerance=1e-7)
        return BatchDesign(stacked, structure, data, H)

    def finished(self, job: Job, design: BatchDesign) -> Controller:
        """Record the design's figures, and make its controller."""
        steps, columns = job.case.steps, design.stacked.columns
        job.record.metrics["predicted_loss"] = design.data.loss(design.H)
        job.record.metrics["parameters"] = design.structure.family().basis.shape[1]
        samples = design.data.extremes if self.local else design.data.samples
        seen = samples[:, 1:].reshape(len(samples) * steps, -1)[:, : len(columns)]
        return causal_fit(job, columns, compact(design.H, self.structure, steps), seen)

    def _require_room(self, case: Case, scenarios: int) -> None:
        """Estimate the arrays of the design from its sizes alone, before any of them is made."""
        require_positive(self, "method", "memory")
        L, n_u, n_y = case.steps, len(case.inputs), len(self.columns(case))
        m, p = L * n_u, 1 + L * (n_y + n_u)
        past = n_u * (n_y + n_u) * L * (L - 1) // 2
        parameters = {1: m * (1 + n_y) + past, 2: m * (1 + n_y), 3: n_u * (1 + n_y)}[self.structure]
        size = 8 * (scenarios * m * (p + 3 * m) + 24 * m * p + parameters**2) / 1e9
        if size > self.memory:
            raise ConfigError(
                f"Structure {self.structure} over {L} steps has {parameters:,} parameters, and "
                f"with {scenarios} scenarios its design needs about {size:,.1f} GB; method.memory "
                f"allows {self.memory:g}. Choose a simpler structure, fewer steps, measurements or "
                "data.scenarios, or allow more."
            )


@dataclass(frozen=True)
class Gdsoc(Batch):
    """Minimises the average loss over the training scenarios: Eq. 34."""

    name = "gdsoc"


@dataclass(frozen=True)
class GdsocShortcut(Batch):
    """Minimises the convex approximation of that loss: Eq. 44."""

    name = "gdsoc_shortcut"
    refined = False


@dataclass(frozen=True)
class Ldsoc(Batch):
    """Minimises the average loss of the batch as linearised along its nominal optimum."""

    name = "ldsoc"
    local = True
