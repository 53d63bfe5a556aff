"""Simulate a static case in time under its PI loops, with an adaptive integrator."""

import contextlib
import io
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.cascade.controlled_plant import ControlledPlant
from dcv.cascade.steps import Programme, Steps
from dcv.data.scenarios import noise
from dcv.errors import SolveError
from dcv.process.interrupts import interruptible
from dcv.process.rowwise import Rowwise
from dcv.process.variables import names

_INTEGRATOR = {
    "reltol": 1e-7,
    "abstol": 1e-7,  # of each state's size
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


@dataclass(frozen=True)
class Transient:
    """One run, a row to a sample. These are true values, not what the sensors read.

    Attributes:
        inputs: all of them, held ones included, as applied.
        cost, total_cost: the cost per unit of time, and its integral.
        controlled, setpoints: of each PI loop, by name.
    """

    times: Array
    disturbances: Array
    inputs: Array
    constrained: Array
    cost: Array
    total_cost: float
    controlled: dict[str, Array]
    setpoints: dict[str, Array]


def simulate(
    plant: ControlledPlant, programme: Programme, rng: np.random.Generator | None
) -> Transient:
    """Start at rest and follow the programme, with noise from `rng` held over each sample.

    Steps that are named after the outermost loop of a chain move its set point.

    Raises:
        SolveError: if the integration fails.
    """
    case, times = plant.case, programme.times
    constants = [*zip(case.uncertain, case.nominal, strict=True)]
    constants += [(chain.loops[0].name, chain.setpoint) for chain in plant.chains]
    steps = [programme.steps.get(name, Steps([v], times[-1], times[-1])) for name, v in constants]
    targets = np.column_stack([step.targets(times) for step in steps])
    sensors, count = (*case.measurements, *case.all_inputs), len(targets)
    errors = noise(sensors, (count,), rng) if rng else np.zeros((count, len(sensors)))
    held = np.hstack([targets, errors])

    dae, shown = _closed_loop(plant, np.array([step.lag for step in steps]))
    start, size = _initial(plant, targets)
    try:
        x, z, total = _integrate(dae, start, size, held, times[1])
    except RuntimeError:
        raise SolveError(
            f"The integration of {case.name!r} failed: the loops are unstable away from nominal "
            "values, or leave the model's domain. Slow them with evaluation.tuning."
        ) from None
    d, u, constrained, cost, *loops = shown.outputs(x, z, np.vstack([held[0], held]))
    titles = [loop.name for chain in plant.chains for loop in chain.loops]
    controlled, setpoints = (dict(zip(titles, part.T, strict=True)) for part in loops)
    return Transient(times, d, u, constrained, cost[:, 0], total, controlled, setpoints)


def _closed_loop(plant: ControlledPlant, lags: Array) -> tuple[dict[str, ca.SX], Rowwise]:
    """Return the DAE, and a function of its (x, z, p) for what is shown.

    Its states are the plant's, the filtered steps and the loops' memories. Its parameters are what
    is held over a sample: the steps and the noise.
    """
    case, n_d, n_y = plant.case, len(plant.case.disturbances), len(plant.case.measurements)
    x, z, _, _, errors = plant.model.sx_in()
    filtered, targets = (ca.SX.sym(name, len(lags)) for name in ("filtered", "targets"))
    memories = [ca.SX.sym("memory", 2, len(chain.loops)) for chain in plant.chains]
    sensed = ca.SX.sym("signals", plant.model.numel_out("signals"))
    fixed = {hold.name: hold.value for hold in case.held if not hold.by}
    u, setpoints, rates = ca.SX([fixed.get(name, 0) for name in names(case.all_inputs)]), [], []
    for k, (chain, memory) in enumerate(zip(plant.chains, memories, strict=True)):
        outputs, rate = chain.act(filtered[n_d + k], sensed, memory)
        u[chain.input] = outputs[-1]
        setpoints.append(outputs[:-1])
        rates.append(ca.vec(rate))
    d = ca.vertsplit(filtered, [0, n_d, len(lags)])[0]
    now = plant.model(x=x, z=z, u=u, d=d, errors=errors)
    true = plant.model(x=x, z=z, u=u, d=d, errors=ca.vertcat(np.zeros(n_y), errors[n_y:]))
    dae = {
        "x": ca.vertcat(x, filtered, *map(ca.vec, memories)),
        "z": z,
        "p": ca.vertcat(targets, errors),
        "ode": ca.vertcat(
            now["rates"],
            (targets - filtered) / lags,
            ca.substitute(ca.vertcat(*rates), sensed, now["signals"]),
        ),
        "alg": now["residuals"],
        "quad": now["cost"],
    }
    controlled = true["signals"][[loop.signal for chain in plant.chains for loop in chain.loops]]
    shown = [d, now["applied"], now["constrained"], now["cost"], controlled, ca.vertcat(*setpoints)]
    return dae, Rowwise(
        ca.Function("shown", [dae[key] for key in "xzp"], [*map(ca.densify, shown)])
    )


def _initial(plant: ControlledPlant, targets: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the DAE's "x" and "z" at rest under the first steps, and their typical sizes."""
    point = plant.at_rest(targets[0, : len(plant.case.disturbances)])
    signals = plant.model(**point)["signals"].full().ravel()
    largest = np.abs(targets).max(axis=0)
    values, sizes = [point["x"], targets[0]], [plant.sizes["x"], np.where(largest, largest, 1)]
    for chain in plant.chains:
        # At rest a loop's filter holds its own signal, and its integral holds the next one.
        rows, span = [loop.signal for loop in chain.loops], plant.sizes["u"][chain.input]
        values += map(np.array, pairwise([*signals[rows], point["u"][chain.input]]))
        sizes += map(np.array, pairwise([*plant.sizes["signals"][rows], span]))
    return (
        {"x": np.concatenate(values), "z": point["z"]},
        {"x": np.concatenate(sizes), "z": plant.sizes["z"]},
    )


def _integrate(
    dae: dict[str, ca.SX], start: dict[str, Array], size: dict[str, Array], held: Array, dt: float
) -> tuple[Array, Array, float]:
    """Return x and z at every sample, and the integral of the cost. BDF restarts at each."""
    unknowns, scale = ca.vertcat(dae["x"], dae["z"]), np.append(size["x"], size["z"])
    scaled = dae | {
        key: ca.substitute(dae[key], unknowns, unknowns * scale) for key in ("ode", "alg", "quad")
    }
    scaled["ode"] /= size["x"]
    sample = ca.integrator(
        "sample", "idas" if size["z"].size else "cvodes", scaled, 0, dt, _INTEGRATOR
    )
    run = sample.mapaccum("run", len(held), ["x0", "z0"], ["xf", "zf"])
    with interruptible(), contextlib.redirect_stderr(io.StringIO()):
        path = run(x0=start["x"] / size["x"], z0=start["z"] / size["z"], p=held.T)
    x, z = (
        np.vstack(
            [start[key], path[f"{key}f"].full().reshape(len(size[key]), len(held)).T * size[key]]
        )
        for key in "xz"
    )
    return x, z, float(path["qf"].full().sum())
