"""Which scenarios are near each other, and so can lend each other their optima."""

from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome
from dcv.process.case import Case
from dcv.process.dynamic import DynamicCase

_APART = 0.5  # runs go different ways if they drift apart by this share of the states' scale
_DISTURBANCE_WEIGHT = 3  # a disturbance acts on a whole run, where a state's effect fades


class NearestSolutions:
    """Optima, of which a dynamic one serves from any of its samples on."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._entries: list[tuple[Optimum, int]] = []  # each with its first row in the table
        self._waiting: list[tuple[Array, Optimum]] = []  # until an optimum is asked for
        self._table: Array | None = None
        self._scales: Array | None = None
        self._scaling_rows = 0  # the scales come from so many first rows of the table

    def add(self, scenario: Array, outcome: Outcome) -> None:
        self._waiting += [(scenario, optimum) for optimum in outcome.optima[:1]]

    def _enter(self) -> None:
        while self._waiting:
            scenario, optimum = self._waiting.pop(0)
            rows = scenario[None]
            if isinstance(self._case, DynamicCase) and isinstance(optimum, DynamicOptimum):
                count = len(optimum.inputs)
                count = (count + 1) // 2 if self._case.horizon == "infinite" else count
                rows = _moments(self._case, scenario, optimum.states[:count])
            self._entries.append((optimum, 0 if self._table is None else len(self._table)))
            self._table = rows if self._table is None else np.vstack([self._table, rows])
            # The scales are renewed for each of the first optima, and then as their number doubles.
            if len(self._entries).bit_count() == 1 or len(self._entries) < 16:
                self._scales, self._scaling_rows = None, len(self._table)

    def nearest(self, scenario: Array) -> Optimum | None:
        """Return the rest of the optimum that passes nearest to where a scenario starts."""
        self._enter()
        if self._table is None:
            return None
        if self._scales is None:
            self._scales = _scales(self._case, self._table[: self._scaling_rows])
        gaps = self._table - places(self._case, scenario[None])
        gaps /= self._scales
        row = int(np.einsum("ij,ij->i", gaps, gaps).argmin())
        optimum, first = next(entry for entry in reversed(self._entries) if entry[1] <= row)
        if not isinstance(optimum, DynamicOptimum):
            return optimum
        rest = {name: a[row - first :] for name, a in vars(optimum).items() if np.ndim(a)}
        return replace(optimum, **rest)


def places(case: Case, scenarios: Array) -> Array:
    """Return coordinates (n, ...) in which scenarios that are alike lie close together."""
    if not isinstance(case, DynamicCase):
        return scenarios
    return np.vstack([_moments(case, s, case.initial(s)[None]) for s in scenarios])


def nearest_pairs(case: Case, scenarios: Array, count: int) -> list[list[int]]:
    """Return each scenario's `count` nearest others, and those to which it is that near."""
    from scipy.spatial import KDTree  # slow to import

    points = places(case, scenarios)
    points = points / _scales(case, points)
    nearest = KDTree(points).query(points, list(range(1, min(count + 1, len(points)) + 1)))[1]
    pairs: list[set[int]] = [set() for _ in scenarios]
    for i, row in enumerate(nearest.tolist()):
        for j in set(row) - {i}:
            pairs[i].add(j)
            pairs[j].add(i)
    return [sorted(others) for others in pairs]


def course(optimum: Optimum) -> Array:
    """Return what tells optima apart: the states of a run, or the inputs of a steady state."""
    return optimum.states if isinstance(optimum, DynamicOptimum) else optimum.inputs


def diverge(case: Case, one: Optimum, other: Optimum, scales: Array) -> bool:
    """Whether the optima of neighbouring scenarios differ by more than their starts explain."""
    a, b = course(one), course(other)
    gaps = a[: len(b)] - b[: len(a)]
    if isinstance(case, DynamicCase):
        gaps = gaps - gaps[0] + case.wrapped(gaps[0])
    sizes = np.abs(gaps / scales).max(axis=1)
    return bool(sizes.max() > _APART + (2 * sizes[0] if len(sizes) > 1 else 0))


def _moments(case: DynamicCase, scenario: Array, states: Array) -> Array:
    """Return coordinates for each of a run's first states: its step, disturbances and state."""
    steps = scenario[0] + np.arange(len(states))
    timed = case.horizon == "fixed" or case.reads_time
    steps = steps % case.cycle if case.cycle else steps
    columns = [steps[:, None] * timed, case.schedule(scenario, len(states))[0], states.copy()]
    for i, state in enumerate(case.states):
        if state.period:
            phase = 2 * np.pi * states[:, i, None] / state.period
            columns[2][:, i, None] = np.cos(phase)
            columns.append(np.sin(phase))
    return np.hstack(columns)


def _scales(case: Case, points: Array) -> Array:
    """Return the unit of each coordinate. However many the states, they weigh as much as a few."""
    scales = points.std(axis=0)
    scales = np.where(scales > 1e-9 * np.abs(points).max(axis=0), scales, np.inf)
    if isinstance(case, DynamicCase):
        states = 1 + len(case.disturbances)
        scales[:states] /= _DISTURBANCE_WEIGHT
        scales[states:] *= max(np.sqrt(len(case.states)) / 2, 1)
    return scales
