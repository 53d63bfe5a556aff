"""Which scenarios are near each other, and so can lend each other their optima."""

from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import DynamicOptimum, Optimum, Outcome
from dcv.optimal.paths import scheduled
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
        parts = [] if self._table is None else [self._table]
        for scenario, optimum in self._waiting:
            rows = scenario[None]
            if isinstance(self._case, DynamicCase) and isinstance(optimum, DynamicOptimum):
                count = len(optimum.inputs)
                count = (count + 1) // 2 if self._case.horizon == "infinite" else count
                steps, d = scenario[0] + np.arange(count), self._case.schedule(scenario, count)[0]
                rows = _moments(self._case, steps, d, optimum.states[:count])
            self._entries.append((optimum, first := sum(map(len, parts))))
            parts.append(rows)
            # The scales are renewed for each of the first optima, and then as their number doubles.
            if len(self._entries).bit_count() == 1 or len(self._entries) < 16:
                self._scales, self._scaling_rows = None, first + len(rows)
        if self._waiting:
            self._table, self._waiting = np.vstack(parts), []

    def __len__(self) -> int:
        return len(self._entries) + len(self._waiting)

    def nearest(self, scenario: Array) -> Optimum | None:
        """Return the rest of the optimum that passes nearest to where a scenario starts."""
        return self.nearest_to_each(scenario[None])[0] if self else None

    def nearest_to_each(self, scenarios: Array) -> list[Optimum]:
        self._enter()
        assert self._table is not None
        if self._scales is None:
            self._scales = _scales(self._case, self._table[: self._scaling_rows])
        gaps = np.ascontiguousarray(self._table.T) - places(self._case, scenarios)[:, :, None]
        gaps /= self._scales[:, None]
        return list(map(self._rest, (gaps * gaps).sum(axis=1).argmin(axis=1).tolist()))

    def _rest(self, row: int) -> Optimum:
        optimum, first = next(entry for entry in reversed(self._entries) if entry[1] <= row)
        if not isinstance(optimum, DynamicOptimum):
            return optimum
        rest = {name: a[row - first :] for name, a in vars(optimum).items() if np.ndim(a)}
        return replace(optimum, **rest)


def places(case: Case, scenarios: Array) -> Array:
    """Return coordinates (n, ...) in which scenarios that are alike lie close together."""
    if not isinstance(case, DynamicCase):
        return scenarios
    d = scheduled(case, scenarios, 1)[0][:, 0]
    return _moments(case, scenarios[:, 0], d, case.initial(scenarios))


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


def _moments(case: DynamicCase, steps: Array, d: Array, states: Array) -> Array:
    """Return coordinates for rows of steps, disturbances and states."""
    timed = case.horizon == "fixed" or case.reads_time
    steps = steps % case.cycle if case.cycle else steps
    columns = [steps[:, None] * timed, d, states.copy()]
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
