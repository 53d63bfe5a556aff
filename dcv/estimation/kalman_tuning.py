"""Tune a Kalman filter from what a case declares: its distributions, noise and equations."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dcv.arrays import Array, Mask
from dcv.estimation.augmented import Augmented
from dcv.estimation.kalman import KalmanFilter
from dcv.optimal.cross_entropy import scaling_for
from dcv.optimal.orbit import nominal_orbit
from dcv.optimal.scaling import Scaling
from dcv.plant.dynamic import Plant
from dcv.plant.linearisation import fastest_rate, halvings
from dcv.process.distributions import Distribution
from dcv.process.dynamic import DynamicCase
from dcv.process.nominal_model import Model
from dcv.process.variables import limits, names
from dcv.symbolic.rowwise import Rowwise

# Noise that is assumed beside what the case declares. Each is a standard deviation, as a share of
# the range of a state or a sensor, or of a disturbance's own standard deviation.
_MODEL_ERROR, _SENSOR_ERROR = 1e-4, 1e-6  # in each sample, so that no variance falls to zero
_DRIFT = 0.1  # of a disturbance over a whole run, so that the filter never stops following it
_STATE_JUMP, _DISTURBANCE_JUMP = 0.05, 0.3  # in each sample while measurements are unexplained
_FAR = 6  # deviations from its mean, beyond which a disturbance is not believed to lie
_STIFF = 150  # time constants in a sample, from which implicit steps are the quicker ones
_INSIDE = 1e-6  # of a state's range, by which its estimate stays clear of a limit


def kalman_filter(case: DynamicCase, sensors: Sequence[int], solver: str = "auto") -> KalmanFilter:
    """Return the filter that reads these measurements. It depends on no seed and no optimum.

    Its scales are those that the case's `solver` uses.

    Raises:
        CaseError: if the model has anything but elementary operations.
    """
    model, augmented = Model.of(case), Augmented(case, list(sensors))
    scaling = scaling_for(Plant(case), solver)
    x, _, u, d, _ = case.nominal_point
    n_x, n_d, schedule = len(x), len(d), case.disturbance_schedule

    def vector(*parts: ArrayLike, **late: ArrayLike) -> Array:
        return augmented.padded(*parts, **late).full().ravel()

    expected, declared = schedule.prior()
    walks = np.array([d.drift.std if d.drift else 0.0 for d in case.disturbances])
    deviation = np.sqrt(declared.diagonal() + walks**2 * case.steps / 2)
    d_scale = np.where(deviation > 0, deviation, 1.0)
    spans = vector(scaling.states.span, deviation, scaling.inputs.span)
    y_scale = _sensor_scales(augmented, scaling, spans)
    late = np.repeat(y_scale, [sensor.delay for sensor in augmented.sensors])
    scale = vector(scaling.states.span, d_scale, scaling.inputs.span, late=late)

    real, uncertain = np.arange(n_x) < case.past.first, deviation > 0
    noise = vector(_MODEL_ERROR * real, _DRIFT * uncertain / np.sqrt(case.steps)) ** 2
    starts = np.array([state.start.std for state in case.states])
    covariance = np.diag(vector(starts) ** 2)
    covariance[n_x : n_x + n_d, n_x : n_x + n_d] = declared
    unknown = vector(0.0, uncertain * 1.0) if uncertain.any() else vector(starts > 0)
    reference = np.maximum(vector(starts, deviation) / scale, 1e-150) ** 2

    rates = Rowwise(ca.Function("rates", augmented.arguments, [ca.densify(augmented.rates())]))
    fastest = fastest_rate(rates(*_probes(augmented, scaling)).reshape(-1, *covariance.shape))
    states, disturbances = _state_limits(case, scaling), _disturbance_limits(case, expected)
    lower, upper = (
        vector(*bounds, side, late=side)
        for *bounds, side in zip(states, disturbances, (-np.inf, np.inf), strict=True)
    )
    sensor_std = np.hypot([y.error.std for y in augmented.sensors], _SENSOR_ERROR * y_scale)
    return KalmanFilter(
        model,
        list(sensors),
        scale,
        scaling.algebraics.span,
        mean=vector(x, expected, u),
        covariance=covariance / np.outer(scale, scale) + np.diag(noise),
        process_noise=noise,
        reopening=vector(_STATE_JUMP * real, _DISTURBANCE_JUMP * uncertain) ** 2,
        sensor_noise=sensor_std**2,
        lower=lower,
        upper=upper,
        weights=unknown / reference / max(unknown.sum(), 1),
        halvings=halvings(fastest, case.sample_time),
        stiff=fastest.real * case.sample_time > _STIFF,
        settled=case.steps // 2 if case.endless else 0,
        unobservable=_unobservable(augmented, scale, sensor_std) if case.endless else None,
    )


def _unobservable(augmented: Augmented, scale: Array, noise: Array) -> Array | None:
    """Return the combinations of disturbances that a whole run at the best steady state, or on the
    best orbit, would leave more in doubt than their prior does. None if there are none.
    """
    case, n_x, schedule = augmented.case, augmented.x.numel(), augmented.case.disturbance_schedule
    previewed = {i for i, _ in schedule.previews}
    columns = [
        n_x + i
        for i, d in enumerate(schedule.declared)
        if (d.drift or d.distribution.std)
        and not (i in previewed or (d.hold or case.steps) < case.steps)
    ]
    d = case.schedule(case.nominal, case.cycle or 1)[0]
    if not (columns and (orbit := nominal_orbit(case))):
        return None
    read = [names(case.measurements).index(sensor.name) for sensor in augmented.sensors]
    change = augmented.rates()[:n_x, :] * (1 if case.discrete else case.sample_time)
    slopes = ca.vertcat(change, augmented.slopes(augmented.at(case.measure)[read, :]))
    slopes = ca.Function("slopes", augmented.arguments, [slopes])
    errors, effects = np.append(_MODEL_ERROR * scale[:n_x], noise)[:, None], []
    for k, parts in enumerate(zip(orbit.states, d, orbit.inputs, strict=True)):
        J = slopes(augmented.padded(*parts), orbit.algebraics[k], k).full() * scale / errors
        by_x, by_d = np.nan_to_num(J[:, : case.past.first]), np.nan_to_num(J[:, columns])
        effects.append(by_d - by_x @ np.linalg.lstsq(by_x, by_d, rcond=None)[0])
    _, sizes, directions = np.linalg.svd(np.vstack(effects) * np.sqrt(case.steps / len(effects)))
    hidden = directions[np.sum(sizes > 1) :]
    combinations = np.zeros((len(scale), len(hidden)))
    combinations[columns] = hidden.T
    return combinations if len(hidden) else None


def _probes(augmented: Augmented, scaling: Scaling) -> tuple[Array, Array, Array]:
    """Return typical rows of (w, z, k)."""
    x, u, d, t, _ = scaling.probes
    w = np.hstack([x, d, u])
    w = np.pad(w, ((0, 0), (0, augmented.w.numel() - w.shape[1])))
    return w, scaling.probed_algebraics, t / augmented.case.sample_time


def _sensor_scales(augmented: Augmented, scaling: Scaling, spans: Array) -> Array:
    """Return how far each measurement moves as the variables cross their `spans`."""
    w, z, k = _probes(augmented, scaling)
    sizes = ca.densify(ca.fabs(augmented.slopes(augmented.measured())) @ spans)
    sizes = Rowwise(ca.Function("sizes", augmented.arguments, [sizes]))(w, z, 0 * k)
    usual = np.median(np.where(np.isfinite(sizes), sizes, 0), axis=0)
    return np.where(usual > 0, usual, 1.0)


def _state_limits(case: DynamicCase, scaling: Scaling) -> tuple[Array, Array]:
    """Return the values that no state can pass. A constraint is not one, as a plant may break it.

    A bound counts if the model gives NaN beyond it. Zero counts for a state that the model never
    takes below it, such as a concentration or a level.
    """
    (x, u, d, t, _), z, span = scaling.probes, scaling.probed_algebraics, scaling.states.span
    rates, own = Rowwise(case.rates), np.eye(x.shape[1], dtype=bool)[:, None]

    def with_each(values: Array, others: Array = x) -> Array:
        """Return the rates (n_x, probes, n_x), one state at a time having its value."""
        return rates(np.where(own, values, others), z, u, d, t)

    def undefined(values: Array) -> Mask:
        return np.isfinite(values) & np.all(np.any(np.isnan(with_each(values)), axis=2), axis=1)

    lower, upper = limits(case.states)
    lower = np.where(undefined(lower - 1e-2 * span), lower, -np.inf)
    upper = np.where(undefined(upper + 1e-2 * span), upper, np.inf)
    signed = (x >= 0).all(axis=0) & np.array([not state.period for state in case.states])
    signed[case.past.first :] = False
    signs, positive = np.random.default_rng(0).choice([-1, 1], x.shape), signed
    for _ in signed:  # a state that may go negative can take others with it
        at_zero = with_each(0 * span, np.where(positive, x, signs * x)).diagonal(axis1=0, axis2=2)
        positive, before = positive & ~(at_zero < 0).any(axis=0), positive
        if (positive == before).all():
            break
    lower = np.where(positive | (signed & undefined(-1e-2 * span)), np.maximum(lower, 0), lower)
    return lower + _INSIDE * span, upper - _INSIDE * span


def _disturbance_limits(case: DynamicCase, means: Array) -> tuple[Array, Array]:
    """Return limits well beyond the declared ranges, which keep a disturbance's sign."""

    def around(distribution: Distribution, mean: float) -> tuple[float, float]:
        reach, near = _FAR * distribution.std, abs(mean) - 2 * distribution.std
        inner = max(abs(mean) - reach, near / 10) if near > 0 else abs(mean) - reach
        return (inner, mean + reach) if mean >= 0 else (mean - reach, -inner)

    ranges = [
        (-np.inf, np.inf) if d.drift or d.profile else around(d.distribution, mean)
        for d, mean in zip(case.disturbances, means, strict=True)
    ]
    lower, upper = np.reshape(ranges, (-1, 2)).T
    return lower, upper
