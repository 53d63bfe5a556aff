"""Simulate a static case in time under its cascade."""

import contextlib
import io
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.cascade.controlled_plant import ControlledPlant
from dcv.cascade.steps import Programme, Steps
from dcv.control.controller import Controller
from dcv.data.scenarios import noise
from dcv.errors import SolveError
from dcv.laws.cascade import CascadeLaw
from dcv.plant.steppers import DORMAND_PRINCE, mix
from dcv.symbolic.interrupts import interruptible
from dcv.symbolic.opaque import original_errors
from dcv.symbolic.rowwise import Rowwise, Scan

_MANY = 24_000  # samples, beyond which a run is compiled and its result is thinned out
_MOST_SAMPLES = 2_000_000
_BLOCK = 500  # samples in one call: CasADi takes longer to build a long scan than to run it
_GENTLE = 0.3  # a sample times the fastest rate, below which one explicit step is good to 1e-6
_INTEGRATOR = {
    "reltol": 1e-7,
    "abstol": 1e-7,  # of each state's size
    "max_num_steps": 20_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}


@dataclass(frozen=True)
class Transient:
    """One run, a row to a time. These are true values, not what the sensors read.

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
    controller: Controller,
    plant: ControlledPlant,
    programme: Programme,
    rng: np.random.Generator | None,
) -> Transient:
    """Start at rest and follow the programme, under a cascade that reads noise from `rng`.

    Steps that are named after the outermost loop of a chain move its set point.

    Raises:
        SolveError: if the integration fails, or the run would have too many samples.
    """
    case, signals, law = plant.case, controller.signals, controller.law
    assert isinstance(law, CascadeLaw)
    times, parts = _grid(programme, signals.sample_time)
    constants = [*zip(case.uncertain, case.nominal, strict=True)]
    constants += [(chain.loops[0].name, chain.setpoint) for chain in law.chains]
    steps = [programme.steps.get(name, Steps([v], times[-1], times[-1])) for name, v in constants]
    targets = np.column_stack([step.targets(times) for step in steps])
    sensors, draws = (*case.measurements, *case.all_inputs), len(programme.times) - 1
    errors = noise(sensors, (draws,), rng) if rng else np.zeros((draws, len(sensors)))
    drawn = ((times[:-1] + times[1:]) / 2 // programme.times[1]).astype(int)
    errors = errors[np.minimum(drawn, draws - 1)]

    rest = plant.at_rest(targets[0, : len(case.disturbances)])
    memory = np.zeros(controller.layout.size)
    memory[controller.layout.applied] = 1, *rest["u"]
    start = [rest["x"], targets[0], rest["z"], rest["u"], memory]
    largest = np.abs(targets).max(axis=0)
    sizes = np.concatenate([plant.sizes["x"], np.where(largest, largest, 1), plant.sizes["z"]])
    lags, due = np.array([step.lag for step in steps]), np.arange(len(targets)) % parts == 0
    interval = _interval(controller, plant, lags, sizes, times[1])
    scan = Scan(interval, compiled=len(targets) > _MANY)
    given, rows = (
        np.column_stack([targets, errors, due]),
        np.empty((len(times), sum(map(len, start)))),
    )
    rows[0], total = np.concatenate(start), 0.0
    try:
        with interruptible(), contextlib.redirect_stderr(io.StringIO()), original_errors():
            for k in range(0, len(given), _BLOCK):
                rows[k + 1 : k + 1 + _BLOCK], costs = scan(rows[k], given[k : k + _BLOCK])
                total += float(costs.sum())
    except RuntimeError:
        total = np.nan
    if not (np.isfinite(total) and np.isfinite(rows).all()):
        raise SolveError(
            f"The integration of {case.name!r} failed: the loops are unstable away from nominal "
            "values, or leave the model's domain. Slow them with evaluation.tuning."
        )
    kept = np.append(np.arange(0, len(targets), _stride(times, programme)), len(targets))
    x, filtered, z, u, memory = np.hsplit(rows[kept], np.cumsum(list(map(len, start[:-1]))))
    memory[0], errors, times = memory[1], errors[np.maximum(kept - 1, 0)], times[kept]
    errors[:, : len(case.measurements)] = 0
    d = filtered[:, : len(case.disturbances)]
    *_, true, applied, constrained, cost = Rowwise(plant.model).outputs(x, z, u, d, errors)
    controlled, setpoints, reads = {}, {}, plant.rows(signals.measurements, cvs=True)
    for chain, place in zip(law.chains, law.places(signals), strict=True):
        for k, loop in enumerate(chain.loops):
            controlled[loop.name] = true[:, reads[loop.signal]]
            setpoints[loop.name] = memory[:, place + k] + chain.setpoint * (k == 0)
    return Transient(times, d, applied, constrained, cost[:, 0], total, controlled, setpoints)


def _grid(programme: Programme, sample_time: float) -> tuple[Array, int]:
    """Return times as close as the programme's, and how many of them a sample of the loops has."""
    parts = math.ceil(sample_time / programme.times[1] - 1e-9)
    count = math.ceil(parts * programme.duration / sample_time - 1e-9)
    if count > _MOST_SAMPLES:
        raise SolveError(
            f"A duration of {programme.duration:g} has more than {_MOST_SAMPLES} samples of "
            f"{sample_time:g}. Change evaluation.duration or evaluation.sample_time."
        )
    return np.multiply(np.arange(count + 1), sample_time / parts, dtype=np.float64), parts


def _stride(times: Array, programme: Programme) -> int:
    """Return how many of the times make a row of the result, so that each step falls on a row."""
    least = math.ceil((len(times) - 1) / _MANY)
    common = math.gcd(*(round(step.interval / times[1]) for step in programme.steps.values()))
    return next((n for n in range(least, 2 * least + 1) if common % n == 0), least)


def _interval(
    controller: Controller, plant: ControlledPlant, lags: Array, sizes: Array, duration: float
) -> ca.Function:
    """Return (next state, cost) from the state and what is given.

    The state is the plant's x, the filtered steps, z, the commanded inputs and the memory. Given
    are the steps, the errors and whether the controller acts.
    """
    law, n_d = controller.law, len(plant.case.disturbances)
    assert isinstance(law, CascadeLaw)
    x, z, u, _, errors = plant.model.sx_in()
    filtered, targets = (ca.SX.sym(name, len(lags)) for name in ("filtered", "targets"))
    unknowns, held = ca.vertcat(x, filtered, z), ca.vertcat(u, targets, errors)
    now = plant.model(x=x, z=z, u=u, d=filtered[:n_d, :], errors=errors)
    read = ca.Function(
        "read", [unknowns, u, errors], [now["signals"][plant.rows(controller.measurements)]]
    )
    n = x.numel() + len(lags)
    rates = ca.vertcat(now["rates"], (targets - filtered) / lags, now["cost"])
    model = ca.Function("model", [unknowns, held], [rates, now["residuals"]])
    gentle = not z.numel() and duration * max(plant.fastest_rate, 1 / lags.min()) < _GENTLE
    flow = _explicit(model, duration) if gentle else _adaptive(model, duration, sizes)

    step = controller.to_casadi()
    edges = np.cumsum([0, len(sizes), u.numel(), step.numel_in(1)]).tolist()
    parts = np.cumsum([0, len(lags), errors.numel(), 1]).tolist()
    state, given = ca.MX.sym("state", edges[-1]), ca.MX.sym("given", parts[-1])
    targets, errors, due = ca.vertsplit(given, parts)
    unknowns, u, memory = ca.vertsplit(state, edges)
    shifted = ca.MX(memory)
    shifted[law.places(controller.signals)] = unknowns[x.numel() + n_d : n] - np.array(
        [chain.setpoint for chain in law.chains]
    )
    moved, remembered, _ = step(read(unknowns, u, errors), shifted)
    u, memory = ca.if_else(due, moved, u), ca.if_else(due, remembered, memory)
    after, cost = flow(unknowns, ca.vertcat(u, targets, errors))
    return ca.Function("interval", [state, given], [ca.vertcat(after, u, memory), cost])


def _explicit(model: ca.Function, duration: float) -> ca.Function:
    """Return (the unknowns, the cost) after one step of Dormand and Prince."""
    x, held = model.sx_in()
    slopes = [model(x, held)[0]]
    for weights in DORMAND_PRINCE:
        change = duration * mix(weights, slopes)
        slopes.append(model(x + change[:-1], held)[0])
    return ca.Function("flow", [x, held], [x + change[:-1], change[-1]])


def _adaptive(model: ca.Function, duration: float, sizes: Array) -> ca.Function:
    """Return the same by BDF, which restarts at each sample and so takes far longer."""
    (scaled, held), n = model.sx_in(), model.numel_out(0) - 1
    rates, residuals = model(scaled * sizes, held)
    dae = {"x": scaled[:n], "z": scaled[n:, :], "p": held, "alg": residuals}
    dae |= {"ode": rates[:-1] / sizes[:n], "quad": rates[-1]}
    bdf = ca.integrator(
        "bdf", "idas" if n < len(sizes) else "cvodes", dae, 0, duration, _INTEGRATOR
    )
    start, held = model.mx_in()
    end = bdf(x0=(start / sizes)[:n], z0=(start / sizes)[n:, :], p=held)
    return ca.Function("flow", [start, held], [ca.vertcat(end["xf"], end["zf"]) * sizes, end["qf"]])
