"""Test vectors: a run of readings with every kind of fault, and what the controller answers."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.estimation.readings import PATIENCE
from dcv.estimation.signals import Signals

_STEPS = 60
_TOLERANCE = 1e-6  # of an input's size in the run, for another processor's rounding


class Vectors(NamedTuple):
    """A row for each step. `applied`, `lower` and `upper` are NaN where they are not given."""

    y: Array
    applied: Array
    lower: Array
    upper: Array
    u: Array
    status: Array
    tolerance: Array


def vectors_of(function: ca.Function, signals: Signals) -> Vectors:
    """Run a controller's function on readings that sweep slowly through their ranges."""
    n_y, n_u, steps = len(signals.measurements), len(signals.inputs), np.arange(_STEPS)[:, None]
    widths = np.nan_to_num(signals.seen_upper - signals.seen_lower, posinf=0.0)
    y = signals.typical + 0.2 * widths * np.sin(steps * (0.05 + 0.1 * np.arange(n_y) / n_y))
    y[3, 0], y[6, -1], y[9] = np.nan, y[6, -1] + 5 * widths[-1], np.inf
    y[40 : 42 + PATIENCE, -1] = np.nan
    applied, lower, upper, u = np.full((4, _STEPS, n_u), np.nan)
    applied[12] = lower[15] = upper[15] = signals.start
    memory, status = np.zeros(function.numel_in(1)), np.zeros(_STEPS)
    for k in range(_STEPS):
        given = (np.isfinite(rows[k]).any() for rows in (applied, lower))
        memory[-3 * n_u - 2 :] = next(given), *applied[k], next(given), *lower[k], *upper[k]
        u[k], memory, (status[k],) = (part.full().ravel() for part in function(y[k], memory))
    return Vectors(y, applied, lower, upper, u, status, _TOLERANCE * np.abs(u).max(axis=0))
