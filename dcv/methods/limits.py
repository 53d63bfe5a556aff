"""Make any method's controller keep its limits, and warn if it does not."""

import math
import warnings
from dataclasses import replace

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, noise, stream
from dcv.errors import DesignError, RiskWarning, SolveError
from dcv.evaluation.dynamic import safe_runs
from dcv.evaluation.risk import bad_runs, upper_bound
from dcv.evaluation.static import safe_states
from dcv.guard.design import deviations_for, guard_for, guard_objection
from dcv.optimal.static import states_of
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.simulation.closed_loop import simulate
from dcv.training.job import Job

_PER_EVENT = 6  # the runs of the check, for each event that the risk allows


def keeping_limits(job: Job, controller: Controller, risk: float) -> Controller:
    """Return the controller with its guard, or that of a static case within its cascade."""
    if isinstance(job.case, StaticCase):
        return _in_cascade(job, job.case, controller, risk)
    if isinstance(job.case, DynamicCase):
        return _guarded(job, job.case, controller, risk)
    return controller


def _guarded(job: Job, case: DynamicCase, controller: Controller, risk: float) -> Controller:
    """The guard is a net, which lets a sample pass a limit as often as a whole run may.

    If the risk is not kept with that, the guard must keep it alone, and a sample gets its share.
    """
    job.record.metrics["risk"], solved = risk, job.data.validation
    net = strict = controller
    if objection := guard_objection(case):
        job.record.notes.append(f"{case.name!r} gets no guard, as {objection}.")
    else:
        guard = guard_for(case, controller.signals, risk, solved.solver)
        net = controller.with_guard(guard)
        strict = controller.with_guard(replace(guard, deviations=deviations_for(risk / case.steps)))
    if job.record.metrics.get("closed_loop", {}).get("risk_met"):
        return net
    if controller.law.kind == "mpc":  # it rides its limits, and the runs of a check take too long
        return strict

    scenarios = _trials(job, risk)
    for chosen in dict.fromkeys([net, strict]):
        runs = simulate(chosen, Plant(case), scenarios, stream("calibration", job.seed, 8))
        kept = safe_runs(case, runs, solved)
        counts = bad_runs(
            case, job.data.source.settings, scenarios, kept, solved.scenarios[solved.usable[0]]
        )
        if upper_bound(*counts) <= risk:
            break
    _check(job, risk, *counts)
    return chosen


def _in_cascade(job: Job, case: StaticCase, controller: Controller, risk: float) -> Controller:
    job.record.metrics["risk"], controller.record = risk, job.record
    try:
        if (reason := controller.law.untraced()) is not None:
            raise DesignError(f"A cascade needs a network that can be traced. {reason}")
        installed = Installation(
            controller, case, CascadeSettings(), job.data.source.settings, risk
        )
        if installed.obstacle:
            raise DesignError(installed.obstacle)
        controller = installed.controller if installed.cascade.acts else controller
    except (DesignError, SolveError) as error:
        _warn(job, f"this controller is the bare CV, which does not keep the limits. {error}")
        return controller
    scenarios, rng = _trials(job, risk), stream("calibration", job.seed, 8)
    errors = noise((*case.measurements, *case.inputs), (len(scenarios),), rng)
    state = installed.loop.equilibrium(installed.start, scenarios, errors, installed.cascade).state
    optimal = states_of(installed.loop.plant, installed.optima)
    kept, feasible = safe_states(case, state, optimal), optimal.disturbances[0]
    _check(job, risk, *bad_runs(case, job.data.source.settings, scenarios, kept, feasible))
    return controller


def _trials(job: Job, risk: float) -> Array:
    return draw(
        job.case, math.ceil(_PER_EVENT / risk), "random", stream("calibration", job.seed, 7)
    )


def _check(job: Job, risk: float, events: int, trials: int) -> None:
    if events > risk * trials:
        _warn(
            job,
            f"the risk of {risk:g} was not reached. {events} of {trials} new feasible scenarios "
            "broke a limit or failed. No controller can help it where a limit is at stake before "
            "the measurements tell the scenarios apart.",
        )


def _warn(job: Job, message: str) -> None:
    job.record.notes.insert(0, f"Warning: {message}")
    warnings.warn(message[0].upper() + message[1:], RiskWarning, stacklevel=6)
