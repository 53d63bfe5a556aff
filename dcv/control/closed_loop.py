"""Run a controller on the plant of a dynamic case, for many scenarios at once."""

from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.data.scenarios import noise
from dcv.process.plant import Plant, Segments
from dcv.process.rowwise import Rowwise
from dcv.process.variables import limits, names
from dcv.progress import progress


@dataclass(frozen=True)
class Runs:
    """Closed-loop runs, as (n, steps, ...). Entries past the end of a run are NaN."""

    measurements: Array  # of every sensor of the case, with noise
    inputs: Array  # as commanded
    states: Array  # (n, steps + 1, n_x)
    times: Array  # (n, steps + 1)
    constrained: Array  # at the end of each interval
    excess: Array  # the most by which each constraint passes its bounds, within each interval
    status: Array
    lengths: Indices
    cost: Array  # (n,), NaN if the run failed
    failures: list[str]

    @property
    def violations(self) -> Array:
        """The largest violation (n, n_g) of each constraint, between samples too."""
        return np.fmax.reduce(self.excess, axis=1, initial=0.0)


def simulate(
    controller: Controller,
    plant: Plant,
    scenarios: Array,
    rng: np.random.Generator | None,
    dither: Array | None = None,
) -> Runs:
    """Close the loop. The controller sees its own measurements, with noise from `rng`, and no more.

    `dither` (n, steps, n_u) is added to the controller's moves, to explore; it is told of that.
    """
    case, n = plant.case, len(scenarios)
    sensors, steps = (*case.measurements, *case.inputs), case.steps
    errors = noise(sensors, (n, steps), rng) if rng else np.zeros((n, steps, len(sensors)))
    y_errors, u_errors = np.split(errors, [len(case.measurements)], axis=2)
    read = [names(case.measurements).index(name) for name in controller.measurements]
    signals, transition = controller.signals, Rowwise(controller.to_casadi())
    terminal = np.array([constraint.terminal for constraint in case.constraints], dtype=bool)

    def blank(*shape: int) -> Array:
        return np.full((n, *shape), np.nan)

    runs = Runs(
        blank(steps, len(case.measurements)),
        blank(steps, len(case.inputs)),
        blank(steps + 1, len(case.states)),
        blank(steps + 1),
        blank(steps, len(terminal)),
        blank(steps, len(terminal)),
        blank(steps),
        np.zeros(n, dtype=np.intp),
        np.zeros(n),
        [""] * n,
    )
    runs.states[:, 0], disturbances = case.unpack(scenarios)
    runs.times[:, 0] = 0
    z, applied = (np.tile(value, (n, 1)) for value in case.nominal_point[1:3])
    memory, live = np.zeros((n, signals.memory_size)), np.arange(n)
    with progress("Closing the loop", steps) as advance:
        for k in range(steps):
            x, d, t = runs.states[live, k], disturbances[live, k], runs.times[live, k]
            y = plant.measure(x, z[live], applied[live], d, t) + y_errors[live, k]
            u, memory[live], status = transition.outputs(y[:, read], memory[live])
            if dither is not None:
                u = np.clip(u + dither[live, k], *limits(case.inputs))
                memory[live] = signals.overridden(memory[live], u)
            applied[live] = np.clip(u + u_errors[live, k], *limits(case.inputs))
            path, duration, met = _interval(plant, x, z[live], applied[live], d, t)
            x, z[live] = path.states[:, -1], path.algebraics[:, -1]
            ending = met | (k == steps - 1)
            excess = plant.excess(path.constrained)
            at_end = np.where(ending[:, None], excess[:, -1], np.nan)
            runs.excess[live, k] = np.where(terminal, at_end, excess[:, int(k == 0) :].max(axis=1))
            runs.measurements[live, k], runs.inputs[live, k] = y, u
            runs.states[live, k + 1], runs.times[live, k + 1] = x, t + duration
            runs.constrained[live, k], runs.status[live, k] = path.constrained[:, -1], status[:, 0]
            runs.lengths[live] += 1
            final = plant.terminal_cost(x, z[live], applied[live], d, t + duration)
            runs.cost[live] += path.cost[:, -1] + np.where(ending, final, 0)
            broken = ~np.isfinite(runs.cost[live] + x.sum(axis=1) + y[:, read].sum(axis=1))
            late = ending & ~met & (case.horizon == "free")
            for i in np.flatnonzero(broken | late):
                runs.cost[live[i]] = np.nan
                runs.failures[live[i]] = (
                    "the plant blew up or gave NaN"
                    if broken[i]
                    else f"{case.constraints[-1].name} was not reached in {steps} steps"
                )
            live = live[~(ending | broken)]
            advance(1)
            if not live.size:
                break
    return runs


def _interval(
    plant: Plant, x: Array, z: Array, u: Array, d: Array, t: Array
) -> tuple[Segments, Array, np.ndarray]:
    """Advance by one sample, or less where the run meets its end condition on the way."""
    duration = np.full(len(x), plant.case.sample_time)
    path = plant.advance(x, z, u, d, t, duration)
    if plant.case.horizon != "free":
        return path, duration, np.zeros(len(x), dtype=bool)
    met = plant.excess(path.constrained)[:, :, -1].min(axis=1) <= 0
    for _ in range(4 if met.any() else 0):  # secant steps to the crossing
        short = plant.excess(path.constrained)[:, :, -1]
        parts = short.shape[1] - 1
        for row in np.flatnonzero(met):
            after = int(np.argmax(np.append(short[row, :-1], 0) <= 0))
            a, b = short[row, max(after - 1, 0)], short[row, after]
            duration[row] *= (after - 1 + a / (a - b)) / parts if after else 0
        path = plant.advance(x, z, u, d, t, duration)
    path.constrained[met, -1, -1] = np.clip(
        path.constrained[met, -1, -1],
        plant.case.constraints[-1].lower,
        plant.case.constraints[-1].upper,
    )
    return path, duration, met
