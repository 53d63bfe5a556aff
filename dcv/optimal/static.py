"""Optimal steady states, by IPOPT on a scaled problem, with their sensitivities."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, Outcome, StaticOptimum
from dcv.optimal.problem import ONE_START, Problem, Search
from dcv.plant.branches import Flaw
from dcv.plant.steady import SteadyPlant, SteadyState, plant_of
from dcv.process.static import StaticCase
from dcv.process.variables import excess, limits

_RETRIES = 4  # further starts, if those that the case asks for find nothing
_PROBES = 32  # inputs at which the slopes of the cost and the constraints give their sizes
_SCREENED = 200  # inputs at which a search looks at the cost, before it picks its starts
_PER_INPUT = 50  # that many for each input at most, if each has several steady states to find
_BRANCHES = 3  # starts for every scenario, where the plant has several steady states
_SLACK = 1e-6  # the error that verification lets pass, in scaled units
_SAME = 1e-4  # optima closer than this share of the input range are one
_INFEASIBLE = "no steady state meets the constraints"
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-10,
    "max_iter": 200,
    "mu_init": 1e-3,
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "mumps_mem_percent": 100,
}

Start = tuple[Array, Array]  # unknowns and inputs


class StaticSolver:
    """Minimises the cost over the unknowns and the free inputs together.

    A point counts as an optimum only if the plant, solved on its own, settles there, it meets the
    constraints, and the Lagrangian curves upwards along the active ones. Where the plant has
    several steady states, every scenario starts from the best stable ones of a screening.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, StaticCase)
        self.case = case = problem.case
        self.plant = plant_of(case)
        least, most = self.plant.useful_inputs
        self._span = most - least
        self._branches: list[Start] = []
        if self.plant.branches.several:
            self._branches = self._valleys(case.nominal)[:_BRANCHES]
        if self._branches:
            w, u = self._branches[0]
            self.plant = self.plant.operated_at(u, case.nominal, w)
        anchor, (low, high) = self.plant.anchor, limits(case.inputs)
        w_size, equation_size = (size[0] for size in self.plant.sizes(anchor))
        self._centre = np.append(anchor.unknowns, anchor.inputs)
        self._size = np.append(w_size, self._span)
        self._cost_size, g_size = self._probe()

        # The limits of the constraints, then those of the inputs: the order of the multipliers.
        g_low, g_high = limits(case.constraints)
        self._lower = np.append(g_low + problem.margins, low)
        self._upper = np.append(g_high - problem.margins, high)
        self._limit_size = np.append(g_size, self._span)

        scaled, d = ca.SX.sym("scaled", len(self._size)), ca.SX.sym("d", len(case.nominal))
        w, u = ca.vertsplit(self._centre + self._size * scaled, [0, len(w_size), scaled.numel()])
        equations, cost, _, constrained = case.steady(w, u, d)
        sides = self.plant.branches.sides(w, ca.vertcat(u, d))
        program = {
            "x": scaled,
            "p": d,
            "f": cost / self._cost_size,
            "g": ca.vertcat(equations / ca.DM(equation_size), constrained / ca.DM(g_size), sides),
        }
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._ipopt = ca.nlpsol("steady", "ipopt", program, {**options, "ipopt": _IPOPT})
        free, zero = np.full(len(w_size), np.inf), np.zeros(len(w_size))
        self._bounds = {
            "lbx": ca.DM(np.append(-free, (low - anchor.inputs) / self._span)),
            "ubx": ca.DM(np.append(free, (high - anchor.inputs) / self._span)),
            "lbg": ca.DM([*zero, *(g_low + problem.margins) / g_size, *[0] * sides.numel()]),
            "ubg": ca.DM([*zero, *(g_high - problem.margins) / g_size, *[np.inf] * sides.numel()]),
        }
        # The starts: the anchor, a Latin hypercube for the case's `starts`, and random retries.
        rng, others = np.random.default_rng(0), case.starts - 1
        strata = rng.permuted(np.tile(np.arange(others), (len(low), 1)), axis=1).T
        shares = np.vstack(
            [(strata + 0.5) / max(others, 1), rng.uniform(size=(_RETRIES, len(low)))]
        )
        inputs = np.vstack([anchor.inputs, least + shares * self._span])
        self._starts = [(anchor.unknowns[0], u) for u in inputs]

    def solve(
        self, scenario: Array, neighbour: Optimum | None, search: Search = ONE_START
    ) -> Outcome:
        """Return the distinct optima from the case's own starts, and from those of a search."""
        starts: list[Start] = []
        retries: list[Start] = []
        if search.starts:
            starts = self._starts[: self.case.starts] + self._branches[1:]
            retries = self._starts[self.case.starts :]
        if neighbour and (search.starts != 1 or self._branches):
            w = neighbour.unknowns if isinstance(neighbour, StaticOptimum) else self._starts[0][0]
            starts.append((w, neighbour.inputs[0]))
        if search.starts > 1:
            starts += self._valleys(scenario)[: 2 * search.starts]
        optima: list[StaticOptimum] = []
        reasons, settled = [], []
        for number, (w, u) in enumerate([*starts, *retries]):
            if number >= len(starts) and optima:
                break
            if number or not search.starts or self._branches:
                settled.append(state := self.plant.settle(u[None], scenario[None], w[None]))
                w = np.where(np.isfinite(state.unknowns[0]), state.unknowns[0], w)
            found = self._descend(np.append(w, u), scenario)
            if isinstance(found, str):
                reasons.append(found)
            elif not any(self._same(found, known) for known in optima):
                optima.append(found)
        optima.sort(key=lambda optimum: optimum.cost)
        if self._branches:
            optima = self._preferred(optima, settled, keep_unstable=bool(search.starts))
            if search.starts == 1 and (not optima or self._idle(optima[0])):
                return self.solve(scenario, neighbour, replace(search, starts=_BRANCHES))
        if optima:
            return Outcome("optimal", optima=tuple(optima))
        reason = max(reasons, key=reasons.count, default="the solver's point is unstable")
        return Outcome("infeasible" if reason == _INFEASIBLE else "failed", reason)

    def _same(self, one: StaticOptimum, other: StaticOptimum) -> bool:
        gaps = np.append(one.unknowns - other.unknowns, one.inputs - other.inputs)
        return bool((np.abs(gaps) <= _SAME * self._size).all())

    def _preferred(
        self, optima: list[StaticOptimum], starts: list[SteadyState], keep_unstable: bool
    ) -> list[StaticOptimum]:
        """Leave out the unstable optima, and poorer ones where the inputs do nothing (washout).

        If a stable start costs less than every stable optimum, the cost falls right up to the edge
        of stability. No stable steady state is then the best, and the unstable optima are kept.
        """
        stable = [o for o in optima if self.plant.flaws(states_of(self.plant, [o])) < Flaw.UNSTABLE]
        costs = [s.cost[0] for s in starts if not (self.plant.flaws(s)[0] or self._excess(s)[0])]
        reached = min(costs, default=np.inf) + _SLACK * self._cost_size
        if (stable and stable[0].cost <= reached) or not keep_unstable:
            optima = stable
        return optima[:1] + [optimum for optimum in optima[1:] if not self._idle(optimum)]

    def _idle(self, optimum: StaticOptimum) -> bool:
        """Whether the cost has neither slope nor curvature there."""
        slope = optimum.multipliers @ np.vstack([optimum.constraint_gain, np.eye(len(self._span))])
        changes = (np.abs(slope) + np.abs(optimum.cost_hessian) @ self._span) * self._span
        return bool((changes < _SLACK * self._cost_size).all())

    def _valleys(self, scenario: Array) -> list[Start]:
        """Return steady states (w, u) at random inputs that beat all near them, the best first."""
        plant, rng = self.plant, np.random.default_rng(zlib.crc32(scenario.tobytes()))
        n_u = len(self._span)
        count = min(_PER_INPUT * n_u, _SCREENED) if plant.branches.several else _SCREENED
        shares = rng.uniform(size=(count, n_u))
        u, d = plant.useful_inputs[0] + shares * self._span, np.tile(scenario, (count, 1))
        if plant.branches.several:
            states, rows = plant.every(u, d)
            flaws = plant.flaws(states) // Flaw.UNSTABLE
        else:
            states, rows = plant.settle(u, d), np.arange(count)
            flaws = np.zeros_like(rows)
        order = np.lexsort((states.cost, self._excess(states), flaws))
        order = order[np.isfinite(states.cost[order]) & (flaws[order] == flaws[order[:1]])]
        distances = ((shares[rows[order], None] - shares[rows[order]]) ** 2).sum(axis=2)
        nearest = np.argsort(distances, axis=1)[:, : 7 + 2 * n_u]
        best = [row for rank, row in enumerate(order) if nearest[rank].min() == rank]
        return [(states.unknowns[row], states.inputs[row]) for row in best]

    def _excess(self, states: SteadyState) -> Array:
        """Return the largest violation of each steady state, as a share of the largest of all."""
        beyond = np.fmax(excess(states.constrained, self.case.constraints), 0)
        largest = beyond.max(axis=0, initial=0)
        return (beyond / np.where(largest > 0, largest, 1)).max(axis=1, initial=0)

    def _probe(self) -> tuple[float, Array]:
        """Return how much the cost and each constraint typically change over the input range."""
        anchor = self.plant.anchor
        u = np.random.default_rng(0).uniform(*self.plant.useful_inputs, (_PROBES, len(self._span)))
        u = anchor.inputs + (u - anchor.inputs) * np.linspace(0, 1, _PROBES)[:, None] ** 2
        states = self.plant.settle(u, np.repeat(anchor.disturbances, _PROBES, axis=0))
        slopes = self.plant.jacobians(states)[0]
        changes = np.abs(np.hstack([slopes.cost[:, None], slopes.constrained])) @ self._span
        sizes = np.ma.median(np.ma.masked_where(~(changes > 0), changes), axis=0).filled(1.0)
        return float(sizes[0]), sizes[1:]

    def _descend(self, start: Array, d: Array) -> StaticOptimum | str:
        """Return the optimum that IPOPT reaches from (w, u), or the reason that it is none."""
        result = self._ipopt(x0=(start - self._centre) / self._size, p=d, **self._bounds)
        status = self._ipopt.stats()["return_status"]
        if status == "Infeasible_Problem_Detected":
            return _INFEASIBLE
        if status not in ("Solve_Succeeded", "Solved_To_Acceptable_Level"):
            return f"IPOPT ended with {status}"
        scaled, on_g, on_x = (np.array(result[key].nonzeros()) for key in ("x", "lam_g", "lam_x"))
        n_w = len(self.case.unknowns)
        w, u = np.split(self._centre + self._size * scaled, [n_w])
        u = np.clip(u, *limits(self.case.inputs))
        return self._verified(
            w, u, d, np.append(on_g[n_w:][: len(self.case.constraints)], on_x[n_w:])
        )

    def _verified(
        self, w: Array, u: Array, d: Array, scaled_multipliers: Array
    ) -> StaticOptimum | str:
        """`scaled_multipliers` are those of the constraints and the input bounds."""
        root = self.plant.branches.solve(w[None], np.append(u, d)[None], Flaw.OUT_OF_BOUNDS)
        state = self.plant.state(root, u[None], d[None])
        drift = np.abs(state.unknowns[0] - w) / self._size[: len(w)]
        if not (np.isfinite(state.cost[0]) and (drift < _SLACK).all()):
            return "the plant does not settle at the solver's point"
        limited = np.append(state.constrained, u)
        room = np.minimum(limited - self._lower, self._upper - limited) / self._limit_size
        if (room < -_SLACK).any():
            return "the solver's point breaks a constraint"
        active = (np.abs(scaled_multipliers) > room) | (self._lower == self._upper)
        multipliers = np.where(active, scaled_multipliers, 0) * self._cost_size / self._limit_size

        by_input, by_disturbance = self.plant.jacobians(state)
        hessian, cross = self.plant.hessians(state, multipliers[None, : -len(u)])
        if not np.isfinite(hessian).all():
            return "the model has no second derivatives at the solver's point"
        normals = np.vstack([by_input.constrained[0], np.eye(len(u))]) / self._limit_size[:, None]
        along = self._span[:, None] * null_space(normals[active] * self._span)
        if (np.linalg.eigvalsh(along.T @ hessian[0] @ along) < -_SLACK * self._cost_size).any():
            return "the solver's point is a saddle or a maximum"
        curved = active[: -len(u)].any()
        return StaticOptimum(
            state.inputs,
            state.measurements,
            state.cost,
            disturbances=d,
            unknowns=state.unknowns[0],
            gain=by_input.measurements[0],
            disturbance_gain=by_disturbance.measurements[0],
            hessian=self._augmented(hessian[0], normals[active]),
            cost_hessian=(self.plant.hessians(state)[0] if curved else hessian)[0],
            cross_hessian=cross[0],
            multipliers=multipliers,
            active=active.astype(float),
            constrained=state.constrained[0],
            constraint_gain=by_input.constrained[0],
            cost_scale=self._cost_size,
        )

    def _augmented(self, hessian: Array, normals: Array) -> Array:
        """Make L_uu positive definite, if only active limits with these normals hold the inputs.

        This is the Hessian of the augmented Lagrangian, which is the same along those limits.
        """
        scale = np.outer(self._span, self._span) / self._cost_size
        for weight in (0, *10.0 ** np.arange(5)):
            augmented = hessian + weight * self._cost_size * normals.T @ normals
            if np.linalg.eigvalsh(augmented * scale)[0] > _SLACK**2:
                return augmented
        return hessian


def states_of(plant: SteadyPlant, optima: Sequence[StaticOptimum]) -> SteadyState:
    """Return optima as rows of steady states."""
    rows = [(optimum.unknowns, optimum.inputs[0], optimum.disturbances) for optimum in optima]
    return plant.state(*map(np.array, zip(*rows, strict=True)))


def plant_at(case: StaticCase, optima: Sequence[StaticOptimum]) -> SteadyPlant:
    """Return the plant as started up at the optimum whose disturbances are the most nominal."""
    spreads = np.array([distribution.std or np.inf for distribution in case.uncertainties])
    usual = min(
        optima, key=lambda o: float(np.square((o.disturbances - case.nominal) / spreads).sum())
    )
    return plant_of(case).operated_at(usual.inputs, usual.disturbances, usual.unknowns)
