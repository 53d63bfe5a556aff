"""Run a controller on the plant of a dynamic case, for many scenarios at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.data.scenarios import noise
from dcv.plant.dynamic import Plant, Segments
from dcv.process.variables import limits, names
from dcv.progress import progress
from dcv.symbolic.compiler import compiled, compiled_if_large
from dcv.symbolic.opaque import original_errors
from dcv.symbolic.rowwise import Rowwise

_MANY_STEPS = 30_000  # in all runs together, which repay compiling any controller

# (step, the runs that are still going, all their measurements) -> their inputs and status flags
Policy = Callable[[int, Indices, Array], tuple[Array, Array]]
Actuators = Callable[[Indices, Array], Array]  # (those runs, their inputs) -> what the plant gets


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


def simulate(
    controller: Controller,
    plant: Plant,
    scenarios: Array,
    rng: np.random.Generator | None,
    dither: Array | None = None,
    fault: Callable[[int, Indices, Array], Array] | None = None,
    watch: Callable[[int, Segments], None] | None = None,
    actuators: Actuators | None = None,
) -> Runs:
    """Close the loop. The controller sees its own measurements, with noise from `rng`, and no more.

    `dither` (n, steps, n_u) is added to the controller's moves, to explore; it is told of that.
    `fault` takes the arguments of a policy, and returns what the sensors show in their place.
    """
    case, n = plant.case, len(scenarios)
    sensors, steps = (*case.measurements, *case.inputs), case.steps
    errors = noise(sensors, (n, steps), rng) if rng else np.zeros((n, steps, len(sensors)))
    read = [names(case.measurements).index(name) for name in controller.measurements]
    quick = compiled if n * steps > _MANY_STEPS else compiled_if_large
    transition, layout = Rowwise(quick(controller.to_casadi())), controller.layout
    memory, every = np.zeros((n, layout.size)), np.array([y.every for y in case.measurements])
    with progress("Closing the loop", steps) as advance:

        def policy(k: int, live: Indices, y: Array) -> tuple[Array, Array]:
            shown = np.where(k % every, np.nan, fault(k, live, y) if fault else y)
            with original_errors():
                u, memory[live], status = transition.outputs(shown[:, read], memory[live])
            if dither is not None:
                u = np.clip(u + dither[live, k], *limits(case.inputs))
                memory[live, layout.applied] = np.insert(u, 0, 1, axis=1)
            advance(1)
            u[~np.isfinite(y[:, read].sum(axis=1))] = np.nan  # the plant's outputs have blown up
            return u, status[:, 0]

        return run_policy(policy, plant, scenarios, errors, watch, actuators)


def run_policy(
    policy: Policy,
    plant: Plant,
    scenarios: Array,
    errors: Array,
    watch: Callable[[int, Segments], None] | None = None,
    actuators: Actuators | None = None,
) -> Runs:
    """Close the loop with any policy, under the errors (n, steps, n_y + n_u) of sensors and inputs.

    A run fails, and stops, where the plant or the policy gives NaN. `watch` is shown the
    intervals of each step.
    """
    case, runs = plant.case, _blank(plant, len(scenarios))
    y_errors, u_errors = np.split(errors, [len(case.measurements)], axis=2)
    terminal = np.array([constraint.terminal for constraint in case.constraints], dtype=bool)
    runs.states[:, 0], disturbances = case.unpack(scenarios)
    runs.times[:, 0], delays = 0, np.array([sensor.delay for sensor in case.measurements])
    live, true = np.arange(len(scenarios)), np.zeros_like(runs.measurements)
    z, applied = (np.tile(value, (len(live), 1)) for value in case.nominal_point[1:3])
    for k in range(case.steps):
        x, d, t = runs.states[live, k], disturbances[live, k], runs.times[live, k]
        true[live, k] = plant.measure(x, z, applied, d, t)
        y = (
            true[live[:, None], np.maximum(k - delays, 0), np.arange(len(delays))]
            + y_errors[live, k]
        )
        u, runs.status[live, k] = policy(k, live, y)
        applied = np.clip(u + u_errors[live, k], *limits(case.inputs))
        applied = actuators(live, applied) if actuators else applied
        path, duration, met = _interval(plant, x, z, applied, d, t)
        if watch:
            watch(k, path)
        x, z, t = path.states[:, -1], path.algebraics[:, -1], t + duration
        ending = met | (k == case.steps - 1)

        excess = plant.excess(path.constrained)
        at_end = np.where(ending[:, None], excess[:, -1], np.nan)
        runs.excess[live, k] = np.where(terminal, at_end, excess[:, int(k == 0) :].max(axis=1))
        runs.measurements[live, k], runs.inputs[live, k], runs.applied[live, k] = y, u, applied
        runs.states[live, k + 1], runs.times[live, k + 1] = x, t
        runs.algebraics[live, k], runs.constrained[live, k] = z, path.constrained[:, -1]
        runs.lengths[live] += 1
        runs.cost[live] += path.cost[:, -1]
        if ending.any():
            runs.cost[live] += np.where(ending, plant.terminal_cost(x, z, applied, d, t), 0)

        broken = ~np.isfinite(runs.cost[live] + x.sum(axis=1) + u.sum(axis=1))
        late = ending & ~met & (case.horizon == "free")
        for i in np.flatnonzero(broken | late):
            runs.cost[live[i]] = np.nan
            runs.failures[live[i]] = (
                "the plant blew up or gave NaN"
                if broken[i]
                else f"{case.constraints[-1].name} was not reached in {case.steps} steps"
            )
        going = ~(ending | broken)
        live, z, applied = live[going], z[going], applied[going]
        if not live.size:
            break
    return runs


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
