"""Give any method's controller integral action and keep it in its limits, or else warn."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.settings import CascadeSettings
from dcv.control.controller import Controller
from dcv.data.scenarios import draw, noise, stream
from dcv.errors import DesignError, RiskWarning, SolveError
from dcv.estimation.integral_tuning import integral_objection, with_integral
from dcv.evaluation.dynamic import safe_runs
from dcv.evaluation.risk import bad_runs, upper_bound
from dcv.evaluation.static import safe_states
from dcv.guard.design import deviations_for, guard_for, guard_objection
from dcv.guard.guard import Guard
from dcv.optimal.static import states_of
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase
from dcv.process.static import StaticCase
from dcv.simulation.closed_loop import simulate
from dcv.training.job import Job

_RUNS = 8  # optimal ones, along which the guard's usual margin is found
_PER_EVENT = 6  # the runs of the check, for each event that the risk allows


def with_integral_action(job: Job, controller: Controller) -> Controller:
    """Return it as it is unless operation goes on."""
    if not (isinstance(case := job.case, DynamicCase) and case.endless):
        return controller
    if objection := integral_objection(case):
        job.record.notes.append(f"{case.name!r} gets no integral action, as {objection}.")
        return controller
    signals = with_integral(case, controller.signals, job.data.validation.solver)
    return controller.with_law(signals, controller.law)


def keeping_limits(job: Job, controller: Controller, risk: float) -> Controller:
    """Return the controller with its guard, or that of a static case within its cascade."""
    if isinstance(job.case, StaticCase):
        return _in_cascade(job, job.case, controller, risk)
    if isinstance(job.case, DynamicCase):
        return _guarded(job, job.case, controller, risk)
    return controller


def _guarded(job: Job, case: DynamicCase, controller: Controller, risk: float) -> Controller:
    """Return the controller with the least cautious guard that keeps the risk on new scenarios."""
    job.record.metrics["risk"], solved = risk, job.data.validation
    trained = job.record.metrics.get("closed_loop", {}).get("risk_met", False)
    guards = _guards(job, case, controller, risk)
    if controller.law.slow:  # it rides its limits, and the runs of a check take too long
        return _backed_off(job, case, controller, guards[-1]) or controller.with_guard(guards[-1])
    scenarios = _trials(job, risk)

    def checked(candidate: Controller) -> tuple[int, int, Controller]:
        runs = simulate(candidate, Plant(case), scenarios, stream("calibration", job.seed, 8))
        kept = safe_runs(case, runs, solved)
        return *bad_runs(case, job.data.source.settings, scenarios, kept), candidate

    tried = []
    for events, trials, guarded in map(checked, map(controller.with_guard, guards)):
        # Training has bounded the risk already, so then the guard need only do no harm.
        if (events / max(trials, 1) if trained else upper_bound(events, trials)) <= risk:
            return guarded
        tried.append((events, trials, guarded))
    failing = all(events > risk * trials for events, trials, _ in tried)
    if failing and (careful := _backed_off(job, case, controller, guards[-1])):
        tried.append(checked(careful))
    events, trials, guarded = min(tried, key=lambda result: result[0])
    _check(job, risk, events, trials)
    return guarded


def _guards(
    job: Job, case: DynamicCase, controller: Controller, risk: float
) -> Sequence[Guard | None]:
    """Return those to try, the least cautious first."""
    if objection := guard_objection(case):
        job.record.notes.append(f"{case.name!r} gets no guard, as {objection}.")
        return [None]
    training = job.record.metrics.get("closed_loop", {})
    net = guard_for(case, controller.signals, risk, job.data.validation.solver)
    strict = replace(net, deviations=deviations_for(risk / case.steps))
    trusting = replace(net, trusted=True, trusted_for=case.steps * case.endless)
    trusted = [replace(trusting, wary_at_first=first) for first in (False, True)]
    return [*(trusted[1 - training["risk_met"] :] if training else ()), net, strict]


def _backed_off(
    job: Job, case: DynamicCase, controller: Controller, guard: Guard | None
) -> Controller | None:
    """Return a controller that plans with its guard's margin, if it plans at all.

    A plan that rides a limit is corrected by the guard at every sample. Where the quick remedy does
    harm later, that ends in a runaway.
    """
    if not guard:
        return None
    every, runs = np.array([y.every for y in case.measurements]), []
    for path in job.data.validation.paths[:_RUNS]:
        due = np.arange(len(path.inputs))[:, None] % every == 0
        readings = np.where(due, case.delayed(path.measurements), np.nan)
        runs.append((readings[:, guard.kalman.sensors], path.inputs))
    law = controller.law.backed_off(guard.usual_margins(runs))
    return controller.with_law(controller.signals, law).with_guard(guard) if law else None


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
    kept = safe_states(case, state, optimal)
    _check(job, risk, *bad_runs(case, job.data.source.settings, scenarios, kept))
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
