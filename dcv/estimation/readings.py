"""Check readings before they are used: which are missing, which are wrong, and for how long.

These checks need no model. A Kalman filter adds its own, of each reading against its prediction.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.filters import present
from dcv.estimation.signals import Signals
from dcv.estimation.status import DOUBTS, Status

PATIENCE = 10  # readings that a sensor may miss in a row before it counts as failed
# In widths of a signal's usual range:
_JUMP = 0.5  # a reading that moves this much further outside that range is implausible
_POSSIBLE = 30  # one that lies this far outside is impossible
_CONSTANT = 1e-5  # of a signal's size: a range that is narrower says nothing of what is plausible


class Checked(NamedTuple):
    """What comes of checking the readings of one sample.

    Attributes:
        fresh: the measurements, with NaN in the place of each that is not believed.
        held: the last of each that was believed.
        applied: the inputs that the plant had, or NaN where they are not known.
        memory: for the next sample.
        flags: of the status.
        blind: whether the law has too little to go on, so that the inputs must be held.
    """

    fresh: ca.SX
    held: ca.SX
    applied: ca.SX
    memory: ca.SX
    flags: ca.SX
    blind: ca.SX


def memory_size(signals: Signals) -> int:
    return 4 * len(signals.measurements) + len(signals.inputs)


def valid_ranges(signals: Signals) -> tuple[Array, Array]:
    """Return the values beyond which a measurement is never believed."""
    lower, upper = _possible(*_usual(signals))
    for name, bounds in signals.valid.items():
        i = signals.measurements.index(name)
        lower[i], upper[i] = bounds
    return lower, upper


def checks(signals: Signals) -> ca.Function:
    """Return `Checked` as a function of (y, the applied inputs, if those are given, memory)."""
    n_y, n_u = len(signals.measurements), len(signals.inputs)
    sizes = n_y, n_u, 1, memory_size(signals)
    y, applied, told, memory = arguments = [ca.SX.sym("argument", size) for size in sizes]
    held, known, silence, doubts, input_doubts = ca.vertsplit(
        memory, [*range(0, 5 * n_y, n_y), memory.numel()]
    )
    usual, predicts = _usual(signals), signals.predicts
    jumped = known * (_outside(y, *usual) - _outside(held, *usual) > _JUMP) * (not predicts)
    believed, doubts = _believed(y, valid_ranges(signals), jumped, doubts)

    bounds = _informative(signals.lower, signals.upper)
    far = _outside(applied, *bounds) > _JUMP
    followed, input_doubts = _believed(applied, _possible(*bounds), far, input_doubts)

    every = np.array([signals.every.get(name, 1) for name in signals.measurements])
    silence, known = (1 - believed) * (silence + 1), ca.logic_or(known, believed)
    rejected = _any(present(y) - believed) + told * _any(present(applied) - followed) > 0
    missing = _any(ca.logic_or(silence >= every, 1 - known)) + told * _any(1 - followed)
    failed = _any(silence >= (PATIENCE + 1) * every)
    flags = int(Status.BAD_MEASUREMENT) * (missing + rejected > 0)
    flags += int(Status.REJECTED) * rejected + int(Status.SENSOR_FAILED) * failed

    # At steady state each step corrects the inputs anew, so an old reading must not count twice.
    stale = _any(1 - (known if signals.sample_time else believed))
    held = ca.if_else(believed, y, ca.if_else(known, held, signals.typical))
    results = Checked(
        ca.if_else(believed, y, np.nan),
        held,
        ca.if_else(told * followed, applied, np.nan),
        ca.vertcat(held, known, silence, doubts, told * input_doubts),
        flags,
        ca.logic_or(failed, stale) * (not predicts),
    )
    return ca.Function("readings", arguments, list(map(ca.densify, results)))


def _believed(
    values: ca.SX, possible: tuple[Array, Array], implausible: ca.SX, doubts: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Return which values are believed, and how many in a row have been implausible."""
    most = np.finfo(float).max
    given = (values >= np.maximum(possible[0], -most)) * (values <= np.minimum(possible[1], most))
    doubts = ca.if_else(given, implausible * (doubts + 1), doubts)
    return given * ca.logic_or(doubts == 0, doubts > DOUBTS), doubts


def _usual(signals: Signals) -> tuple[Array, Array]:
    """Return the range of each measurement, which is infinite where none is known.

    At steady state none is, as the plant may start anywhere, and only its optima were seen.
    """
    lower, upper = signals.seen_lower.copy(), signals.seen_upper.copy()
    for i, name in enumerate(signals.measurements):
        lower[i], upper[i] = signals.usual.get(name, (lower[i], upper[i]))
        if name in signals.periods or not signals.sample_time:
            lower[i], upper[i] = -np.inf, np.inf
    return _informative(lower, upper)


def _informative(lower: Array, upper: Array) -> tuple[Array, Array]:
    known = upper - lower > _CONSTANT * np.maximum(np.abs(lower), np.abs(upper))
    return np.where(known, lower, -np.inf), np.where(known, upper, np.inf)


def _possible(lower: Array, upper: Array) -> tuple[Array, Array]:
    return lower - _POSSIBLE * (upper - lower), upper + _POSSIBLE * (upper - lower)


def _outside(values: ca.SX, lower: Array, upper: Array) -> ca.SX:
    """Return how far values lie outside a range, in its widths."""
    return ca.fmax(ca.fmax(lower - values, values - upper), 0) * (1 / (upper - lower))


def _any(conditions: ca.SX) -> ca.SX:
    return ca.sum1(conditions) > 0
