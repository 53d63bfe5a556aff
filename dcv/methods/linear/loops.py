"""The simulated loss of H in closed loop, with its exact derivative.

In both kinds of case the inputs solve c = H (1, y) = 0. So a change dH moves them by
-inv(dc/du) dH (1, y), and the cost by its gradient times that.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.cascade.installation import Installation
from dcv.cascade.steady_loop import BOUND, CV, SteadyLoop
from dcv.data.scenarios import noise
from dcv.data.solving import Solved
from dcv.methods.linear.base import errors
from dcv.methods.linear.stacked import Stacked
from dcv.methods.linear.steady import SteadyData
from dcv.optimal.outcome import StaticOptimum, of_kind
from dcv.optimal.sensitivity import Batches
from dcv.process.case import Case
from dcv.process.steady import inverses
from dcv.process.variables import limits


class Trials:
    """Every usable scenario several times, with noise in opposite pairs to steady the mean."""

    def __init__(self, case: Case, solved: Solved, draws: int, rng: np.random.Generator) -> None:
        sensors = (*case.measurements, *case.inputs)
        mean, std = errors(sensors)
        copies = draws if std.any() else 1
        self.optima = solved.best * copies
        self.scenarios = np.tile(solved.scenarios[solved.usable], (copies, 1))
        self.optimal_cost = np.array([optimum.cost for optimum in self.optima])
        drawn = noise(sensors, ((copies + 1) // 2 * len(solved.best), case.steps), rng)
        self.errors = np.concatenate([drawn, 2 * mean - drawn])[: len(self.optima)]


class BatchLoss:
    """The mean loss of a stacked H that has -I on the present inputs."""

    def __init__(self, stacked: Stacked, trials: Trials) -> None:
        self._stacked, self._trials = stacked, trials

    def __call__(self, H: Array) -> tuple[float, Array]:
        runs, terms, cost, commanded, applied = self._simulated(H)
        if not np.isfinite(cost).all():
            return np.inf, np.zeros_like(H)
        m, n_y = len(H), len(self._stacked.columns)
        measured = np.insert(np.arange(H.shape[1] - 1) % (n_y + runs.inputs.shape[2]) < n_y, 0, 0)
        adjoints = np.empty((len(cost), m))
        for rows, derivatives in self._stacked.differentiated(runs, second=False):
            # The plant follows the applied input, and the controller remembers the commanded one.
            gains = self._stacked.slopes(derivatives)[..., :m]
            gains[:, measured] *= applied[rows, None]
            slopes = np.where(commanded[rows, :, None], H @ gains, -np.eye(m))
            gradient = derivatives.gradient[:, :m] * applied[rows]
            adjoints[rows] = np.linalg.solve(slopes.mT, gradient[..., None])[..., 0]
        loss = float(np.mean(cost - self._trials.optimal_cost))
        return loss, -(adjoints * commanded).T @ terms / len(cost)

    def _simulated(self, H: Array) -> tuple[Batches, Array, Array, Array, Array]:
        """Return the runs, their terms and costs, and where the bounds let each input pass."""
        case, plant, trials = self._stacked.case, self._stacked.sensitivity.plant, self._trials
        n, columns, bounds = len(trials.scenarios), self._stacked.columns, limits(case.inputs)
        y_errors, u_errors = np.split(trials.errors, [len(case.measurements)], axis=2)
        x, d = case.unpack(trials.scenarios)
        z, u = (np.tile(value, (n, 1)) for value in case.nominal_point[1:3])
        terms, cost = np.zeros((n, H.shape[1])), np.zeros(n)
        terms[:, 0], pairs = 1, np.arange(1, H.shape[1]).reshape(case.steps, -1)
        history, start = [], x
        for k, rows in enumerate(np.split(H, case.steps)):
            t = np.full(n, k * case.sample_time)
            y = plant.measure(x, z, u, d[:, k], t) + y_errors[:, k]
            terms[:, pairs[k, : len(columns)]] = y[:, columns]
            wanted = terms @ rows.T
            terms[:, pairs[k, len(columns) :]] = command = np.clip(wanted, *bounds)
            u = np.clip(command + u_errors[:, k], *bounds)
            path = plant.advance(x, z, u, d[:, k], t)
            x, z, cost = path.states[:, -1], path.algebraics[:, -1], cost + path.cost[:, -1]
            history.append((x, z, u, command == wanted, u == command + u_errors[:, k]))
        cost += plant.terminal_cost(x, z, u, d[:, -1], t + case.sample_time)
        states, algebraics, inputs, *free = (
            np.stack(a, axis=1) for a in zip(*history, strict=True)
        )
        states = np.concatenate([start[:, None], states], axis=1)
        commanded, applied = (passed.reshape(n, -1) for passed in free)
        return (
            Batches(trials.scenarios, states, algebraics, inputs),
            terms,
            cost,
            commanded,
            applied,
        )


class SteadyLoss:
    """The mean loss at rest: in the cost within a cascade, and else in the Lagrangian.

    Without a cascade the cost alone would fall by breaking constraints. Trials in which `start`
    comes to no rest are left out, and an H that loses any other has an infinite loss.
    """

    def __init__(
        self, installed: Installation, data: SteadyData, trials: Trials, start: Array
    ) -> None:
        self._installed, self._data, self._trials = installed, data, trials
        gain = np.mean([optimum.gain[data.columns] for optimum in installed.optima], 0)
        self._gain = np.insert(gain, 0, 0, axis=0)  # the one that the cascade decouples by
        self._weights = installed.in_use.weights @ start @ self._gain
        optima = of_kind(trials.optima, StaticOptimum)
        self._prices = np.array([o.multipliers for o in optima])
        self._optimal = np.array([np.append(o.constrained, o.inputs) for o in optima])
        self._prices *= not installed.in_use.guarded
        self._kept = np.isfinite(self._each(start)[0])

    def __call__(self, H: Array) -> tuple[float, Array]:
        losses, adjoints, terms = (array[self._kept] for array in self._each(H))
        if not (losses.size and np.isfinite(losses).all()):
            return np.inf, np.zeros_like(H)
        inverse = np.linalg.inv(H @ self._gain)
        slope = -inverse.T @ adjoints.T @ terms / len(losses)
        return float(losses.mean()), slope - slope @ (self._gain @ inverse @ H).T

    def _each(self, H: Array) -> tuple[Array, Array, Array]:
        """Return each trial's loss, its adjoint for the decoupled CVs, and its terms."""
        installed, trials, columns = self._installed, self._trials, self._data.columns
        plant, n_u = installed.loop.plant, len(H)
        decoupled = np.linalg.solve(H @ self._gain, H)
        u, y = ca.SX.sym("u", n_u), ca.SX.sym("y", len(columns))
        cv = ca.Function("cv", [u, y], [ca.DM(decoupled) @ ca.vertcat(1, y)])
        equilibrium = SteadyLoop(plant, cv, np.eye(n_u), self._data.sensors).equilibrium(
            installed.start,
            trials.scenarios,
            trials.errors[:, 0],
            replace(installed.in_use, weights=self._weights),
        )
        state, slopes = equilibrium.state, plant.jacobians(equilibrium.state)[0]
        moved = np.hstack([state.constrained, state.inputs]) - self._optimal
        losses = state.cost - trials.optimal_cost + (self._prices * moved).sum(axis=1)

        own = np.tile(np.eye(n_u), (len(losses), 1, 1))
        limited = np.hstack([slopes.constrained, own])
        gradient = slopes.cost + (self._prices[:, None] @ limited)[:, 0]
        held = np.where(equilibrium.holding == BOUND, np.arange(-n_u, 0), equilibrium.holding)
        free = equilibrium.holding == CV
        equations = np.where(
            free[..., None],
            self._weights @ decoupled[:, 1:] @ slopes.measurements[:, columns],
            np.take_along_axis(limited, held[..., None], axis=1),
        )
        adjoints = (gradient[:, None] @ inverses(equations))[:, 0] * free @ self._weights
        terms = np.insert((state.measurements + trials.errors[:, 0, :-n_u])[:, columns], 0, 1, 1)
        return losses, adjoints, terms
