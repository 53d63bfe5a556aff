"""Optimal operation as a plant would have logged it: the rows that neural methods learn from."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dcv.arrays import Array, Mask
from dcv.data.scenarios import noise
from dcv.data.solving import Solved
from dcv.errors import DataError, suggestion
from dcv.optimal.outcome import DynamicOptimum, LoggedRun, Optimum
from dcv.optimal.terminal_cost import continued
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import names
from dcv.tables import write_table

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
_CYCLES = 3  # in a run, of which the first half is learnt from


@dataclass(frozen=True)
class Trajectory:
    """One run, a row to a sample. Rows that are not `optimal` are the history of those that are.

    `truth` holds the states and then the disturbances, where a dynamic model gives them.
    """

    measurements: Array
    inputs: Array
    cost_to_go: Array
    optimal: Mask
    truth: Array

    @classmethod
    def of(cls, optimum: Optimum, truth: Array | None = None) -> "Trajectory":
        count = len(optimum.inputs)
        optimal = optimum.optimal if isinstance(optimum, LoggedRun) else np.ones(count)
        truth = np.empty((count, 0)) if truth is None else truth
        return cls(optimum.measurements, optimum.inputs, optimum.cost_to_go, optimal != 0, truth)

    @classmethod
    def history(cls, measurements: Array, inputs: Array, truth: Array) -> "Trajectory":
        """Return a run whose inputs need not have been optimal."""
        blank = np.zeros(len(inputs))
        return cls(measurements, inputs, blank, blank != 0, truth)

    def first(self, count: int) -> "Trajectory":
        return Trajectory(*(rows[:count] for rows in vars(self).values()))

    def after(self, earlier: "Trajectory") -> "Trajectory":
        pairs = zip(vars(earlier).values(), vars(self).values(), strict=True)
        columns: list[np.ndarray] = list(map(np.concatenate, pairs))
        return Trajectory(*columns)

    def noisy(self, case: Case, rng: np.random.Generator) -> "Trajectory":
        errors = noise(case.measurements, (len(self.inputs),), rng)
        return replace(self, measurements=self.measurements + errors)


def learnt_case(case: Case) -> Case:
    """Return the case that a controller is fitted to.

    An endless one gets its terminal cost. If it repeats, a run must also outlast the first cycle,
    which does not start as the later ones do.
    """
    case = continued(case)
    if isinstance(case, DynamicCase) and case.steps < _CYCLES * case.cycle:
        return case.extended(_CYCLES * case.cycle)
    return case


def training_case(case: Case) -> Case:
    """Return the case whose optima are learnt from.

    Only the first half of each run of an infinite horizon is learnt from. A model that reads the
    time and never repeats needs examples up to its last step, so its runs are twice as long.
    """
    case = learnt_case(case)
    if isinstance(case, DynamicCase) and case.horizon == "infinite" and not case.endless:
        return case.lengthened(2 * case.steps)
    return case


def trajectories(case: Case, solved: Solved) -> list[Trajectory]:
    """Return the optima that `case.optima` asks for, free of noise.

    Where a finite horizon stands for an infinite one, the second half is left out: there the
    optimiser exploits an end that the plant does not have.
    """
    optima = [o.optima if case.optima == "both" else o.optima[:1] for o in solved.outcomes]
    if case.optima == "local":
        several = np.flatnonzero([len(outcome.optima) > 1 for outcome in solved.outcomes])
        count = round(case.local_share * len(several))
        for i in np.random.default_rng(0).permutation(several)[:count]:
            optima[i] = solved.outcomes[i].optima[-1:]
    runs = [
        Trajectory.of(optimum, _truth(case, solved.scenarios[i], optimum))
        for i, chosen in enumerate(optima)
        for optimum in chosen
    ]
    runs = [replace(run, measurements=case.delayed(run.measurements)) for run in runs]
    if case.kind == "dynamic" and case.horizon == "infinite":
        return [run.first((case.steps + 1) // 2) for run in runs]
    return runs


def _truth(case: Case, scenario: Array, optimum: Optimum) -> Array | None:
    if not (isinstance(case, DynamicCase) and isinstance(optimum, DynamicOptimum)):
        return None
    return np.hstack([optimum.states[:-1], case.schedule(scenario, len(optimum.inputs))[0]])


class Dataset:
    """Runs of optimal operation as one table: `dataset["cA"]` is a column.

    Beside the measurements and inputs there are `scenario`, `cost` (the cost still to come),
    `optimal` (0 on rows that are only history) and, unless the rows are steady states, `time`.
    """

    def __init__(self, case: Case, runs: Sequence[Trajectory]) -> None:
        self._case, self._runs = case, runs
        self.measurements, self.inputs = list(names(case.measurements)), list(names(case.inputs))
        self.units = {v.name: v.unit for v in (*case.measurements, *case.inputs)}

    def __len__(self) -> int:
        return sum(len(run.inputs) for run in self._runs)

    def __repr__(self) -> str:
        return f"<dataset of {len(self)} rows: {', '.join(self.columns)}>"

    def __getitem__(self, name: str) -> Array:
        if name not in self.columns:
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.columns)}")
        return self.columns[name]

    @cached_property
    def columns(self) -> dict[str, Array]:
        """Every column, by name."""
        case, lengths = self._case, [len(run.inputs) for run in self._runs]
        y, u, cost, optimal, _ = map(
            np.concatenate, zip(*(vars(r).values() for r in self._runs), strict=True)
        )
        columns = {"scenario": np.repeat(np.arange(len(lengths), dtype=float), lengths)}
        if case.sample_time:
            columns["time"] = np.concatenate([np.arange(n) for n in lengths]) * case.sample_time
        # In a run, a sensor on an input reads the move before, so it needs a column of its own.
        sensed = [
            f"{n} (measured)" if n in self.inputs and case.sample_time else n
            for n in self.measurements
        ]
        own = dict(zip((*sensed, *self.inputs), (*y.T, *u.T), strict=True))
        ours = columns | {"cost": cost, "optimal": optimal.astype(float)}
        return {f"dcv_{name}" if name in own else name: v for name, v in ours.items()} | own

    def to_pandas(self) -> "pd.DataFrame":
        """Return a copy of the columns as a DataFrame, with the units in `attrs["units"]`."""
        import pandas as pd

        frame = pd.DataFrame(self.columns)
        frame.attrs["units"] = self._column_units
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a table that `dcv.TableCase` reads back, in the format that the suffix names."""
        version = {"dcv_format": np.full(len(self), FORMAT)}
        write_table(path, self.columns | version, self._column_units)

    @property
    def _column_units(self) -> dict[str, str]:
        return {name: unit for name, unit in self.units.items() if name in self.columns}
