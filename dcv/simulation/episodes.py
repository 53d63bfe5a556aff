"""Runs of a dynamic case's plant, which are stepped from outside, many at once."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.plant.dynamic import Plant, Segments


@dataclass(frozen=True)
class Runs:
    """Closed-loop runs, as (n, steps, ...). Entries past the end of a run are NaN.

    Attributes:
        measurements: of every sensor of the case, with noise.
        inputs: as the controller commanded them.
        applied: as the plant got them, with their noise.
        states, times: have one more entry, for the end of the run.
        algebraics, constrained: at the end of each interval.
        excess: the most by which each constraint passes its bounds, within each interval.
        status: the controller's flags.
        lengths: (n,), the number of steps taken.
        cost: (n,), NaN if the run failed.
        failures: the reason that each run failed, or "".
    """

    measurements: Array
    inputs: Array
    applied: Array
    states: Array
    times: Array
    algebraics: Array
    constrained: Array
    excess: Array
    status: Array
    lengths: Indices
    cost: Array
    failures: list[str]

    @property
    def violations(self) -> Array:
        """The largest violation (n, n_g) of each constraint, between samples too."""
        return np.fmax.reduce(self.excess, axis=1, initial=0.0)


class Episodes:
    """So many runs, each of which has its own clock. `runs` records them.

    A step is `measured` and then `advance`, for any rows that have been started and have not ended.
    """

    def __init__(self, plant: Plant, count: int) -> None:
        case = plant.case
        self.plant, self.runs = plant, _blank(plant, count)
        self._terminal = np.array([constraint.terminal for constraint in case.constraints], bool)
        self._delays = np.array([sensor.delay for sensor in case.measurements])
        self._true, self._errors = np.zeros((2, *self.runs.measurements.shape))
        self._disturbances = np.zeros((count, case.steps, len(case.disturbances)))
        self._z, self._applied = (np.tile(value, (count, 1)) for value in case.nominal_point[1:3])

    def start(self, rows: Indices, scenarios: Array, errors: Array) -> None:
        """`errors` are those of the sensors, (rows, steps, n_y)."""
        runs, case = self.runs, self.plant.case
        runs.states[rows, 0], self._disturbances[rows] = case.unpack(scenarios)
        runs.times[rows, 0], runs.lengths[rows], runs.cost[rows] = 0, 0, 0
        self._z[rows], self._applied[rows] = case.nominal_point[1:3]
        self._errors[rows] = errors
        for row in rows:
            runs.failures[row] = ""

    def measured(self, rows: Indices) -> Array:
        """Return what the sensors show now. After a run's last step, that is its end."""
        runs, now = self.runs, self.runs.lengths[rows]
        k, columns = np.minimum(now, self.plant.case.steps - 1), np.arange(len(self._delays))
        point = (
            runs.states[rows, now],
            self._z[rows],
            self._applied[rows],
            self._disturbances[rows, k],
        )
        self._true[rows, k] = self.plant.measure(*point, runs.times[rows, now])
        late = self._true[rows[:, None], np.maximum(k[:, None] - self._delays, 0), columns]
        runs.measurements[rows, k] = late + self._errors[rows, k]
        return runs.measurements[rows, k]

    def advance(self, rows: Indices, u: Array, applied: Array) -> tuple[Segments, Mask]:
        """Return the intervals, and which runs go on. One fails where there is a NaN."""
        plant, case, runs, k = self.plant, self.plant.case, self.runs, self.runs.lengths[rows]
        d, t = self._disturbances[rows, k], runs.times[rows, k]
        path, duration, met = _interval(plant, runs.states[rows, k], self._z[rows], applied, d, t)
        x, z, t = path.states[:, -1], path.algebraics[:, -1], t + duration
        ending = met | (k == case.steps - 1)

        excess = plant.excess(path.constrained)
        excess[k == 0, 0] = -np.inf  # no controller can help where a run starts
        at_end = np.where(ending[:, None], excess[:, -1], np.nan)
        runs.excess[rows, k] = np.where(self._terminal, at_end, excess.max(axis=1))
        runs.inputs[rows, k], runs.applied[rows, k] = u, applied
        runs.states[rows, k + 1], runs.times[rows, k + 1] = x, t
        runs.algebraics[rows, k], runs.constrained[rows, k] = z, path.constrained[:, -1]
        self._z[rows], self._applied[rows] = z, applied
        runs.lengths[rows] += 1
        runs.cost[rows] += path.cost[:, -1]
        if ending.any():
            runs.cost[rows] += np.where(ending, plant.terminal_cost(x, z, applied, d, t), 0)

        broken = ~np.isfinite(runs.cost[rows] + x.sum(axis=1) + u.sum(axis=1))
        late = ending & ~met & (case.horizon == "free")
        for i in np.flatnonzero(broken | late):
            runs.cost[rows[i]] = np.nan
            runs.failures[rows[i]] = (
                "the plant blew up or gave NaN"
                if broken[i]
                else f"{case.constraints[-1].name} was not reached in {case.steps} steps"
            )
        return path, ~(ending | broken)


def _blank(plant: Plant, n: int) -> Runs:
    case, steps = plant.case, plant.case.steps

    def blank(*shape: int) -> Array:
        return np.full((n, *shape), np.nan)

    return Runs(
        measurements=blank(steps, len(case.measurements)),
        inputs=blank(steps, len(case.inputs)),
        applied=blank(steps, len(case.inputs)),
        states=blank(steps + 1, len(case.states)),
        times=blank(steps + 1),
        algebraics=blank(steps, len(case.algebraics)),
        constrained=blank(steps, len(case.constraints)),
        excess=blank(steps, len(case.constraints)),
        status=blank(steps),
        lengths=np.zeros(n, dtype=np.intp),
        cost=np.zeros(n),
        failures=[""] * n,
    )


def _interval(
    plant: Plant, x: Array, z: Array, u: Array, d: Array, t: Array
) -> tuple[Segments, Array, np.ndarray]:
    """Advance by one sample, or less where the run meets its end condition on the way."""
    duration = np.full(len(x), plant.case.sample_time)
    path = plant.advance(x, z, u, d, t, duration)
    if plant.case.horizon != "free":
        return path, duration, np.zeros(len(x), dtype=bool)
    met = plant.excess(path.constrained)[:, :, -1].min(axis=1) <= 0
    rows = np.flatnonzero(met)
    for _ in range(4 if rows.size else 0):  # secant steps to the crossing
        for row, short in zip(rows, plant.excess(path.constrained[rows])[:, :, -1], strict=True):
            after = int(np.argmax(np.append(short[:-1], 0) <= 0))
            a, b = short[max(after - 1, 0)], short[after]
            duration[row] *= (after - 1 + a / (a - b)) / (len(short) - 1) if after else 0
        shorter = plant.advance(x[rows], z[rows], u[rows], d[rows], t[rows], duration[rows])
        for whole, part in zip(vars(path).values(), vars(shorter).values(), strict=True):
            whole[rows] = part
    path.constrained[met, -1, -1] = np.clip(
        path.constrained[met, -1, -1],
        plant.case.constraints[-1].lower,
        plant.case.constraints[-1].upper,
    )
    return path, duration, met
