"""Examples: an observation, the best input for it and the cost that then remains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.data.dataset import Trajectory
from dcv.scales import column_scales

_CELL = 0.2  # the side of a cell whose rows count as alike, in standard deviations


@dataclass(frozen=True)
class Examples:
    observations: Array
    inputs: Array
    cost_to_go: Array
    runs: Indices  # the run that each came from

    @classmethod
    def of(cls, runs: Sequence[Trajectory], observe: Callable[[Array, Array], Array]) -> "Examples":
        """Take every optimal row, `observe` making windows of measurements and inputs."""
        parts = []
        for number, run in enumerate(runs):
            observations = observe(run.measurements, run.inputs)
            columns = observations, run.inputs, run.cost_to_go, np.full(len(run.inputs), number)
            parts.append([column[run.optimal] for column in columns])
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.inputs)

    @property
    def points(self) -> Array:
        """Each observation and its input, side by side."""
        return np.hstack([self.observations, self.inputs])

    def thinned(self, count: int, rng: np.random.Generator) -> "Examples":
        """Keep at most `count`, favouring rare ones: most rows of a long run say the same thing."""
        if len(self) <= count:
            return self
        points = self.points
        cells = np.round((points - points.mean(axis=0)) / (_CELL * column_scales(points))).astype(
            int
        )
        _, cell, crowd = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        weights = crowd[cell] ** -0.75
        chances = weights * count / weights.sum()
        for _ in range(20):  # no row can be kept twice, so pass its surplus to the others
            chances = np.minimum(chances * count / chances.sum(), 1)
        # Sampling evenly along the cells keeps each one's share, which a lottery would blur.
        order = np.lexsort((rng.uniform(size=len(self)), cell))
        marks = np.floor(np.cumsum(chances[order]) + rng.uniform())
        return self.picked(np.sort(order[np.diff(marks, prepend=0) > 0]))

    def __add__(self, other: "Examples") -> "Examples":
        later = replace(other, runs=other.runs + self.runs.max() + 1)
        return Examples(
            *map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True))
        )

    def picked(self, rows: Indices | Mask) -> "Examples":
        return Examples(*(column[rows] for column in vars(self).values()))
