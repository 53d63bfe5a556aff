"""One stage of a program: its unknowns, and the constraints that are checked in it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.optimal.problem import Problem
from dcv.optimal.scaling import Scaling
from dcv.plant.dynamic import POINTS, Plant
from dcv.process.variables import limits, names

NO_EXCESS = 1e-6  # a scaled violation that counts as none
UNBOUNDED = 1e9  # the scaled bound of an input that has none
_PENALTY = 1e3  # on a sample's scaled violation; exact as long as no scaled multiplier is larger
_BAND = 1e-7  # the scaled room on either side of an equality, as a barrier needs an interior


@dataclass(frozen=True)
class Checks:
    """Each bound on a constraint at each point of a sample interval where the plant checks it."""

    constraint: Indices
    point: Indices
    sign: Array  # -1 for a lower bound
    bound: Array
    span: Array
    terminal: np.ndarray
    penalty: Array
    margin: Array  # the scaled back-off; negative for an equality
    waived: Array  # the share of an excess at the start of a run that this check then lets pass

    @classmethod
    def of(cls, plant: Plant, scaling: Scaling, problem: Problem) -> "Checks":
        """List the checks of a problem's constraints.

        With a back-off or with `recover`, a run may start outside a bound. It then has its first
        sample to return, and each check in that sample lets a shrinking share of the excess pass.
        """
        case, margins, rows = plant.case, problem.margins, []
        timed, moves = _reading_time(plant), names(case.past.constraints)
        end = 1 if case.discrete else POINTS
        for j, constraint in enumerate(case.constraints):
            reads_input = j in plant.feedthrough
            if constraint.terminal:
                points = [end]
            elif constraint.name in moves:  # a move is the same all through a sample
                points = [0]
            elif case.discrete or constraint.equality:
                # An input that is held for a sample can keep an equality at only one point of it.
                points = [0 if reads_input else end]
            else:
                # The start of an interval is the end of the one before, so it needs a check of its
                # own only if a new input or the time can make the quantity jump there.
                points = list(range(0 if reads_input or j in timed else 1, end + 1))
            span = scaling.constrained.span[j]
            margin = -_BAND if constraint.equality else margins[j] / span
            size = (span, constraint.terminal, _PENALTY / len(points), margin)
            returns = bool(problem.recover or margins[j]) and not reads_input
            for sign, bound in ((-1, constraint.lower), (1, constraint.upper)):
                for point in points if np.isfinite(bound) else ():
                    rows.append((j, point, sign, bound, *size, returns * (1 - point / end)))
        kinds = (np.intp, np.intp, float, float, float, bool, float, float, float)
        return cls(*(np.array([row[i] for row in rows], kind) for i, kind in enumerate(kinds)))

    def excess(self, constrained: Array) -> Array:
        """Return the scaled excess (..., n, checks) of a run's quantities (..., n, points, n_g).

        It includes the back-off. That of a terminal constraint is -1 before the last interval.
        """
        excess = self.beyond(constrained)
        excess += self.margin
        excess[..., 0, :] -= self.allowance(constrained[..., 0, 0, :])
        excess[..., :-1, self.terminal] = -1
        return excess

    def beyond(self, constrained: Array) -> Array:
        """Return how far quantities (..., points, n_g) lie beyond each check's bound, scaled."""
        *rows, count, n_g = constrained.shape
        places = np.minimum(self.point, count - 1) * n_g  # a run may hold only its ends
        beyond = constrained.reshape(*rows, count * n_g).take(places + self.constraint, axis=-1)
        beyond -= self.bound
        beyond *= self.sign / self.span
        return beyond

    def allowance(self, start: Array) -> Array:
        """Return the scaled excess that passes in the first interval, from values (..., n_g)."""
        excess = self.sign * (start[..., self.constraint] - self.bound) / self.span + self.margin
        return self.waived * np.fmax(excess, 0)


class Stage(ABC):
    """A sample interval as functions of its scaled unknowns w and its parameters p.

    w is (state, stretch if the end time is free, input, collocation unknowns). The stretch is
    carried like a state; the interval lasts `whole + share * stretch` samples. p is (disturbances,
    time, whole, share, correction of the next state, whether this stage is the last, weight of the
    cost, width of rounded kinks). The rows of `value` are the next state, then the equations of
    collocation, and then the excess of each check.

    Collocation has the states at these `nodes`, as shares of the interval, and `n_z` sets of
    algebraic variables.
    """

    kinked = False  # whether it has kinks, which are rounded

    def __init__(
        self, plant: Plant, scaling: Scaling, checks: Checks, nodes: Array, n_z: int = 0
    ) -> None:
        case, self.checks, self._nodes, self._n_z = plant.case, checks, nodes, n_z
        edges = np.cumsum([0, len(case.states), case.horizon == "free", len(case.inputs)]).tolist()
        self.states, self.stretch, self.inputs = map(slice, edges, edges[1:])
        inner = len(nodes) * len(case.states) + n_z * len(case.algebraics)
        self.n_x, self.n_w, self.n_equal = edges[2], edges[3] + inner, edges[2] + inner
        self.n_rows = self.n_equal + len(checks.point)
        bounds = scaling.inputs.scaled(np.array(limits(case.inputs)))
        self.lower, self.upper = np.nan_to_num(bounds, posinf=UNBOUNDED, neginf=-UNBOUNDED)

    @abstractmethod
    def value(self, w: Array, p: Array) -> list[Array]:
        """Return the rows and the cost of each stage."""

    @abstractmethod
    def derivatives(self, w: Array, p: Array, multipliers: Array, curvature: Array) -> list[Array]:
        """Return the gradient of the cost, the Jacobian of the rows and a Hessian, by nonzeros.

        The Hessian is that of the Lagrangian with the `multipliers` of the rows, plus the
        `curvature` that a barrier gives each check.
        """

    @abstractmethod
    def entries(self, output: int) -> tuple[Indices, Indices]:
        """Return the row and column of each nonzero of the Jacobian (1) or of the Hessian (2)."""

    def unknowns(self, x: Array, z: Array, u: Array, stretch: float) -> Array:
        """Lay out a guess of scaled states (n + 1, n_x), algebraics and inputs (n, ...).

        The result has a row of w for each stage, and one more that holds the last state. An
        explicit stage takes a batch too.
        """
        w = np.zeros((*x.shape[:-1], self.n_w))
        w[..., self.states], w[..., self.stretch], w[..., :-1, self.inputs] = x, stretch, u
        if self.inputs.stop < self.n_w:
            between = [x[:-1] + node * (x[1:] - x[:-1]) for node in self._nodes]
            w[:-1, self.inputs.stop :] = np.hstack([*between, np.tile(z, self._n_z)])
        return w

    def keep_branch(self, w: Array, p: Array) -> bool:
        """If algebraic equations have several roots, set their unknowns to the one meant.

        Returns whether any was at another.
        """
        return False

    def bend(self, w: Array, solved: Array) -> None:
        """Copy a solution's collocation unknowns into a guess, shifted to the guess's states."""
        shift = np.tile(w[:-1, self.states] - solved[:-1, self.states], len(self._nodes))
        w[:-1, self.inputs.stop :] = solved[:-1, self.inputs.stop :]
        w[:-1, self.inputs.stop : self.inputs.stop + shift.shape[1]] += shift


def _reading_time(plant: Plant) -> list[int]:
    point = plant.case.constrained.sx_in()
    values = ca.vertsplit(plant.case.constrained(*point))
    return [j for j, value in enumerate(values) if ca.depends_on(value, point[-1])]
