"""Choose the integral action of a controller from what its case declares."""

from dataclasses import replace

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.integral import Integral
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.kalman_tuning import kalman_filter
from dcv.estimation.observing import chosen_measurements, filter_objection
from dcv.estimation.signals import Signals
from dcv.optimal.orbit import Orbit, nominal_orbit
from dcv.optimal.scaling import probed
from dcv.optimal.terminal_cost import sampled
from dcv.plant.linearisation import total_jacobian
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import excess

_MOST_STATES = 100  # the filter's step grows with their cube
_PACE, _FASTEST = 2, 0.1  # time constants of the bias in a run, and its largest rate in a sample
_TAIL = 1e-3  # the chance of a disturbance beyond each end of what counts as its range
_NEAR = 0.2  # of its scale, within which a limit counts as met in the best steady operation
# The weights of a shift, beside 1 for what is tracked or on its limit:
_INPUTS, _FREE = 1e-4, 1e-9  # of what the cost charges for the inputs, and of anything


def integral_objection(case: DynamicCase) -> str:
    """Say why an endless case can have no integral action, or return nothing if it can."""
    if len(case.states) + len(case.disturbances) > _MOST_STATES:
        return f"it has over {_MOST_STATES} states and disturbances"
    return filter_objection(case) or ("" if nominal_orbit(case) else "it has no steady operation")


def with_integral(case: DynamicCase, signals: Signals, solver: str) -> Signals:
    """Return the signals of a controller that has integral action."""
    orbit, columns = nominal_orbit(case), chosen_measurements(case, signals.measurements)
    assert orbit
    own = signals.filter if isinstance(signals.filter, KalmanFilter) else None
    kalman = own or kalman_filter(case, columns, solver)
    rate = min(_PACE / case.steps, _FASTEST)
    kalman = replace(kalman, learning_rate=rate, declared=_declared(case, kalman))

    x, z, u, *_ = point = case.rates.sx_in()
    v, d = ca.vertcat(x, u), case.schedule(case.nominal, len(orbit.states))[0]

    def slopes(values: ca.SX) -> ca.SX:
        return total_jacobian(values, v, case.residuals(*point), z)

    limited = case.constrained(*point)
    results = [
        slopes(slopes(case.stage_cost(*point)).T),
        slopes(limited),
        slopes(case.measure(*point)),
    ]
    local = ca.Function("local", point, [*results, limited])
    along = zip(orbit.states, orbit.algebraics, orbit.inputs, d, strict=True)
    found = [[a.full() for a in local(*at, k * case.sample_time)] for k, at in enumerate(along)]
    H, G, C, _ = map(np.nan_to_num, found[0])
    room = -excess(np.array([values[:, 0] for *_, values in found]), case.constraints).max(axis=0)
    integral = Integral(
        None if own else kalman,
        _response(case, orbit, d[0], H, G, room),
        _effect(signals, np.eye(x.numel(), v.numel()) if own else C[columns], case, bool(own)),
    )
    return replace(signals, filter=kalman if own else signals.filter, integral=integral)


def _declared(case: DynamicCase, kalman: KalmanFilter) -> Array:
    ranges, tails = np.array([kalman.lower, kalman.upper]), np.array([_TAIL, 1 - _TAIL])
    for i, d in enumerate(case.disturbances, len(case.states)):
        if d.distribution.std and not (d.drift or d.profile or d.hold):
            ranges[:, i] = np.clip(d.distribution.quantile(tails), *ranges[:, i])
    return ranges


def _response(case: DynamicCase, orbit: Orbit, d: Array, H: Array, G: Array, room: Array) -> Array:
    """Return the shift that takes up a bias, and least moves what is tracked or is on a limit."""
    scaling, n_x = probed(case), len(case.states)
    span = np.append(scaling.states.span, scaling.inputs.span)
    H, weights = H * np.outer(span, span), _FREE * np.eye(len(span))
    for part, weight in ((slice(n_x), 1), (slice(n_x, None), _INPUTS)):
        sizes, directions = np.linalg.eigh(H[part, part])
        weights[part, part] += (
            weight * directions * np.abs(sizes) / (np.abs(H).max() or 1) @ directions.T
        )
    near = room < _NEAR * scaling.constrained.span
    G = G * span / scaling.constrained.span[:, None]
    weights += G.T * near @ G
    saturated = (excess(orbit.inputs, case.inputs) > -1e-3 * scaling.inputs.span).all(axis=0)
    weights += np.diag(np.append([bool(state.period) for state in case.states], saturated))
    root = np.linalg.inv(np.linalg.cholesky(weights)).T
    balance = np.eye(n_x, len(span)) - np.nan_to_num(sampled(case, orbit, d)[0])
    response = root @ np.linalg.pinv(balance @ root, rcond=1e-8)
    return np.asarray(span[:, None] * response / span[:n_x])


def _effect(signals: Signals, read: Array, case: DynamicCase, estimated: bool) -> Array:
    """`read` has the slopes of what a reading starts with. What has a period is left as it is."""
    periods = (
        [s.period for s in case.states]
        if estimated
        else map(signals.periods.get, signals.measurements)
    )
    read = read * np.array([[not period] for period in periods])
    read = np.pad(read, ((0, signals.reading_size - len(read)), (0, 0)))
    inputs = np.eye(read.shape[1])[len(case.states) :]
    effect = np.vstack([read, *[read, inputs] * (signals.window - 1)])
    return np.pad(effect, ((0, signals.observation_size - len(effect)), (0, 0)))
