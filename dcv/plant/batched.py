"""Integrate nearby copies of a model as one system, so that their differences are smooth."""

import casadi as ca

from dcv.arrays import Array
from dcv.plant.integrator import Integrator

_FINER = 1e-3  # the size that the errors of a difference are judged against, over a variable's own


class BatchedIntegrator:
    """Takes each `count` consecutive rows together. The model has no algebraic variables.

    They share their steps, and these also keep the error of their differences from the first row
    small. Rows that choose their own steps would differ by the tolerance, which swamps a finite
    difference short enough for sharp kinetics. This is Bock's internal numerical differentiation.
    """

    def __init__(self, flow: ca.Function, count: int, tolerance: float, stiff: bool) -> None:
        y, p = (ca.SX.sym("copies", flow.nnz_in(i), count) for i in (0, 2))
        first = flow(y[:, 0], s := ca.SX.sym("s"), p[:, 0])
        others = [flow(y[:, 0] + y[:, i], s, p[:, i]) - first for i in range(1, count)]
        joint = ca.Function("flow", [ca.vec(y), s, ca.vec(p)], [ca.vertcat(first, *others)])
        self._count, self._integrate = count, Integrator(joint, 0, tolerance, stiff)

    def __call__(self, start: Array, parameters: Array, size: Array, parts: int) -> Array:
        """Return paths as `Integrator` does."""
        n, count = len(start) // self._count, self._count
        start, size = (a.reshape(n, count, -1).copy() for a in (start, size))
        start[:, 1:] -= start[:, :1]
        size[:, 1:] *= _FINER
        start, parameters, size = (a.reshape(n, -1) for a in (start, parameters, size))
        path = self._integrate(start, parameters, size, parts)
        path = path.reshape(n, parts + 1, count, -1).swapaxes(1, 2)
        path[:, 1:] += path[:, :1]
        return path.reshape(n * count, parts + 1, -1)
