"""What a controller that is trained on optimal runs reads, and how those runs show it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcv.arrays import Array
from dcv.data.dataset import Trajectory
from dcv.data.examples import Examples
from dcv.estimation.kalman import KalmanFilter
from dcv.estimation.observing import chosen_measurements, signals_for
from dcv.estimation.signals import Signals
from dcv.examples.settings import ExampleSettings
from dcv.process.case import Case
from dcv.process.variables import names
from dcv.scales import working_range


def described(
    case: Case, settings: ExampleSettings, seen: Array, optimal: Array, like: Signals | None
) -> Signals:
    """Return the signals, with no filter, given the measurements `seen` and the `optimal` inputs.

    A module that is fine-tuned keeps the periods and the first input that it has in `like`.
    """
    columns = chosen_measurements(case, settings.measurements)
    signals = signals_for(case, columns, seen, settings.window or 1, bool(settings.clock))
    declared = dict(zip(names(case.measurements), case.periods, strict=True))
    periods = {name: declared[name] for name in signals.measurements if declared[name]}
    # Midway between bounds that stand for none is nowhere near where the input stands.
    near = np.clip(signals.start, *working_range(optimal, signals.lower, signals.upper))
    start = np.where([u.nominal is None and not u.memory for u in case.inputs], near, signals.start)
    if like:
        periods, start = like.periods, like.start
    half = np.array([periods.get(name, np.nan) for name in signals.measurements]) / 2
    return replace(
        signals,
        periods=periods,
        start=start,
        seen_lower=np.where(half > 0, -half, signals.seen_lower),
        seen_upper=np.where(half > 0, half, signals.seen_upper),
    )


def estimated_exactly(
    runs: Sequence[Trajectory], signals: Signals, rng: np.random.Generator
) -> Examples:
    """Put the truth in a Kalman filter's reading, as its estimate will be taken for that.

    Its uncertainty is random, so that imitation learns to ignore it.
    """
    kalman = signals.filter
    assert isinstance(kalman, KalmanFilter)

    def observe(truth: Array, _: Array) -> Array:
        readings = kalman.readings(truth, rng.uniform(size=len(truth)))
        return np.column_stack([readings, range(len(truth))])[:, : signals.observation_size]

    return Examples.of([replace(run, measurements=run.truth) for run in runs], observe)
