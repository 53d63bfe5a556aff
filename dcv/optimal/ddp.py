"""Differential dynamic programming: the quick way to an optimum that meets no constraint.

From a neighbour's optimum, a few iterations do the work of a general solver at a tenth of its cost.
Input bounds are kept, and other constraints are left to the caller to check. Each iteration ends
in a simulation under feedback that costs less than the last. On an unstable plant the first such
simulation can end far from the guess.

Jacobson and Mayne (1970), with the input bounds of Tassa, Mansard and Todorov (2014).
"""

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.program import FINAL_BARRIER, Program
from dcv.optimal.symbolic_stage import SymbolicStage
from dcv.symbolic.jit import Jit

_ROUGH = 4  # first iterations, which leave out the curvature of the dynamics if it misleads
_TOGETHER = 10  # the most iterations of a batch
_STEPS = (1.0, 0.5, 0.2, 0.05)  # shares of the Newton step that the line search tries
_TOLERANCE = 2e-4  # on a scaled Newton step, its slope and its gain; the step is then still taken
_STALL = 1e-3  # of the squared violations: a gain that ends a test of feasibility
_ROUNDING = 1e-13  # of the cost: a change that is only floating-point error
_DAMPING = 1e-4, 1e3  # the least and the most that is added to the scaled Hessian


class DDP:
    """Solves with an explicit stage of a fixed length.

    As a `test` of feasibility, it minimises the squared violations by Gauss-Newton steps. They
    count as least once an undamped step gains next to nothing, or next to none is left.
    """

    def __init__(self, stage: SymbolicStage, test: bool = False) -> None:
        self._stage, self._test = stage, test
        self._end = np.zeros(
            stage.n_x * (stage.n_x + 3) // 2
        )  # the cost-to-go after the last stage
        passes = _backward(stage, test), _forward(stage, test)
        self._backward, self._forward = (Jit(one, scan=True) for one in passes)
        self._batched = [Jit(one, scan=True, batched=True) for one in passes]

    def compile(self) -> None:
        for one in (*self._batched, self._backward, self._forward):
            one.compile()

    @np.errstate(all="ignore")
    def solve_together(self, programs: Program, guesses: Array) -> tuple[Array, Array]:
        """Solve a batch of programs in step, in the lanes of vector instructions.

        Returns the paths and their costs. There is no damping, and the cost of a program that
        would need some is infinite. No result depends on the other programs.
        """
        (backward, forward), n_x, n = self._batched, self._stage.n_x, self._stage.n_w
        w, p = guesses.copy(), programs.parameters_at(FINAL_BARRIER).swapaxes(0, 1)
        rows = np.dstack([w.swapaxes(0, 1)[:-1], p, np.zeros((*p.shape[:2], 2))])
        (costs, found), live = np.full((2, len(guesses)), np.inf), np.arange(len(guesses))
        for iteration in range(_TOGETHER):
            rows[..., -2] = iteration > 0  # a guess is too far off for the dynamics' curvature
            policy = backward(self._end, rows[::-1])[1][::-1]
            settled = (policy[..., 0].max(axis=0) < 1 + _TOLERANCE) & (iteration > 0)
            steered = np.dstack([rows[..., :-2], policy[..., 1:], rows[..., -1:]])
            waiting, going = (
                np.flatnonzero(policy[..., 0].min(axis=0) > 0),
                np.zeros(len(live), bool),
            )
            # A test's guess is cold, and a step from it may end in a runaway that looks least.
            first = self._test and not iteration
            for step in (0.0, 1.0) if first else _STEPS:
                if not waiting.size:
                    break
                steered[..., -1] = step
                some = steered if len(waiting) == len(live) else steered.take(waiting, axis=1)
                states, moved = forward(some[0, :, :n_x], some)
                stages, before = np.ascontiguousarray(moved[..., 0].T), costs[live[waiting]]
                cost = stages.sum(axis=1)
                taken = np.isfinite(cost) & (settled[waiting] | (cost < before))
                if (done := taken & settled[waiting]).any():
                    done &= before - cost < _small(stages, cost)
                done |= (
                    taken
                    & (self._test and not first)
                    & ((cost < _STALL**2) | (before - cost < _STALL * cost))
                )
                own = live[waiting[taken]]
                w[own, 1:, :n_x] = states.swapaxes(0, 1)[taken]
                w[own, :-1, n_x:] = moved.swapaxes(0, 1)[taken, :, 1:]
                costs[own], found[live[waiting[done]]] = cost[taken], cost[done]
                going[waiting[taken & ~done]], waiting = True, waiting[~taken | first]
            if not (live := live[going]).size:
                break
            rows = rows if going.all() else rows.compress(going, axis=1)
            rows[..., :n] = w[live, :-1].swapaxes(0, 1)
        return w, found

    def solve(self, program: Program, guess: Array, iterations: int) -> tuple[Array, float, bool]:
        """Return the last path, its cost, and whether it is a strict local minimum.

        It and the guess are laid out as by `Stage.unknowns`.
        """
        n_x, n, count = self._stage.n_x, self._stage.n_w, len(guess) - 1
        w, cost, small, damping = guess.copy(), np.inf, 0.0, 0.0
        rows = np.column_stack([w[:-1], program.parameters_at(FINAL_BARRIER), np.zeros((count, 2))])
        for iteration in range(iterations):
            # Far from a minimum, leave out the curvature of the dynamics, and then damp.
            exact = iteration >= _ROUGH or not damping
            while damping <= _DAMPING[1]:
                rows[:, -2:] = exact, damping
                policy = self._backward(self._end, rows[::-1])[1][::-1]
                settled = iteration > 0 and policy[:, 0].max() < 1 + _TOLERANCE
                limit = np.inf if settled else cost + _ROUNDING * (small / _TOLERANCE + abs(cost))
                if policy[:, 0].min() > 0 and (
                    moved := self._moved(rows, policy, limit, iteration)
                ):
                    break
                if exact and iteration < _ROUGH:
                    exact = False
                else:
                    damping = max(5 * damping, _DAMPING[0])
            else:
                break
            w[1:, :n_x], w[:-1, n_x:] = moved[0], moved[1][:, 1:]
            cost, before = moved[1][:, 0].sum(), cost
            small = float(_small(moved[1][:, 0], cost))
            if self._test and (cost < _STALL**2 or (not damping and before - cost < _STALL * cost)):
                return w, cost, True
            if settled and not damping and before - cost < small:
                return w, cost, exact
            rows[:, :n], damping = w[:-1], damping / 5 if damping > _DAMPING[0] else 0.0
        return w, cost, False

    def _moved(
        self, rows: Array, policy: Array, limit: float, iteration: int
    ) -> list[Array] | None:
        """Simulate the longest step of a policy that costs less than a limit, if one does.

        A guess has no cost until it is simulated, so at first the best step is taken, or none.
        """
        steered, trials = np.hstack([rows[:, :-2], policy[:, 1:], rows[:, -1:]]), []
        for step in _STEPS if iteration else (1.0, 0.0):
            steered[:, -1] = step
            moved = self._forward(rows[0, : self._stage.n_x], steered)
            if (cost := moved[1][:, 0].sum()) < limit:
                trials.append((cost, step, moved))
                if iteration:
                    break
        return min(trials)[2] if trials else None


def _small(stages: Array, cost: Array | float) -> Array:
    """Return the gain that counts as none. It follows how much the stages' costs (..., n) vary."""
    varying = stages[..., :-1] - stages[..., :-1].min(axis=-1, keepdims=True, initial=np.inf)
    scale = varying.sum(axis=-1)
    return _TOLERANCE * (scale + (scale == 0)) + _ROUNDING * np.abs(cost) + 1e-14


def _symbols(stage: SymbolicStage, test: bool) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX, ca.SX]:
    """Return the scaled state and input, the parameters, the next state and the cost."""
    x, u = ca.SX.sym("x", stage.n_x), ca.SX.sym("u", stage.n_w - stage.n_x)
    p = ca.SX.sym("p", stage.n_p)
    after, cost = stage.transition()(w := ca.vertcat(x, u), p)
    return x, u, p, after, ca.sumsqr(stage.violations()(w, p)) if test else cost


def _backward(stage: SymbolicStage, test: bool) -> ca.Function:
    """Carry the slope and curvature of the cost-to-go one stage back.

    Also gives the policy there: its size, its step in u and its feedback gain. The size is 0 if
    the step is to no minimum, and else 1 plus the larger of the step and the slope that it undoes.
    """
    x, u, p, after, cost = _symbols(stage, test)
    n_x, w, damping = stage.n_x, ca.vertcat(x, u), ca.SX.sym("damping")
    Vx, upper, exact = (
        ca.SX.sym("Vx", n_x),
        ca.SX.sym("Vxx", ca.Sparsity.upper(n_x)),
        ca.SX.sym("exact"),
    )
    F, Vxx = ca.jacobian(after, w), ca.triu2symm(upper)
    q = ca.gradient(cost, w) + F.T @ Vx
    if test:
        J = ca.jacobian(stage.violations()(w, p), w)
        Q = 2 * J.T @ J
    else:
        Q = ca.hessian(cost + exact * ca.dot(Vx, after), w)[0]
    Q = ca.triu2symm(ca.triu(Q + F.T @ (Vxx @ F))) + damping * ca.SX.eye(w.numel())
    qu, Quu, Qux = q[n_x:], Q[n_x:, n_x:], Q[n_x:, :n_x]

    # An active-set method for the step within the bounds, which is exact for one input.
    low, high = (bound - u for bound in (stage.lower, stage.upper))
    k = ca.SX.zeros(u.numel())
    for _ in range(2 * u.numel()):
        slope = qu + Quu @ k
        free = 1 - ca.logic_or((k <= low) * (slope > 0), (k >= high) * (slope < 0))
        reduced = Quu * (free @ free.T) + ca.diag(1 - free)
        k = ca.fmin(ca.fmax(k - ca.solve(reduced, free * slope), low), high)
    K = -ca.solve(reduced, ca.diag(free) @ Qux)
    convex = ca.sum1(ca.ldl(ca.densify(reduced + reduced.T), False)[0] > 1e-12) == u.numel()

    size = 1 + ca.mmax(ca.fabs(ca.vertcat(k, Quu @ k)))

    slope = q[:n_x] + K.T @ (qu + Quu @ k) + Qux.T @ k
    curvature = Q[:n_x, :n_x] + K.T @ Qux
    carried = ca.vertcat(slope, *ca.project(curvature, upper.sparsity()).nonzeros())
    return ca.Function(
        "backward",
        [ca.vertcat(Vx, *upper.nonzeros()), ca.vertcat(x, u, p, exact, damping)],
        [ca.densify(carried), ca.densify(ca.vertcat(convex * size, k, ca.vec(K)))],
        {"cse": True},
    )


def _forward(stage: SymbolicStage, test: bool) -> ca.Function:
    """Apply a stage's policy at a new state. Gives the next state, and (cost, u)."""
    x, u, p, after, cost = _symbols(stage, test)
    near, k, step = ca.SX.sym("near", x.numel()), ca.SX.sym("k", u.numel()), ca.SX.sym("step")
    K = ca.SX.sym("K", u.numel(), x.numel())
    moved = u + step * k + K @ (x - near)
    moved = ca.fmin(ca.fmax(moved, stage.lower), stage.upper)
    after, cost = ca.substitute([after, cost], [u], [moved])
    results = [ca.densify(after), ca.densify(ca.vertcat(cost, moved))]
    return ca.Function("forward", [x, ca.vertcat(near, u, p, k, ca.vec(K), step)], results)
