"""A static case as a plant: its steady states and their derivatives, for many rows at once."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Self

import casadi as ca
import numpy as np

from dcv.arrays import Array, Indices
from dcv.errors import CaseError
from dcv.plant.branches import Branches, Flaw
from dcv.plant.newton import Newton, inverses
from dcv.plant.ranges import RUNS, home_of, hypercube, relative_violation, useful_range
from dcv.process.distributions import quantiles
from dcv.process.static import StaticCase
from dcv.process.variables import finite_limits, limits
from dcv.symbolic.rowwise import Rowwise

_STAGES = 12  # of the walk from a known steady state to one that Newton's method missed
_PROBES, _SLIVER = 48, 1e-4  # inputs that are tried, down to this share of their range
_ROOM = 5  # times the furthest that moved the plant, up to which inputs stay useful
_ROUNDING = 1e-14  # of its first guess, an unknown that is zero
_LEAST = 1e-3  # of its value, the least size of an unknown that inputs and disturbances barely move


@dataclass(frozen=True)
class SteadyState:
    """Steady states, one a row. All but `inputs` and `disturbances` is NaN where there is none."""

    inputs: Array
    disturbances: Array
    unknowns: Array
    cost: Array  # (n,)
    measurements: Array
    constrained: Array


@dataclass(frozen=True)
class Jacobians:
    """Total derivatives of steady states, the last axis running over what is varied."""

    unknowns: Array  # (n, n_w, m)
    cost: Array  # (n, m)
    measurements: Array  # (n, n_y, m)
    constrained: Array  # (n, n_g, m)


class SteadyPlant:
    """Solves F(w, u, d) = 0 for the unknowns w, whatever units they and the equations are in.

    Attributes:
        useful_inputs: are the bounds of the free inputs, cut to the part that is of any use.
        branches: chooses among several steady states.
    """

    def __init__(self, case: StaticCase) -> None:
        self.case = case
        w, u, d = case.steady.sx_in()
        equations, *results = case.steady(w, u, d)
        point = ca.vertcat(w, u, d)
        multipliers, adjoint = (ca.SX.sym("m", v.numel()) for v in (results[2], equations))
        lagrangian = results[0] + ca.dot(multipliers, results[2]) + ca.dot(adjoint, equations)

        def rowwise(arguments: list[ca.SX], *values: ca.SX) -> Rowwise:
            return Rowwise(ca.Function("f", arguments, [ca.densify(v).T for v in values]))

        self._results = rowwise([w, u, d], *results)
        self._partials = rowwise([w, u, d], ca.jacobian(ca.vertcat(*results), point))
        self._curvature = rowwise([w, u, d, multipliers, adjoint], ca.hessian(lagrangian, point)[0])
        self._n_w, self._n_u, self._width = w.numel(), u.numel(), point.numel()
        self._equations = ca.Function("equations", [w, ca.vertcat(u, d)], [ca.densify(equations)])

        # The useful inputs say where to look for steady states, and are judged by those in turn.
        newton = self._newton(*finite_limits(case.inputs))
        self._survey(useful_range(case.inputs, partial(self._judged, newton)))
        if self.branches.several:
            self._survey(useful_range(case.inputs, partial(self._judged, self.branches.solve)))
            self._survey(self._effective())

    def operated_at(self, inputs: Array, disturbances: Array, unknowns: Array) -> Self:
        """Return this plant with a given steady state, such as an optimum, as its `anchor`."""
        plant = copy.copy(self)
        plant.anchor = self.state(*map(np.atleast_2d, (unknowns, inputs, disturbances)))
        return plant

    def settle(self, u: Array, d: Array, guess: Array | None = None) -> SteadyState:
        """Return the steady states at free inputs (n, n_u) and disturbances (n, n_d).

        The search starts from `guess` (n, n_w), or else from the anchor. The plant leaves an
        unstable steady state for a stable one, unless it is operated at an unstable one.
        """
        start = self.anchor.unknowns if guess is None else guess
        w, given = np.broadcast_to(start, (len(u), self._n_w)), np.hstack([u, d])
        if self.branches.several:
            unstable = self.flaws(self.anchor)[0] & Flaw.UNSTABLE
            w = self.branches.solve(w, given, Flaw.OUT_OF_BOUNDS if unstable else Flaw.UNSTABLE)
        elif self._n_w:
            w = self.branches.newton(w, given)
            if (missed := np.isnan(w[:, 0]) & np.isfinite(u).all(axis=1)).any():
                w[missed] = self._continued(given[missed])
        return self.state(w, u, d)

    def every(self, u: Array, d: Array) -> tuple[SteadyState, Indices]:
        """Return all the steady states that are found, and the row of (u, d) that each is at."""
        roots = self.branches.every(np.hstack([u, d]))
        rows, columns = np.nonzero(np.isfinite(roots).all(axis=2))
        return self.state(roots[rows, columns], u[rows], d[rows]), rows

    def flaws(self, state: SteadyState) -> Indices:
        """Return the sum of each steady state's `Flaw`s."""
        return self.branches.flaws(state.unknowns, _given(state))

    def state(self, w: Array, u: Array, d: Array) -> SteadyState:
        """Return the steady states whose unknowns are known."""
        results = self._results.outputs(w, u, d)
        lost = ~np.isfinite(np.hstack([w, u, *results])).all(axis=1, keepdims=True)
        w, cost, measurements, constrained = (np.where(lost, np.nan, a) for a in (w, *results))
        return SteadyState(u, d, w, cost[:, 0], measurements, constrained)

    def jacobians(self, state: SteadyState) -> tuple[Jacobians, Jacobians]:
        """Return the derivatives by the free inputs, and those by the disturbances."""
        _, partials, tangents = self._linearised(state)
        total, split = partials @ tangents, 1 + len(self.case.measurements)
        by_input, by_disturbance = (
            Jacobians(
                tangents[:, : self._n_w, part],
                total[:, 0, part],
                total[:, 1:split, part],
                total[:, split:, part],
            )
            for part in (slice(self._n_u), slice(self._n_u, None))
        )
        return by_input, by_disturbance

    def hessians(self, state: SteadyState, multipliers: Array | None = None) -> tuple[Array, Array]:
        """Return the reduced L_uu (n, n_u, n_u) and L_ud (n, n_u, n_d) of L = J + multipliers' g.

        Without `multipliers` (n, n_g), they are those of the cost.
        """
        if multipliers is None:
            multipliers = np.zeros_like(state.constrained)
        inverse, partials, tangents = self._linearised(state)
        constraints = partials[:, 1 + len(self.case.measurements) :]
        gradient = partials[:, 0] + np.einsum("ng,ngp->np", multipliers, constraints)
        adjoint = -np.einsum("nw,nwe->ne", gradient[:, : self._n_w], inverse)
        point = (state.unknowns, state.inputs, state.disturbances)
        full = self._curvature(*point, multipliers, adjoint).reshape(-1, self._width, self._width)
        reduced = tangents[..., : self._n_u].mT @ full @ tangents
        return reduced[..., : self._n_u], reduced[..., self._n_u :]

    @cached_property
    def anchor(self) -> SteadyState:
        """One steady state at the nominal disturbances, and if possible at the nominal inputs.

        Raises:
            CaseError: if none is found, from the case's guesses or from others around them.
        """
        case, (u, d) = self.case, np.hsplit(self._points, [self._n_u])
        first = self.branches.solve(case.guess[None], self._points[:1])
        if np.isfinite(first).all():
            return self.state(first, u[:1], d[:1])
        found = self.every(u, np.tile(case.nominal, (len(u), 1)))[0]
        if len(found.cost):
            i = [self.flaws(found).argmin()]
            return self.state(found.unknowns[i], found.inputs[i], found.disturbances[i])
        raise CaseError(
            f"No steady state of {case.name!r} was found at its nominal disturbances. Check its "
            f"equations, and the guesses for {', '.join(case.unknowns)}. If the dynamics conserve "
            "a quantity that is no weighted sum of states, replace one state by an algebraic "
            "variable whose equation fixes that quantity."
        )

    def sizes(self, state: SteadyState) -> tuple[Array, Array]:
        """Return how far (n, n_w) each unknown typically moves, and the terms of each equation."""
        newton, w, given = self.branches.newton, state.unknowns, _given(state)
        unknowns = newton.inverse_and_effect(w, given)[1] + _LEAST * np.abs(w)
        guess = np.where(self.case.guess, np.abs(self.case.guess), 1.0)
        unknowns = np.where(unknowns > _ROUNDING * guess, unknowns, guess)
        return unknowns, np.einsum("new,nw->ne", np.abs(newton.slopes(w, given)[0]), unknowns)

    def _newton(self, low: Array, high: Array) -> Newton:
        spreads = [distribution.std for distribution in self.case.uncertainties]
        return Newton(self._equations, self.case.guess, np.append(high - low, spreads))

    def _survey(self, useful: tuple[Array, Array]) -> None:
        """Look for steady states at the nominal values, and at others within the useful inputs."""
        case, n_x, n_z = self.case, len(self.case.states), len(self.case.algebraics)
        self.useful_inputs = low, high = useful
        nominal = np.array([variable.nominal_value for variable in case.inputs])
        nominal = np.where((low <= nominal) & (nominal <= high), nominal, (low + high) / 2)
        u_shares, d_shares = np.hsplit(hypercube(self._width - self._n_w), [self._n_u])
        others = np.hstack([low + u_shares * (high - low), quantiles(case.uncertainties, d_shares)])
        self._points = np.vstack([np.append(nominal, case.nominal), others])
        held = (v for hold in case.held for v in case.all_inputs if v.name == hold.input)
        self.branches = Branches(
            self._newton(low, high),
            self._points,
            limits([*case.states, *case.algebraics, *held]),
            range(n_x, n_x + n_z),
            case.differential,
        )

    def _effective(self) -> tuple[Array, Array]:
        """Cut the useful inputs to where they move the plant, if elsewhere it is washed out.

        That may be a sliver of a generous range, so the samples close in on the nominal inputs.
        """
        (low, high), home = self.useful_inputs, home_of(self.case.inputs)
        u = np.random.default_rng(0).uniform(low, high, (_PROBES, self._n_u))
        u = np.clip(home + (u - home) * np.geomspace(1, _SLIVER, _PROBES)[:, None], low, high)
        states = self.every(u, np.tile(self.case.nominal, (_PROBES, 1)))[0]
        moves = np.abs(self.jacobians(states)[0].unknowns) @ (high - low)
        live = (moves > _LEAST * self.sizes(states)[0]).any(axis=1)
        live &= self.flaws(states) < Flaw.UNSTABLE
        if not live.any():
            return low, high
        reach = _ROOM * np.abs(states.inputs[live] - home).max(axis=0)
        return np.maximum(low, home - reach), np.minimum(high, home + reach)

    def _judged(self, solve: Callable[[Array, Array], Array], inputs: Array) -> tuple[Array, Array]:
        """Return the cost and the violation at inputs (m, runs, n_u), under varied disturbances."""
        case, u = self.case, np.vstack(list(inputs))
        shares = np.random.default_rng(0).uniform(size=(RUNS, len(case.uncertainties)))
        d = np.tile(quantiles(case.uncertainties, shares), (len(inputs), 1))
        w = np.tile(case.guess, (len(u), 1))
        state = self.state(solve(w, np.hstack([u, d])), u, d)
        violation = relative_violation(state.constrained, case.constraints)
        return state.cost.reshape(-1, RUNS), violation.reshape(-1, RUNS)

    def _linearised(self, state: SteadyState) -> tuple[Array, Array, Array]:
        """Return the inverse of F_w, d(J, y, g)/d(w, u, d) and d(w, u, d)/d(u, d)."""
        point, count = (state.unknowns, state.inputs, state.disturbances), len(state.cost)
        by_unknown, by_given = self.branches.newton.slopes(state.unknowns, _given(state))
        inverse = inverses(by_unknown)
        tangents = np.tile(np.eye(self._width)[:, self._n_w :], (count, 1, 1))
        tangents[:, : self._n_w] = -inverse @ by_given
        rows = 1 + len(self.case.measurements) + len(self.case.constraints)
        return inverse, self._partials(*point).reshape(count, rows, self._width), tangents

    def _continued(self, given: Array) -> Array:
        """Follow the steady state from the anchor, moving u and d a little at a time."""
        w = np.repeat(self.anchor.unknowns, len(given), axis=0)
        for left in np.linspace(1, 0, _STAGES + 1)[1:]:
            w = self.branches.newton(w, given + left * (_given(self.anchor) - given))
        return w


@lru_cache(8)
def plant_of(case: StaticCase) -> SteadyPlant:
    """Return a case's plant, which is surveyed only once for a fit and its evaluation."""
    return SteadyPlant(case)


def _given(state: SteadyState) -> Array:
    return np.hstack([state.inputs, state.disturbances])
