"""A primal-dual interior-point method that follows the stages of a program and starts warm.

It is the filter method of Waechter and Biegler (2006), with no restoration phase. The constraints
are soft, so only the dynamics can be infeasible, and IPOPT takes over where that stops it.

Each inequality is g + t - s = 0, with room t > 0 whose multiplier is y, and an excess s > 0 that
costs rho and whose multiplier is rho - y. The bounds of the inputs are hard: there s is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dcv.arrays import Array
from dcv.optimal.program import ROUGH_BARRIER, Iterate, NotConverged, Program
from dcv.optimal.riccati import Riccati
from dcv.optimal.stage import Stage

FEW_STATES = 16  # up to which dense matrices of the states are quicker than sparse ones
_PATIENCE = 15  # iterations with one barrier, after which a merit function replaces the filter
_ACCEPTABLE = 1e-5  # the error of stationarity that passes after so many iterations
_SADDLE = 1e-4  # a stationary point whose Hessian needs more damping than this is no minimum
_CRAWL = 0.02  # the least that the lengths of `_PATIENCE` steps must add up to
_JAMMED = 0.2  # if soft constraints would cut a step to less than this share, it may cross them
_ROUGH_ERROR = 1e-4  # the scaled error of the dynamics that a rough solve may leave
_HELD = 1e12  # a curvature that keeps an unknown where it is
_EXACT = 1e-9  # an error of the equalities that is only floating-point rounding


class _Newton(Protocol):
    def load(self, jacobian: Array, hessian: Array, q: Array, defects: Array) -> None: ...

    def step(self, damping: float) -> tuple[Array, Array] | None: ...


@dataclass(frozen=True)
class Point:
    w: Array
    t: Array
    s: Array  # only the soft constraints have one
    g: Array
    defects: Array
    error: float  # of the equalities and of g + t - s = 0, in sum
    merit: float  # the cost, with penalty and barrier


class Direction(NamedTuple):
    """A Newton step, with the multipliers of the equalities at its end."""

    dw: Array
    dt: Array
    ds: Array
    dy: Array
    lam: Array


class InteriorPoint:
    """Solves the programs of one stage."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.entries = stage, stage.entries(1)
        rows, columns = stage.entries(2)
        self.bounded = slice(stage.states.stop, stage.inputs.stop)
        self.diagonal = np.flatnonzero(rows == columns)[self.bounded]
        self.newton: _Newton
        if stage.n_x <= FEW_STATES:
            self.newton = Riccati(stage)
        else:
            from dcv.optimal.condensing import Condensing  # SciPy is slow to import

            self.newton = Condensing(stage)

    def solve(self, program: Program, guess: Iterate, barrier: float) -> Iterate:
        """Return a local minimum with the given weight of the barrier. The first state stays.

        Raises:
            NotConverged: if the steps stall, or end at a saddle.
        """
        with np.errstate(all="ignore"):
            return self._iterations(program, guess).run(barrier, rough=barrier == ROUGH_BARRIER)

    def _iterations(self, program: Program, guess: Iterate) -> "Iterations":
        return Iterations(self, program, guess)


class Iterations:
    """One solve."""

    _most = 200  # iterations

    def __init__(self, method: InteriorPoint, program: Program, guess: Iterate) -> None:
        self._method, self._program, self._stage = method, program, program.stage
        stage, count, mu = program.stage, len(program.parameters), guess.barrier
        self._rho, self._bounds = stage.checks.penalty, program.bounds
        self._soft = slice(len(self._rho))
        self._mu, self._p, self._damping = mu, program.parameters_at(mu), 0.0
        self._filter: list[tuple[float, float]] = []
        rows, columns = method.entries
        self._rows = (np.arange(count)[:, None] * stage.n_rows + rows).ravel()
        self._columns = (np.arange(count)[:, None] * stage.n_w + columns).ravel()

        w, (low, high), push = guess.w.copy(), self._bounds, min(np.sqrt(mu), 0.1)
        inside = np.minimum(push if guess.multipliers is None else 1e-3 * mu, (high - low) / 4)
        w[:, method.bounded] = np.clip(w[:, method.bounded], low + inside, high - inside)
        g = self._evaluated(w)[0]
        self._y, self._lam = mu / np.maximum(-g, push), np.zeros((count, stage.n_equal))
        if guess.multipliers is not None:
            self._lam, y = np.split(guess.multipliers, [stage.n_equal], axis=1)
            self._y = np.maximum(self._y, y)
        y, soft = self._y[:, self._soft], g[:, self._soft]
        y[:] = np.minimum(y, self._rho - mu / np.maximum(soft, push))
        t = -g
        t[:, self._soft] = np.maximum(-soft, mu / y)
        self._point = self._at(w, t, np.maximum(soft, mu / (self._rho - y)))
        self._ceiling = 1e3 * max(1, self._point.error)
        if guess.multipliers is None and stage.n_equal > stage.n_x:
            self._lam = self._costates()

    def _costates(self) -> Array:
        """Return the multipliers of the equalities that the guess has while its inputs are held.

        Without them the Hessian lacks the model's curvature. An input that the cost is linear in
        then asks for a huge step, which its bounds cut to nothing, and collocation never recovers.
        """
        slope, jacobian, hessian, _ = self._linearised()
        held, q = np.zeros(hessian.shape), self._pulled(slope, self._lam, self._y)
        held[:, self._method.diagonal] = _HELD
        self._method.newton.load(jacobian, held, q, 0 * self._point.defects)
        step = self._method.newton.step(0.0)
        return step[1] if step and np.isfinite(step[1]).all() else self._lam

    def run(self, final: float, rough: bool) -> Iterate:
        """Lower the barrier to `final`. A `rough` solve stops as soon as it is near a minimum."""
        # The damping that the last step needed, whether it was nearly a full Newton step, and the
        # number of steps that were taken with the present barrier.
        needed, full, spent = np.inf, False, 0
        lengths = [1.0] * _PATIENCE
        for _ in range(self._most):
            if not np.isfinite(self._point.merit + self._point.error):
                raise NotConverged("the model yields NaN at the guess")
            slope, jacobian, hessian, sigma = self._linearised()
            mu, (primal, dual, gap) = self._mu, self._errors(slope)
            error = min(10 * max(mu, 1e-8), 1e-2)
            stationary = dual <= max(error, _ACCEPTABLE * (spent > _PATIENCE))
            centred = (
                stationary and primal <= min(error, 1e-4) and gap <= 10 * mu and needed < np.inf
            )
            loose = mu**0.5 if self._stage.kinked else 10 * mu**0.4
            near = centred or (full and max(primal, dual) < loose and gap <= 300 * mu)
            if mu <= final and (near and primal < _ROUGH_ERROR if rough else centred):
                if needed > _SADDLE and not rough:
                    raise NotConverged("the solver's point is a saddle or a maximum")
                return Iterate(self._point.w, final, np.hstack([self._lam, self._y]))
            if mu > final and near:
                self._lower(max(final, mu / 10 if self._stage.kinked else min(mu / 10, mu**1.5)))
                spent = 0
                if self._stage.kinked:
                    slope, jacobian, hessian, sigma = self._linearised()
            wary = self._stage.kinked or spent > _PATIENCE
            needed, length = self._advance(slope, jacobian, hessian, sigma, wary)
            lengths = [*lengths[1:], length]
            if sum(lengths) < _CRAWL:
                raise NotConverged("the steps have shrunk to nothing")
            full, spent = length > 0.6 and needed <= _SADDLE, spent + 1
        raise NotConverged(f"no optimum within {self._most} iterations")

    def _lower(self, barrier: float) -> None:
        self._mu, self._p, self._filter = barrier, self._program.parameters_at(barrier), []
        self._point = self._at(self._point.w, self._point.t, self._point.s)

    def _evaluated(self, w: Array) -> tuple[Array, Array, float]:
        """Return the inequalities g, the errors of the equalities and the cost."""
        self._stage.keep_branch(w[:-1], self._p)
        return self._judged(w, *self._stage.value(w[:-1], self._p))

    def _judged(self, w: Array, rows: Array, costs: Array) -> tuple[Array, Array, float]:
        stage, (low, high), u = self._stage, self._bounds, w[:-1, self._method.bounded]
        rows[:, : stage.n_x] -= w[1:, : stage.n_x]
        checks = rows[:, stage.n_equal :] + self._program.offsets
        return np.hstack([checks, low - u, u - high]), rows[:, : stage.n_equal], costs.sum()

    def _at(self, w: Array, t: Array, s: Array) -> Point:
        return self._placed(w, t, s, *self._evaluated(w))

    def _placed(self, w: Array, t: Array, s: Array, g: Array, defects: Array, cost: float) -> Point:
        checks, room = g[:, self._soft], t[:, self._soft]
        if (crossed := (room <= 0) | (s <= 0)).any():  # reset these to minimise the barrier
            least = self._mu / self._rho
            middle = least + np.hypot(checks / 2, least)
            s = np.where(crossed, np.maximum(middle + checks / 2, least), s)
            room[crossed] = np.maximum(middle - checks / 2, least)[crossed]
        np.maximum(room, s - checks, out=room)  # slacks may grow to fit their constraint
        error = np.abs(defects).sum() + (checks + room - s).sum()
        merit = cost + (s @ self._rho).sum() - self._mu * (np.log(t).sum() + np.log(s).sum())
        return Point(w, t, s, g, defects, max(error, _EXACT), merit)

    def _linearised(self) -> tuple[Array, Array, Array, Array]:
        """Return the cost's slope, the Jacobian, the Hessian, and the curvature of each barrier."""
        point, y, soft = self._point, self._y, self._soft
        compliance = point.t / y
        compliance[:, soft] += point.s / (self._rho - y[:, soft])
        sigma, multipliers = 1 / compliance, np.hstack([self._lam, y[:, soft]])
        slope, jacobian, hessian = self._stage.derivatives(
            point.w[:-1], self._p, multipliers, sigma[:, soft]
        )
        on_lower, on_upper = self._sides(sigma)
        hessian[:, self._method.diagonal] += on_lower + on_upper
        self._jacobian = jacobian.ravel()
        return slope, jacobian, hessian, sigma

    def _sides(self, values: Array) -> tuple[Array, Array]:
        middle = self._soft.stop + len(self._bounds[0])
        return values[:, self._soft.stop : middle], values[:, middle:]

    def _pulled(self, slope: Array, lam: Array, y: Array) -> Array:
        """Add the slopes of the equalities and inequalities, with these weights, to a slope."""
        weights = np.hstack([lam, y[:, self._soft]]).ravel()[self._rows]
        total = slope + np.bincount(self._columns, self._jacobian * weights, slope.size).reshape(
            slope.shape
        )
        on_lower, on_upper = self._sides(y)
        total[:, self._method.bounded] += on_upper - on_lower
        return total

    def _errors(self, slope: Array) -> tuple[float, float, float]:
        """Return the largest errors of feasibility, stationarity and complementarity."""
        point, soft, stage, y = self._point, self._soft, self._stage, self._y
        dual = self._pulled(slope, self._lam, y)
        dual[1:, : stage.n_x] -= self._lam[:-1, : stage.n_x]
        dual[0, stage.states] = 0
        residual = point.g[:, soft] + point.t[:, soft] - point.s
        return (
            max(np.abs(point.defects).max(), residual.max(initial=0)),
            np.abs(dual).max() / max(1, np.abs(self._lam).max()),
            max((point.t * y).max(), (point.s * (self._rho - y[:, soft])).max(initial=0)),
        )

    def _advance(
        self, slope: Array, jacobian: Array, hessian: Array, sigma: Array, wary: bool
    ) -> tuple[float, float]:
        """Take a Newton step. Return the damping that its Hessian needed, and its length."""
        directions = self._directions(slope, jacobian, hessian, sigma)
        damping, needed = 0.0, np.inf
        while damping < 1e8:
            if step := directions(damping):
                needed, y = min(needed, damping), (self._y + step.dy)[:, self._soft]
                price = 1.5 * max(np.abs(step.lam).max(), y.max(initial=0))
                if length := self._search(step.dw, step.dt, step.ds, price if wary else None):
                    self._follow(step, length)
                    self._damping = damping or self._damping
                    return needed, length
                self._filter, damping = [], max(10 * damping, 1e-4)
            if damping:
                damping *= 8 if self._damping else 30
            else:
                damping = max(self._damping / 4, 1e-9) if self._damping else 1e-5
        raise NotConverged("no step makes progress")

    def _directions(
        self, slope: Array, jacobian: Array, hessian: Array, sigma: Array
    ) -> Callable[[float], Direction | None]:
        """Return the Newton step as a function of the damping; None where it is to no minimum."""
        point, y, soft, mu, stage = self._point, self._y, self._soft, self._mu, self._stage
        spare = self._rho - y[:, soft]
        offset = point.g + mu / y
        offset[:, soft] -= mu / spare
        q = self._pulled(slope, 0 * self._lam, y + sigma * offset)
        self._method.newton.load(jacobian, hessian, q, point.defects)

        def direction(damping: float) -> Direction | None:
            if not (step := self._method.newton.step(damping)):
                return None
            dw, lam = step
            du, moved = dw[:-1, self._method.bounded], dw[:-1].ravel()[self._columns]
            dg = np.bincount(self._rows, self._jacobian * moved, len(y) * stage.n_rows)
            dg = np.hstack([dg.reshape(len(y), -1)[:, stage.n_equal :], -du, du])
            dy = sigma * (dg + offset)
            dt = (mu - point.t * dy) / y - point.t
            ds = (mu + point.s * dy[:, soft]) / spare - point.s
            return Direction(dw, dt, ds, dy, lam)

        return direction

    def _follow(self, step: Direction, length: float) -> None:
        """Move the multipliers, after the point has moved by this length."""
        y, dy, soft = self._y, step.dy, self._soft
        self._lam = self._lam + length * (step.lam - self._lam)
        self._y = y + self._longest(dy / y, -dy[:, soft] / (self._rho - y[:, soft])) * dy

    def _longest(self, *changes: Array) -> float:
        """Return the longest step that keeps positive whatever has these relative changes."""
        keep = max(0.99, 1 - self._mu)
        return keep / max(keep, -min(change.min(initial=0) for change in changes))

    def _search(self, dw: Array, dt: Array, ds: Array, price: float | None) -> float:
        """Shorten a step until it is accepted, and take it. Return its length.

        The filter judges it, which is quick but can wander. With a `price` on the error, the step
        must lower the merit and the error together.
        """
        point, hard = self._point, slice(self._soft.stop, None)
        safe, size = self._longest(dt / point.t, ds / point.s), np.abs(dw).max()
        length = safe if safe > _JAMMED else self._longest(dt[:, hard] / point.t[:, hard])
        rounding = (_EXACT if size < 1e-4 else 1e-13) + 1e-14 * abs(point.merit)
        known = [*self._filter, (point.error, point.merit)]
        for _ in range(16 if np.isfinite(size) else 0):
            trial = self._at(point.w + length * dw, point.t + length * dt, point.s + length * ds)
            if price is None:
                better = all(
                    trial.error < 0.9999 * e or trial.merit < m + rounding for e, m in known
                )
            else:
                better = trial.merit + price * (trial.error - point.error) < point.merit + rounding
            if better and trial.error < self._ceiling and np.isfinite(trial.merit):
                self._point, self._filter = trial, known
                return length
            length = safe if length / 2 < safe < length else length / 2
        return 0.0
