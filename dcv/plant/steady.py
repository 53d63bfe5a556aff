"""A static case as a plant: its steady states and their derivatives, for many rows at once."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.errors import CaseError
from dcv.plant.ranges import RUNS, relative_violation, useful_range
from dcv.process.distributions import quantiles
from dcv.process.static import StaticCase
from dcv.process.variables import finite_limits
from dcv.symbolic.rowwise import Rowwise

_ITERATIONS, _HALVINGS = 40, 12
_TOLERANCE = 1e-9  # on a Newton step, which is then still taken
_STAGES = 12  # of the walk from a known steady state to one that Newton's method missed
_TRIALS = 64  # guesses at a first steady state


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
    """Solves F(w, u, d) = 0 for the unknowns w, whatever units they and the equations are in."""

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
        self._equations = rowwise([w, u, d], equations, ca.jacobian(equations, point))
        self._partials = rowwise([w, u, d], ca.jacobian(ca.vertcat(*results), point))
        self._curvature = rowwise([w, u, d, multipliers, adjoint], ca.hessian(lagrangian, point)[0])
        self._n_w, self._n_u, self._width = w.numel(), u.numel(), point.numel()
        spreads = [distribution.std for distribution in case.uncertainties]
        self._ranges = np.append(-np.subtract(*finite_limits(case.inputs)), spreads)
        self.useful_inputs = low, high = useful_range(case.inputs, self._judged)
        self._ranges = np.append(high - low, spreads)

    def settle(self, u: Array, d: Array, guess: Array | None = None) -> SteadyState:
        """Return the steady states at free inputs (n, n_u) and disturbances (n, n_d).

        The search starts from `guess` (n, n_w), or else from the steady state at nominal values.
        """
        w = np.empty((len(u), 0))
        if self._n_w:
            start = self.anchor.unknowns if guess is None else guess
            w = self._newton(np.broadcast_to(start, (len(u), self._n_w)), u, d)
            if (missed := np.isnan(w[:, 0]) & np.isfinite(u).all(axis=1)).any():
                w[missed] = self._continued(u[missed], d[missed])
        return self._state(w, u, d)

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
        case, rng = self.case, np.random.default_rng(0)
        (low, high), nominal = self.useful_inputs, np.array([u.nominal_value for u in case.inputs])
        u = rng.uniform(low, high, size=(_TRIALS, self._n_u))
        u[: _TRIALS // 2] = np.where(
            (low <= nominal) & (nominal <= high), nominal, (low + high) / 2
        )
        d = np.tile(case.nominal, (_TRIALS, 1))
        guesses = np.where(case.guess, case.guess, 1) * rng.lognormal(size=(_TRIALS, self._n_w))
        guesses[0] = case.guess
        for rows in (slice(1), slice(None)):
            w = self._newton(guesses[rows], u[rows], d[rows]) if self._n_w else guesses[rows]
            for i in np.flatnonzero(np.isfinite(w).all(axis=1)):
                return self._state(w[[i]], u[[i]], d[[i]])
        raise CaseError(
            f"No steady state of {case.name!r} was found at its nominal disturbances. Check its "
            f"equations, and the guesses for {', '.join(case.unknowns)}."
        )

    def sizes(self, state: SteadyState) -> tuple[Array, Array]:
        """Return the typical size (n, n_w) of each unknown, and that of each equation's terms."""
        point = (state.unknowns, state.inputs, state.disturbances)
        jacobian = self._jacobian(*point)[1]
        return self._sizes(jacobian, inverses(jacobian[..., : self._n_w]), state.unknowns)

    def _judged(self, inputs: Array) -> tuple[Array, Array]:
        """Return the cost and the violation at inputs (m, runs, n_u), under varied disturbances."""
        case, u = self.case, np.vstack(list(inputs))
        shares = np.random.default_rng(0).uniform(size=(RUNS, len(case.uncertainties)))
        d = np.tile(quantiles(case.uncertainties, shares), (len(inputs), 1))
        w = np.tile(case.guess, (len(u), 1))
        state = self._state(self._newton(w, u, d) if self._n_w else w, u, d)
        violation = relative_violation(state.constrained, case.constraints)
        return state.cost.reshape(-1, RUNS), violation.reshape(-1, RUNS)

    def _state(self, w: Array, u: Array, d: Array) -> SteadyState:
        results = self._results.outputs(w, u, d)
        lost = ~np.isfinite(np.hstack([w, u, *results])).all(axis=1, keepdims=True)
        w, cost, measurements, constrained = (np.where(lost, np.nan, a) for a in (w, *results))
        return SteadyState(u, d, w, cost[:, 0], measurements, constrained)

    def _jacobian(self, w: Array, u: Array, d: Array) -> tuple[Array, Array]:
        """Return F (n, n_w) and its derivatives by (w, u, d)."""
        residuals, jacobian = self._equations.outputs(w, u, d)
        return residuals, jacobian.reshape(len(w), self._n_w, self._width)

    def _linearised(self, state: SteadyState) -> tuple[Array, Array, Array]:
        """Return the inverse of F_w, d(J, y, g)/d(w, u, d) and d(w, u, d)/d(u, d)."""
        point, count = (state.unknowns, state.inputs, state.disturbances), len(state.cost)
        jacobian = self._jacobian(*point)[1]
        inverse = inverses(jacobian[..., : self._n_w])
        tangents = np.tile(np.eye(self._width)[:, self._n_w :], (count, 1, 1))
        tangents[:, : self._n_w] = -inverse @ jacobian[..., self._n_w :]
        rows = 1 + len(self.case.measurements) + len(self.case.constraints)
        return inverse, self._partials(*point).reshape(count, rows, self._width), tangents

    def _sizes(self, jacobian: Array, inverse: Array, w: Array) -> tuple[Array, Array]:
        """An unknown is as large as its value, or as the effect that u and d can have on it."""
        by_unknown, by_given = jacobian[..., : self._n_w], jacobian[..., self._n_w :]
        unknowns = np.abs(w) + np.abs(inverse) @ np.abs(by_given) @ self._ranges
        unknowns = np.where(unknowns > 0, unknowns, 1.0)
        return unknowns, np.einsum("new,nw->ne", np.abs(by_unknown), unknowns)

    def _newton(self, w: Array, u: Array, d: Array) -> Array:
        """Newton's method, damped by Deuflhard's test, which no scaling of F changes."""
        found, live = np.full(w.shape, np.nan), np.arange(len(w))
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                residuals, jacobian = self._jacobian(w, u[live], d[live])
                inverse = inverses(jacobian[..., : self._n_w])
                step = np.einsum("nwe,ne->nw", inverse, residuals)
                size = self._sizes(jacobian, inverse, w)[0]
                length = np.abs(step / size).max(axis=1)
                done = length < _TOLERANCE
                found[live[done]] = (w - step)[done]
                pending, accepted = np.flatnonzero(length >= _TOLERANCE), np.zeros(len(w), bool)
                for _ in range(_HALVINGS):
                    if not pending.size:
                        break
                    rows = live[pending]
                    ahead = self._equations(w[pending] - step[pending], u[rows], d[rows])
                    left = np.einsum("nwe,ne->nw", inverse[pending], ahead) / size[pending]
                    accepted[pending] = np.abs(left).max(axis=1) < length[pending]
                    pending = pending[~accepted[pending]]
                    step[pending] /= 2
                w, live = (w - step)[accepted], live[accepted]
                if not live.size:
                    break
        return found

    def _continued(self, u: Array, d: Array) -> Array:
        """Follow the steady state from the anchor, moving u and d a little at a time."""
        anchor = self.anchor
        w = np.repeat(anchor.unknowns, len(u), axis=0)
        for left in np.linspace(1, 0, _STAGES + 1)[1:]:
            w = self._newton(
                w, u + left * (anchor.inputs - u), d + left * (anchor.disturbances - d)
            )
        return w


def inverses(matrices: Array) -> Array:
    """Invert matrices (n, m, m), whatever the scale of their rows. A singular one gives NaN."""
    with np.errstate(all="ignore"):
        rows = np.abs(matrices).max(axis=2, keepdims=True, initial=0)
        scaled = matrices / rows
        singular = ~np.isfinite(np.linalg.slogdet(scaled).logabsdet)
        scaled[singular] = np.eye(matrices.shape[1])
        inverse = np.linalg.inv(scaled) / rows.mT
    inverse[singular] = np.nan
    return inverse
