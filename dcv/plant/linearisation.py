"""Slopes of a dynamic model, and the transition matrix that they give over a stretch of time."""

import math

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.plant.steppers import factorised

_GAMMA = 1 - 1 / math.sqrt(2)  # of the two-stage method that damps a fast mode entirely
_DECAY, _TURN = 0.5, 0.25  # the most that a mode may change in one step: its decay, and radians
_GONE = 2.0  # time constants, after which a mode has decayed too far to need shorter steps


def total_jacobian(values: ca.SX, variables: ca.SX, residuals: ca.SX, z: ca.SX) -> ca.SX:
    """Return the Jacobian with the algebraic variables `z` following, so that `residuals` stay."""
    direct = ca.jacobian(values, variables)
    if not z.numel():
        return direct
    following = ca.solve(ca.jacobian(residuals, z), ca.jacobian(residuals, variables))
    return direct - ca.jacobian(values, z) @ following


def fastest_rate(jacobians: Array) -> complex:
    """Return the largest real and the largest imaginary part of any eigenvalue, in size."""
    finite = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    values = np.linalg.eigvals(finite).ravel()
    return complex(np.abs(values.real).max(initial=0), np.abs(values.imag).max(initial=0))


def halvings(rate: complex, duration: float) -> int:
    """Return how often `transition` must halve a duration, given the `fastest_rate`."""
    decay, turn = rate.real * duration, rate.imag * duration
    return math.ceil(math.log2(max(min(decay, _GONE) / _DECAY, turn / _TURN, 1)))


def transition(jacobian: ca.MX, halved: int) -> ca.MX:
    """Return the exponential of a Jacobian times a duration, by scaling and squaring.

    The short step is a rational function of second order, so a stiff model needs no shorter one.
    """
    n, given = jacobian.size1(), ca.SX.sym("J", jacobian.sparsity())
    column, identity = ca.SX.sym("column", n), ca.DM.eye(n)
    solve = factorised(identity - _GAMMA / 2**halved * given, 0)
    once = solve(column)
    stepped = (solve(once) * (1 - _GAMMA) - once * (1 - 2 * _GAMMA)) / _GAMMA
    stepped, names, factors = ca.extract_parametric(stepped, given, {"extract_trivial": True})
    factorise = ca.Function("factorise", [given], [ca.veccat(ca.SX(0, 1), *factors)])
    step = ca.Function("step", [column, ca.veccat(ca.SX(0, 1), *names)], [ca.densify(stepped)])
    matrix = step.map("columns", "serial", n, [1], [])(np.eye(n), factorise(jacobian))
    for _ in range(halved):
        matrix = matrix @ matrix
    return matrix
