"""The fed-batch reactor expanded around its optima: Eqs. 29 to 32 of Zhou et al. on batches."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import dcv
from experiments.study import Array

SUBSTEPS = 10


@dataclass(frozen=True)
class Expansion:
    """At each of n optima: the p terms (1, y, u, y, u, ...), and derivatives by m inputs."""

    scenarios: Array  # (n, n_s): the initial states, then the disturbances
    terms: Array  # (n, p)
    gains: Array  # (n, p, m)
    hessians: Array  # (n, m, m)
    sensitivities: Array  # (n, p, n_s), of the optimal terms to the scenario

    def curvatures(self, H: Array) -> Array:
        """Return Jcc (n, m, m), the Hessian of the cost by c = H terms. Eq. 9."""
        inverse = np.linalg.inv(H @ self.gains)
        return inverse.mT @ self.hessians @ inverse


def expand(case: dcv.DynamicCase, solutions: list[dcv.Solution]) -> Expansion:
    """Differentiate a Runge-Kutta model of the whole batch at these optima."""
    m, names = case.steps, [v.name for v in (*case.states, *case.disturbances)]
    u, scenario = ca.SX.sym("u", m), ca.SX.sym("scenario", len(names))
    x, d = ca.vertsplit(scenario, [0, len(case.states), len(names)])
    h, terms = case.sample_time / SUBSTEPS, [ca.SX(1)]
    for move in ca.vertsplit(u):
        terms += [case.measure(x, [], move, d, 0), move]
        for _ in range(SUBSTEPS):
            k = [case.rates(x, [], move, d, 0)]
            for share in (0.5, 0.5, 1.0):
                k.append(case.rates(x + share * h * k[-1], [], move, d, 0))
            x += h * (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
    q, stacked = ca.vertcat(u, scenario), ca.vertcat(*terms)
    gradient = ca.gradient(case.terminal_cost(x, [], move, d, 0), u)
    batch = ca.Function("batch", [q], [stacked, ca.jacobian(stacked, q), ca.jacobian(gradient, q)])

    scenarios = np.array([[solution.scenario[name] for name in names] for solution in solutions])
    points = np.hstack([[solution.best.inputs[:, 0] for solution in solutions], scenarios])
    values, G, J = (
        np.array([a.full() for a in part]) for part in zip(*map(batch, points), strict=True)
    )
    F = G[..., m:] - G[..., :m] @ np.linalg.solve(J[..., :m], J[..., m:])
    return Expansion(scenarios, values[..., 0], G[..., :m], J[..., :m], F)
