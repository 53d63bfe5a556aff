"""Examples at steady state, where the measurements follow the inputs."""

import numpy as np

from dcv.arrays import Array
from dcv.data.examples import Examples
from dcv.data.scenarios import noise
from dcv.data.solving import Solved
from dcv.losses.contrastive import ball
from dcv.networks.seeding import seeded
from dcv.optimal.static import plant_at
from dcv.process.static import StaticCase
from dcv.process.variables import limits


def steady_examples(
    case: StaticCase, solved: Solved, reach: Array, negatives: int, rng: np.random.Generator
) -> Examples:
    """Return noisy steady states at and around the optima, each with the move to its optimum.

    The inputs are drawn in the ellipsoid whose axes are the columns of `reach`. The observation
    holds every measurement of the case.
    """
    optima, n_u = solved.steady_states, len(reach)
    best = np.concatenate([optimum.inputs for optimum in optima])
    with seeded(int(rng.integers(2**63))):
        u = best + ball(negatives, len(best), n_u).numpy() @ reach.T
    u = np.clip(u, *limits(case.inputs))
    runs = np.tile(np.arange(len(best)), len(u))
    d = np.array([optimum.disturbances for optimum in optima])[runs]
    guess = np.array([optimum.unknowns for optimum in optima])[runs]
    y = plant_at(case, optima).settle(u.reshape(-1, n_u), d, guess).measurements
    y = y + noise(case.measurements, (len(y),), rng)
    cost = np.array([optimum.cost for optimum in optima])[runs]
    every = Examples(y, (best - u).reshape(-1, n_u), cost, runs)
    return every.picked(np.isfinite(y.sum(axis=1)))  # a negative may have no steady state


def loss_basis(solved: Solved) -> Array:
    """Return input directions of equal loss, as long as the optimal inputs are scattered.

    In these coordinates an error counts as much as it costs, by the mean Hessian of the Lagrangian.
    """
    optimal = np.concatenate([optimum.inputs for optimum in solved.steady_states])
    hessian = np.mean([optimum.hessian for optimum in solved.steady_states], axis=0)
    diagonal = np.abs(hessian.diagonal())
    units = np.diag(
        np.where(diagonal > 0, diagonal, 1 / np.abs(optimal).max(initial=1) ** 2) ** -0.5
    )
    curvatures, directions = np.linalg.eigh(units @ hessian @ units)
    curvatures = np.abs(curvatures)  # an active constraint may hold a direction that curves down
    basis = units @ directions / np.sqrt(np.maximum(curvatures, 1e-6 * curvatures.max() or 1.0))
    coordinates = np.linalg.solve(basis, optimal.T)
    scatter, size = np.sqrt(coordinates.var(axis=1).mean()), np.abs(coordinates).max()
    return basis * (scatter if scatter > 1e-7 * size else 0.1 * (size or 1.0))
