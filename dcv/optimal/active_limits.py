"""The limits of a static case that are active at every optimum, and so are simply to be held."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.outcome import StaticOptimum
from dcv.process.case import Case
from dcv.process.variables import limits


def always_active(case: Case, optima: Sequence[StaticOptimum]) -> dict[int, float]:
    """Return the bound that all optima lie on, by position among constraints and then inputs."""
    lower, upper = limits((*case.constraints, *case.inputs))
    values = np.array([np.append(optimum.constrained, optimum.inputs) for optimum in optima])
    bounds = np.where(values - lower < upper - values, lower, upper)
    held = np.all([optimum.active for optimum in optima], axis=0) & (bounds == bounds[0]).all(
        axis=0
    )
    return {int(j): float(bounds[0, j]) for j in np.flatnonzero(held)}


def optimality_conditions(held: dict[int, float], hessian: Array, n_g: int) -> ca.Function:
    """Return what is zero at an optimum on the `held` limits, from (dJ/du, g, dg/du by rows, u).

    It is the gradient of the Lagrangian, with the multipliers of a Newton step toward those limits.
    Its slope by the inputs is thus about `hessian`. With no limits it is dJ/du.
    """
    n_u, rows = len(hessian), list(held)
    gradient, g, slopes, u = point = [ca.SX.sym("v", n) for n in (n_u, n_g, n_g * n_u, n_u)]
    if held:
        normals = ca.horzcat(ca.reshape(slopes, n_u, n_g), ca.SX.eye(n_u))[:, rows]
        excess = ca.vertcat(g, u)[rows] - ca.DM(list(held.values()))
        moves = ca.DM(np.linalg.inv(hessian)) @ normals
        gradient = gradient + normals @ ca.solve(normals.T @ moves, excess - moves.T @ gradient)
    return ca.Function("conditions", point, [gradient])
