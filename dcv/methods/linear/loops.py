"""The simulated loss of H in closed loop, with its exact derivative.

In both kinds of case the inputs solve c = H (1, y) = 0. So a change dH moves them by
-inv(dc/du) dH (1, y), and the cost by its gradient times that.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices, Mask
from dcv.cascade.installation import Installation
from dcv.cascade.steady_loop import BOUND, CV, SteadyLoop
from dcv.data.scenarios import noise
from dcv.data.solving import Solved
from dcv.methods.linear.base import errors
from dcv.methods.linear.stacked import Stacked
from dcv.methods.linear.steady import SteadyData
from dcv.optimal.outcome import StaticOptimum, lagrangians, of_kind
from dcv.optimal.sensitivity import Batches
from dcv.plant.newton import inverses
from dcv.process.case import Case
from dcv.process.variables import limits
from dcv.simulation.closed_loop import run_policy
from dcv.simulation.episodes import Runs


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
        trials, n, m = self._trials, len(self._trials.scenarios), len(H)
        runs, terms, commanded = self._closed_loop(H)
        if any(runs.failures):
            return np.inf, np.zeros_like(H)
        n_y, n_u = len(self._stacked.columns), runs.inputs.shape[2]
        measured = np.insert(np.arange(H.shape[1] - 1) % (n_y + n_u) < n_y, 0, 0)
        applied = (runs.applied == runs.inputs + trials.errors[..., -n_u:]).reshape(n, m)
        batches = Batches(trials.scenarios, runs.states, runs.algebraics, runs.applied)
        adjoints = np.empty((n, m))
        for rows, derivatives in self._stacked.differentiated(batches, second=False):
            # The plant follows the applied input, and the controller remembers the commanded one.
            gains = self._stacked.slopes(derivatives)[..., :m]
            gains[:, measured] *= applied[rows, None]
            slopes = np.where(commanded[rows, :, None], H @ gains, -np.eye(m))
            gradient = derivatives.gradient[:, :m] * applied[rows]
            adjoints[rows] = np.linalg.solve(slopes.mT, gradient[..., None])[..., 0]
        loss = float(np.mean(runs.cost - trials.optimal_cost))
        return loss, -(adjoints * commanded).T @ terms / n

    def _closed_loop(self, H: Array) -> tuple[Runs, Array, Mask]:
        """Return the runs, their terms, and which inputs (n, m) were commanded within bounds."""
        case, columns, trials = self._stacked.case, self._stacked.columns, self._trials
        terms = np.zeros((len(trials.scenarios), H.shape[1]))
        terms[:, 0] = 1
        unsaturated = np.zeros((len(terms), case.steps, len(case.inputs)), dtype=bool)
        rows, pairs = np.split(H, case.steps), np.arange(1, H.shape[1]).reshape(case.steps, -1)

        def policy(k: int, live: Indices, y: Array) -> tuple[Array, Array]:
            terms[np.ix_(live, pairs[k, : len(columns)])] = y[:, columns]
            wanted = (terms @ rows[k].T)[live]
            u = terms[np.ix_(live, pairs[k, len(columns) :])] = np.clip(
                wanted, *limits(case.inputs)
            )
            unsaturated[live, k] = u == wanted
            return u, np.zeros(len(live))

        runs = run_policy(policy, self._stacked.sensitivity.plant, trials.scenarios, trials.errors)
        return runs, terms, unsaturated.reshape(len(terms), -1)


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
        self._optima = of_kind(trials.optima, StaticOptimum)
        self._prices = np.array([o.multipliers for o in self._optima]) * (not installed.in_use.acts)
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
        loop = SteadyLoop(plant, cv, np.eye(n_u), self._data.sensors, installed.loop.working)
        equilibrium = loop.equilibrium(
            installed.start,
            trials.scenarios,
            trials.errors[:, 0],
            replace(installed.in_use, weights=self._weights),
        )
        state, slopes = equilibrium.state, plant.jacobians(equilibrium.state)[0]
        costs = state.cost if installed.in_use.acts else lagrangians(self._optima, state)
        losses = costs - trials.optimal_cost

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
