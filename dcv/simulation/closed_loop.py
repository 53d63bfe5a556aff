"""Run a controller on the plant of a dynamic case, for many scenarios at once."""

from collections.abc import Callable

import numpy as np

from dcv.arrays import Array, Indices
from dcv.control.controller import Controller
from dcv.data.scenarios import noise
from dcv.plant.dynamic import Plant, Segments
from dcv.process.variables import limits, names
from dcv.progress import progress
from dcv.simulation.episodes import Episodes, Runs
from dcv.symbolic.compiler import compiled, compiled_if_large
from dcv.symbolic.opaque import original_errors
from dcv.symbolic.rowwise import Rowwise

_MANY_STEPS = 30_000  # in all runs together, which repay compiling any controller

# (step, the runs that are still going, all their measurements) -> their inputs and status flags
Policy = Callable[[int, Indices, Array], tuple[Array, Array]]
Actuators = Callable[[Indices, Array], Array]  # (those runs, their inputs) -> what the plant gets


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
    case, episodes, live = plant.case, Episodes(plant, len(scenarios)), np.arange(len(scenarios))
    y_errors, u_errors = np.split(errors, [len(case.measurements)], axis=2)
    episodes.start(live, scenarios, y_errors)
    for k in range(case.steps):
        u, episodes.runs.status[live, k] = policy(k, live, episodes.measured(live))
        applied = np.clip(u + u_errors[live, k], *limits(case.inputs))
        path, going = episodes.advance(live, u, actuators(live, applied) if actuators else applied)
        if watch:
            watch(k, path)
        if not (live := live[going]).size:
            break
    return episodes.runs
