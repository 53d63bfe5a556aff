"""Optimal steady states, by IPOPT on a scaled problem, with their sensitivities."""

import zlib

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from dcv.arrays import Array
from dcv.optimal.outcome import Optimum, Outcome, StaticOptimum
from dcv.optimal.problem import ONE_START, Problem, Search
from dcv.plant.ranges import relative_violation
from dcv.plant.steady import SteadyPlant
from dcv.process.static import StaticCase
from dcv.process.variables import limits

_RETRIES = 4  # further starts, if those that the case asks for find nothing
_PROBES = 32
_SCREENED = 200  # inputs at which a search looks at the cost, before it picks its starts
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


class StaticSolver:
    """Minimises the cost over the unknowns and the free inputs together.

    A point counts as an optimum only if the plant, solved on its own, settles there, it meets the
    constraints, and the Lagrangian curves upwards along the active ones.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.case, StaticCase)
        self.case = case = problem.case
        self.plant = SteadyPlant(case)
        anchor, (low, high) = self.plant.anchor, limits(case.inputs)
        w_size, equation_size = (size[0] for size in self.plant.sizes(anchor))
        least, most = self.plant.useful_inputs
        self._span = most - least
        self._centre = np.append(anchor.unknowns, anchor.inputs)
        self._size = np.append(w_size, self._span)
        self._cost_size, g_size = self._probe()

        # The limits on g and on u are one list, as the multipliers are.
        g_low, g_high = limits(case.constraints)
        self._lower = np.append(g_low + problem.margins, low)
        self._upper = np.append(g_high - problem.margins, high)
        self._limit_size = np.append(g_size, self._span)

        scaled, d = ca.SX.sym("scaled", len(self._size)), ca.SX.sym("d", len(case.nominal))
        w, u = ca.vertsplit(self._centre + self._size * scaled, [0, len(w_size), scaled.numel()])
        equations, cost, _, constrained = case.steady(w, u, d)
        program = {
            "x": scaled,
            "p": d,
            "f": cost / self._cost_size,
            "g": ca.vertcat(equations / ca.DM(equation_size), constrained / ca.DM(g_size)),
        }
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._ipopt = ca.nlpsol("steady", "ipopt", program, {**options, "ipopt": _IPOPT})
        free, zero = np.full(len(w_size), np.inf), np.zeros(len(w_size))
        self._bounds = {
            "lbx": ca.DM(np.append(-free, (low - anchor.inputs) / self._span)),
            "ubx": ca.DM(np.append(free, (high - anchor.inputs) / self._span)),
            "lbg": ca.DM(np.append(zero, (g_low + problem.margins) / g_size)),
            "ubg": ca.DM(np.append(zero, (g_high - problem.margins) / g_size)),
        }
        # After the nominal inputs, a Latin hypercube, and then a few at random.
        rng, others = np.random.default_rng(0), case.starts - 1
        strata = rng.permuted(np.tile(np.arange(others), (len(low), 1)), axis=1).T
        shares = np.vstack(
            [(strata + 0.5) / max(others, 1), rng.uniform(size=(_RETRIES, len(low)))]
        )
        self._starts = np.vstack([anchor.inputs, least + shares * self._span])

    def solve(
        self, scenario: Array, neighbour: Optimum | None, search: Search = ONE_START
    ) -> Outcome:
        """Return the distinct optima from the case's own starts, and from those of a search."""
        optima: list[Optimum] = []
        reasons: list[str] = []
        starts = list(self._starts[: self.case.starts] if search.starts else [])
        if search.starts != 1 and neighbour:
            starts.append(neighbour.inputs[0])
        if search.starts > 1:
            starts += self._valleys(scenario)[: 2 * search.starts]
        retries = list(self._starts[self.case.starts :]) if search.starts else []
        for number, start in enumerate([*starts, *retries]):
            if number >= len(starts) and optima:
                break
            w = self.plant.anchor.unknowns
            if number or not search.starts:
                settled = self.plant.settle(start[None], scenario[None]).unknowns
                w = np.where(np.isfinite(settled), settled, w)
            found = self._descend(np.append(w, start), scenario)
            if isinstance(found, str):
                reasons.append(found)
            elif all((np.abs(found.inputs - o.inputs) > _SAME * self._span).any() for o in optima):
                optima.append(found)
        if optima:
            return Outcome("optimal", optima=tuple(sorted(optima, key=lambda o: o.cost)))
        reason = max(reasons, key=reasons.count)
        return Outcome("infeasible" if reason == _INFEASIBLE else "failed", reason)

    def _valleys(self, scenario: Array) -> list[Array]:
        """Return random inputs that are better than all near them, the best first."""
        rng = np.random.default_rng(zlib.crc32(scenario.tobytes()))
        shares = rng.uniform(size=(_SCREENED, len(self._span)))
        u = self.plant.useful_inputs[0] + shares * self._span
        states = self.plant.settle(u, np.tile(scenario, (_SCREENED, 1)))
        order = np.lexsort(
            (states.cost, relative_violation(states.constrained, self.case.constraints))
        )
        order = order[np.isfinite(states.cost[order])]
        distances = ((shares[order, None] - shares[order]) ** 2).sum(axis=2)
        nearest = np.argsort(distances, axis=1)[:, : 7 + 2 * len(self._span)]
        return [u[row] for rank, row in enumerate(order) if nearest[rank].min() == rank]

    def _probe(self) -> tuple[float, Array]:
        """Return how much the cost and each constraint typically change over the input range."""
        anchor = self.plant.anchor
        u = np.random.default_rng(0).uniform(*self.plant.useful_inputs, (_PROBES, len(self._span)))
        u = anchor.inputs + (u - anchor.inputs) * np.linspace(0, 1, _PROBES)[:, None] ** 2
        states = self.plant.settle(u, np.repeat(anchor.disturbances, _PROBES, axis=0))
        slopes = self.plant.jacobians(states)[0]
        changes = np.abs(np.hstack([slopes.cost[:, None], slopes.constrained])) @ self._span
        sizes = np.ma.median(np.ma.masked_invalid(changes), axis=0).filled(0)
        sizes = np.where(sizes > 0, sizes, np.abs(np.append(anchor.cost, anchor.constrained)))
        sizes = np.where(sizes > 0, sizes, 1.0)
        return float(sizes[0]), sizes[1:]

    def _descend(self, start: Array, d: Array) -> Optimum | str:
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
        return self._verified(w, u, d, np.append(on_g[n_w:], on_x[n_w:]))

    def _verified(self, w: Array, u: Array, d: Array, scaled_multipliers: Array) -> Optimum | str:
        """`scaled_multipliers` are those of the constraints and the input bounds."""
        state = self.plant.settle(u[None], d[None], w[None])
        drift = np.abs(state.unknowns[0] - w) / self._size[: len(w)]
        if not (np.isfinite(state.cost[0]) and (drift < _SLACK).all()):
            return "the plant does not settle at the solver's point"
        limited = np.append(state.constrained, u)
        room = np.minimum(limited - self._lower, self._upper - limited) / self._limit_size
        if (room < -_SLACK).any():
            return "the solver's point breaks a constraint"
        active = np.abs(scaled_multipliers) > room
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
            hessian=hessian[0],
            cost_hessian=(self.plant.hessians(state)[0] if curved else hessian)[0],
            cross_hessian=cross[0],
            multipliers=multipliers,
            active=active.astype(float),
            constrained=state.constrained[0],
            constraint_gain=by_input.constrained[0],
        )
