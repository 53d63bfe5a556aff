"""Choose the guard of a controller from what its case declares."""

from statistics import NormalDist

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.kalman_tuning import kalman_filter
from dcv.estimation.observing import chosen_measurements, filter_objection, has_hidden
from dcv.estimation.signals import Signals
from dcv.guard.guard import Guard
from dcv.guard.prediction import guarded
from dcv.optimal.cross_entropy import scaling_for
from dcv.plant.dynamic import Plant
from dcv.process.dynamic import DynamicCase

# Samples of the prediction, after any dead time. One backup input is held through them, which over
# more would fail on an unstable plant where the controller does not.
_HORIZON = 5
_MOST_STATES, _MOST_INPUTS = 100, 12  # the guard's step grows with the cube of each


def guard_objection(case: DynamicCase) -> str:
    """Say why a case can have no guard, or return nothing if it can."""
    if not guarded(case):
        return "it has no limit that a short prediction can keep"
    if len(case.states) + len(case.disturbances) > _MOST_STATES or len(case.inputs) > _MOST_INPUTS:
        return f"it has over {_MOST_STATES} states and disturbances, or over {_MOST_INPUTS} inputs"
    return filter_objection(case)


def guard_for(case: DynamicCase, signals: Signals, risk: float, solver: str) -> Guard:
    """Return the guard that lets each sample pass a limit with a probability of `risk`."""
    columns = chosen_measurements(case, signals.measurements)
    own = signals.kalman
    kalman, scaling = own or kalman_filter(case, columns, solver), scaling_for(Plant(case), solver)
    return Guard(
        kalman,
        shared=bool(own),
        inverse=None if own or has_hidden(case, columns) else _inverse(kalman),
        spreads=2 * scaling.constrained.span,
        spans=2 * scaling.inputs.span,
        horizon=_HORIZON + max(u.delay for u in case.inputs),
        deviations=deviations_for(risk),
    )


def deviations_for(risk: float) -> float:
    """Return the margin, in standard deviations, that a normal error passes with this chance."""
    return max(-NormalDist().inv_cdf(risk), 0.0)


def _inverse(kalman: KalmanFilter) -> Array | None:
    """Return the matrix that gives w from (1, y), if the measurements are linear in all of it."""
    model, case = kalman.augmented, kalman.model.case
    measured, n = model.measured(), model.x.numel() + model.d.numel()
    slopes = ca.jacobian(measured, ca.vertcat(model.w, model.k))
    remembers = case.past.depth or any(sensor.delay for sensor in model.sensors)
    if remembers or case.algebraics or case.reads_time or not slopes.is_constant():
        return None
    C, shown = (
        ca.evalf(slopes).full(),
        ca.evalf(ca.substitute(measured, model.w, kalman.mean)).full(),
    )
    unknown = np.append(np.ones(model.x.numel()), [d.varies for d in case.disturbances])
    scale, sizes = unknown * kalman.scale[:n], np.sqrt(kalman.sensor_noise)[:, None]
    if C[:, n:].any() or np.linalg.matrix_rank(scaled := C[:, :n] * scale / sizes) < unknown.sum():
        return None
    gain = np.pad(
        scale[:, None] * np.linalg.pinv(scaled) / sizes.T, ((0, len(kalman.mean) - n), (0, 0))
    )
    return np.hstack([kalman.mean[:, None] - gain @ shown, gain])
