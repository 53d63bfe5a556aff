"""The optima of `pendulum` and `polymer` beside references that owe nothing to our solvers."""

import argparse

import numpy as np
from scipy.sparse import csr_array

import dcv
from experiments.collocation import Collocation
from experiments.study import Array, Study

# (dH, k0). Above dH = 1212 the batch starts outside its limit, so 1210 stands for that edge.
BATCHES = ((950, 7.0), (1210, 4.9), (665, 9.1), (1210, 9.1), (665, 4.9))


class DynamicProgramming:
    """The pendulum's cost-to-go on a grid of angles and speeds, and the policy that follows it."""

    ANGLES, SPEEDS, FASTEST = 240, 181, 9.0

    def __init__(self, case: dcv.DynamicCase) -> None:
        self._case, self._torques = case, np.linspace(-2, 2, 21)
        angles = np.linspace(0, 2 * np.pi, self.ANGLES, endpoint=False)
        speeds = np.linspace(-self.FASTEST, self.FASTEST, self.SPEEDS)
        grid = np.array(np.meshgrid(angles, speeds, indexing="ij")).reshape(2, -1)
        after = self._moves(grid, self._torques)
        interpolation, self._value = self._interpolation(after), np.zeros(grid.shape[1])
        for _ in range(case.steps):
            self._value = (after[2] + (interpolation @ self._value).reshape(after[2].shape)).min(1)

    def costs(self, starts: Array) -> Array:
        """Return what the policy really costs from states (2, n): an upper bound on the optimum."""
        x, total, rows = starts, np.zeros(starts.shape[1]), np.arange(starts.shape[1])
        for _ in range(self._case.steps):
            after = self._moves(x, np.linspace(-2, 2, 81))
            ahead = (self._interpolation(after) @ self._value).reshape(after[2].shape)
            chosen = after[:, rows, (after[2] + ahead).argmin(axis=1)]
            x, total = chosen[:2], total + chosen[2]
        return total

    def _moves(self, states: Array, torques: Array) -> Array:
        """Return angle, speed and cost (3, n, torques) after a sample, by a Runge-Kutta step."""

        def rates(y: Array) -> Array:
            cost = 2 * (1 - np.cos(y[0])) + 0.1 * y[1] ** 2 + 0.01 * torques**2
            return np.array([y[1], 15 * np.sin(y[0]) + 3 * torques, cost])

        y = np.vstack([states, 0 * states[:1]])[..., None] + 0 * torques
        h = self._case.sample_time
        a = rates(y)
        b = rates(y + h / 2 * a)
        c = rates(y + h / 2 * b)
        return y + h / 6 * (a + 2 * b + 2 * c + rates(y + h * c))

    def _interpolation(self, states: Array) -> csr_array:
        i, p = np.divmod(states[0].ravel() / (2 * np.pi) * self.ANGLES, 1)
        speed = np.clip(states[1].ravel() / self.FASTEST, -1, 1 - 1e-12)
        j, q = np.divmod((speed + 1) / 2 * (self.SPEEDS - 1), 1)
        corners = [(di, dj) for di in (0, 1) for dj in (0, 1)]
        columns = [(i + di) % self.ANGLES * self.SPEEDS + j + dj for di, dj in corners]
        weights = [(p if di else 1 - p) * (q if dj else 1 - q) for di, dj in corners]
        entries = np.column_stack(weights).ravel(), np.column_stack(columns).ravel().astype(int)
        shape = (len(i), self.ANGLES * self.SPEEDS)
        return csr_array((*entries, 4 * np.arange(len(i) + 1)), shape=shape)


def pendulum(study: Study, count: int) -> None:
    case = dcv.cases.pendulum()
    solutions = dcv.solve(case, count)
    starts = np.array([[s.scenario[name] for s in solutions] for name in ("angle", "speed")])
    reference = DynamicProgramming(case).costs(starts)
    costs = np.array([s.best.cost if s.optima else np.inf for s in solutions])
    columns = [
        "scenarios",
        "failed",
        "within 2 % [%]",
        "largest ratio",
        "mean",
        "mean, on the grid",
    ]
    shares = 100 * np.mean(costs <= 1.02 * reference), (costs / reference).max()
    row = [count, np.isinf(costs).sum(), *shares, costs.mean(), reference.mean()]
    study.table("pendulum_optima", columns, [row])


def polymer(study: Study) -> None:
    case = dcv.cases.polymer()
    heats, rates = np.array(BATCHES).T
    plain = Collocation(case, degree=2, intervals=100)
    rows = []
    for batch, solution in zip(BATCHES, dcv.solve(case, {"dH": heats, "k0": rates}), strict=True):
        ours, reference = solution.best.cost, plain.cost(solution.scenario)
        rows.append([*batch, ours, reference, 100 * (ours / reference - 1)])
    columns = ["dH", "k0", "time [h]", "by plain collocation [h]", "difference [%]"]
    study.table("polymer_optima", columns, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=200, help="of the pendulum")
    parser.add_argument("--case", choices=["pendulum", "polymer"], help="run this one alone")
    arguments, study = parser.parse_args(), Study("hard_cases")
    if arguments.case != "polymer":
        pendulum(study, arguments.scenarios)
    if arguments.case != "pendulum":
        polymer(study)


if __name__ == "__main__":
    main()
