"""The best steady state of a dynamic case, or its best periodic orbit where conditions repeat."""

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.optimal.scaling import probed
from dcv.process.dynamic import DynamicCase
from dcv.process.variables import limits
from dcv.symbolic.interrupts import interruptible

_DEGREE = 3  # of the Radau collocation in each sample of a cycle; a steady state needs only 1
_STARTS = 4  # beside the nominal point, where there is no orbit to start from
_BETTER = 1e-6  # of the cost's scale: by less, a later start does not replace an earlier one
_OPTIONS = {
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "max_iter": 300},
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
}


@dataclass(frozen=True)
class Orbit:
    """Operation that returns to its start, with a row for each sample. A steady state has one.

    Attributes:
        costates: the slopes of the cost still to come, by the states at the start of each sample.
        cost: the mean for one sample.
        unknowns: as the solver has them.
    """

    states: Array
    algebraics: Array
    inputs: Array
    costates: Array
    cost: float
    unknowns: Array


class Orbits:
    """Finds the orbit of least cost that keeps the constraints, for given disturbances."""

    def __init__(self, case: DynamicCase) -> None:
        self._case, self._scaling, self.period = case, probed(case), case.cycle or 1
        self._nodes = _DEGREE if self.period > 1 and not case.discrete else 1
        n_x, n_z, n_u = len(case.states), len(case.algebraics), len(case.inputs)
        self._edges = np.cumsum([0, n_x, n_u, *[n_x, n_z] * self._nodes]).tolist()
        w = ca.MX.sym("w", self._edges[-1], self.period)
        d = ca.MX.sym("d", len(case.disturbances), self.period)
        times = np.arange(self.period)[None] * case.sample_time
        ends, equations, limited, costs = self._stage().map(self.period)(w, d, times)
        closing = ends - ca.horzcat(w[:n_x, 1:], w[:n_x, 0])
        rows = ca.veccat(closing, equations, limited)
        problem = {"x": ca.vec(w), "p": ca.vec(d), "f": ca.sum2(costs), "g": rows}
        self._solver = ca.nlpsol("orbit", "ipopt", problem, _OPTIONS)

        scaling, equal = self._scaling, np.zeros(closing.numel() + equations.numel())
        self._limits = {}
        for side, inputs, bound in zip(
            "lu", limits(case.inputs), limits(case.constraints), strict=True
        ):
            free = np.inf if side == "u" else -np.inf
            unknowns = np.full(self._edges[-1], free)
            unknowns[n_x : n_x + n_u] = scaling.inputs.scaled(inputs)
            path = np.where(
                [c.terminal for c in case.constraints], free, scaling.constrained.scaled(bound)
            )
            self._limits[f"{side}bx"] = np.tile(unknowns, self.period)
            self._limits[f"{side}bg"] = np.append(equal, np.tile(path, self._nodes * self.period))

    def best(self, d: Array, near: Orbit | None = None) -> Orbit | None:
        """Return the orbit under disturbances (period, n_d), or None if none is found.

        It is sought `near` another, or else from several starts.
        """
        best = None
        for guess in [near.unknowns] if near else self._guesses():
            orbit = self._solved(d, guess)
            margin = _BETTER * self._scaling.cost
            best = orbit if orbit and not (best and orbit.cost > best.cost - margin) else best
        return best

    def _guesses(self) -> list[Array]:
        scaling, (x, z, u, _, _) = self._scaling, self._case.nominal_point
        xs, us, *_ = scaling.probes
        picked = np.random.default_rng(0).integers(len(xs), size=_STARTS)
        points = [
            (x, z, u),
            *zip(xs[picked], scaling.probed_algebraics[picked], us[picked], strict=True),
        ]
        guesses = []
        for x, z, u in points:
            x, z, u = (
                scaling.states.scaled(x),
                scaling.algebraics.scaled(z),
                scaling.inputs.scaled(u),
            )
            guesses.append(np.tile(np.concatenate([x, u, *[x, z] * self._nodes]), self.period))
        return guesses

    def _solved(self, d: Array, guess: Array) -> Orbit | None:
        with interruptible():
            result = self._solver(x0=guess, p=d.ravel(), **self._limits)
        if not self._solver.stats()["success"]:
            return None
        scaling, unknowns = self._scaling, result["x"].full().ravel()
        x, u, *_, z = np.split(unknowns.reshape(self.period, -1), self._edges[1:-1], axis=1)
        prices = np.roll(result["lam_g"].full()[: x.size].reshape(x.shape), 1, axis=0)
        return Orbit(
            scaling.states.unscaled(x),
            scaling.algebraics.unscaled(z),
            scaling.inputs.unscaled(u),
            prices * scaling.cost / scaling.states.span,
            float(result["f"]) * scaling.cost / self.period,
            unknowns,
        )

    def _stage(self) -> ca.Function:
        """From the scaled unknowns of a sample, d and t: its end, equations, limits and cost."""
        case, scaling = self._case, self._scaling
        w, d, t = (
            ca.SX.sym("w", self._edges[-1]),
            ca.SX.sym("d", len(case.disturbances)),
            ca.SX.sym("t"),
        )
        x, u, *nodes = ca.vertsplit(w, self._edges)
        x, u, span = scaling.states.unscaled(x), scaling.inputs.unscaled(u), scaling.states.span
        xs = [scaling.states.unscaled(node) for node in nodes[::2]]
        zs = [scaling.algebraics.unscaled(node) for node in nodes[1::2]]
        shares = ca.collocation_points(self._nodes, "radau")
        derivatives, _, weights = ca.collocation_coeff(shares)
        weights /= ca.sum1(weights)  # CasADi gives a single node the weight of one half
        slopes, equations, limited, cost = ca.horzcat(x, *xs) @ derivatives, [], [], 0
        for j, share in enumerate(shares):
            point = xs[j], zs[j], u, d, case.time_within(t, share * case.sample_time)
            limited.append(scaling.constrained.scaled(case.constrained(*point)))
            if case.discrete:
                equations.append((xs[j] - case.rates(x, zs[j], u, d, t)) / span)
                cost = case.stage_cost(x, zs[j], u, d, t)
            else:
                equations.append((slopes[:, j] - case.sample_time * case.rates(*point)) / span)
                equations.append(case.residuals(*point))
                cost += case.sample_time * weights[j] * case.stage_cost(*point)
        end = scaling.states.scaled(case.shifted(xs[-1], u))
        results = end, ca.vertcat(*equations), ca.vertcat(*limited), cost / scaling.cost
        return ca.Function("stage", [w, d, t], list(map(ca.densify, results)))


@lru_cache(8)
def nominal_orbit(case: DynamicCase) -> Orbit | None:
    """Return the best orbit under the nominal disturbances."""
    return Orbits(case).best(case.schedule(case.nominal, case.cycle or 1)[0])
