"""Make any method's controller keep its limits, and warn if it does not."""

import math
import warnings

import numpy as np

from dcv.arrays import Array, Mask
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, noise, stream
from dcv.errors import DesignError, RiskWarning, SolveError
from dcv.evaluation.risk import bad_runs
from dcv.evaluation.static import within_limits
from dcv.evaluation.violations import ROUNDING
from dcv.guard.design import guard_for, guard_objection
from dcv.optimal.scaling import constraint_spreads
from dcv.optimal.static import states_of
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.simulation.closed_loop import simulate
from dcv.training.job import Job

_PER_EVENT = 4  # the runs of the check, for each event that the risk allows


def keeping_limits(job: Job, controller: Controller, risk: float) -> Controller:
    """Return the controller with its guard, or that of a static case within its cascade."""
    if isinstance(job.case, StaticCase):
        return _in_cascade(job, job.case, controller, risk)
    if isinstance(job.case, DynamicCase):
        return _guarded(job, job.case, controller, risk)
    return controller


def _guarded(job: Job, case: DynamicCase, controller: Controller, risk: float) -> Controller:
    """If training has kept the risk, the guard is only a net. Otherwise it must keep it alone, so
    that each sample gets only its share.
    """
    job.record.metrics["risk"], solved = risk, job.data.validation
    trained = job.record.metrics.get("closed_loop", {}).get("risk_met")
    if objection := guard_objection(case):
        job.record.notes.append(f"{case.name!r} gets no guard, as {objection}.")
    else:
        each = risk if trained else risk / case.steps
        controller = controller.with_guard(guard_for(case, controller.signals, each, solved.solver))
    if not (trained or controller.law.kind == "mpc"):  # so many runs of MPC would take too long
        scenarios = _trials(job, risk)
        runs = simulate(controller, Plant(case), scenarios, stream("calibration", job.seed, 8))
        kept = (runs.violations <= ROUNDING * constraint_spreads(case, solved.paths)).all(axis=1)
        _check(
            job, risk, scenarios, kept & np.isfinite(runs.cost), solved.scenarios[solved.usable[0]]
        )
    return controller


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
    _check(job, risk, scenarios, within_limits(case, state, optimal), optimal.disturbances[0])
    return controller


def _trials(job: Job, risk: float) -> Array:
    return draw(
        job.case, math.ceil(_PER_EVENT / risk), "random", stream("calibration", job.seed, 7)
    )


def _check(job: Job, risk: float, scenarios: Array, kept: Mask, feasible: Array) -> None:
    if np.mean(~kept) > risk:
        events, trials = bad_runs(job.case, job.data.source.settings, scenarios, kept, feasible)
        if events > risk * trials:
            _warn(
                job,
                f"the risk of {risk:g} was not reached. {events} of {trials} new feasible "
                "scenarios broke a limit or failed. No controller can help it where a limit is at "
                "stake before the measurements tell the scenarios apart.",
            )


def _warn(job: Job, message: str) -> None:
    job.record.notes.insert(0, f"Warning: {message}")
    warnings.warn(message[0].upper() + message[1:], RiskWarning, stacklevel=6)
