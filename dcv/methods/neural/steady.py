"""The contrastive loss at steady state, where the measurements follow the inputs."""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.formula import Formula
from dcv.control.law import FeedbackLaw
from dcv.data.scenarios import noise, stream
from dcv.data.solving import Solved
from dcv.methods.base import Fit, Job, signals_for
from dcv.methods.neural.networked import Networked
from dcv.process.static import StaticCase
from dcv.process.steady import SteadyPlant
from dcv.process.variables import limits


def ball(shape: tuple[int, int, int], radius: float, rng: np.random.Generator) -> Array:
    """Return (n, 1 + negatives, n_u) offsets: zero, then opposite pairs drawn evenly in a ball."""
    n, negatives, n_u = shape
    directions = rng.normal(size=(n, -(-negatives // 2), n_u))
    lengths = radius * rng.uniform(size=(*directions.shape[:2], 1)) ** (1 / n_u)
    half = directions * lengths / np.linalg.norm(directions, axis=2, keepdims=True)
    return np.concatenate([np.zeros((n, 1, n_u)), half, -half], axis=1)[:, : 1 + negatives]


def fit_steady(
    network: Networked, job: Job, columns: list[int], tau: float, radius: float, negatives: int
) -> Fit:
    """Fit c = h(y) to tau (u - u*), each negative being the noisy steady state at another input.

    Inputs are measured in the mean Hessian of the Lagrangian, so that errors count as they cost.
    """
    case, rng, training = job.case, stream("fitting", job.seed), job.data.training
    assert isinstance(case, StaticCase)
    plant = SteadyPlant(case)
    optimal = np.concatenate([optimum.inputs for optimum in training.steady_states])
    basis = _basis(optimal, np.mean([o.hessian for o in training.steady_states], axis=0), case)

    def rows(solved: Solved) -> list[Array]:
        best = np.concatenate([optimum.inputs for optimum in solved.steady_states])[:, None]
        offsets = ball((len(best), negatives, len(basis)), radius, rng)
        u = np.clip(best + offsets @ basis.T, *limits(case.inputs))
        d = np.repeat([o.disturbances for o in solved.steady_states], 1 + negatives, axis=0)
        guess = np.repeat([o.unknowns for o in solved.steady_states], 1 + negatives, axis=0)
        y = plant.settle(u.reshape(-1, len(basis)), d, guess).measurements
        y = (y + noise(case.measurements, (len(y),), rng))[:, columns]
        target = np.linalg.solve(basis, (u - best).reshape(-1, len(basis)).T).T
        settled = np.isfinite(y.sum(axis=1))  # a negative may have no steady state
        return [y[settled], target[settled], target[settled]]

    parts = [rows(training), rows(job.data.validation)]
    model = network.trained(job, parts)
    u, y = ca.SX.sym("u", len(basis)), ca.SX.sym("y", len(columns))
    formula = Formula.of([u, y], tau * ca.DM(basis) @ model.network.symbolic(y))
    signals = signals_for(case, columns, parts[0][0])
    return Fit(model, signals, FeedbackLaw(formula, np.eye(len(basis)) / tau))


def _basis(optimal: Array, hessian: Array, case: StaticCase) -> Array:
    """Return input directions of equal loss, as long as the optimal inputs are spread."""
    low, high = limits(case.inputs)
    span = np.diag(high - low)
    curvatures, directions = np.linalg.eigh(span @ hessian @ span)
    curvatures = np.abs(curvatures)  # an active constraint may hold a direction that curves down
    curvatures = np.maximum(curvatures, 1e-6 * curvatures.max() or 1.0)
    basis = span @ directions / np.sqrt(curvatures)
    size = np.sqrt(np.linalg.solve(basis, optimal.T).var(axis=1).mean())
    return basis * (size or 0.1 * np.sqrt(np.min(curvatures)))
