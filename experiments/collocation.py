"""The textbook way to an optimum, as a reference: Radau collocation and IPOPT, started cold."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

import dcv


class Collocation:
    """Holds the inputs on equal intervals, which stretch together if the end time is free.

    Constraints hold at the collocation points. The guess is that nothing moves, but for a ramp to
    any terminal bound. The case may have no algebraic variables.
    """

    def __init__(self, case: dcv.DynamicCase, degree: int, intervals: int) -> None:
        self._case, self._intervals, self._degree = case, intervals, degree
        derivative, _, weights = ca.collocation_coeff(ca.collocation_points(degree, "radau"))
        x0, _, u0, d0, _ = case.nominal_point
        self._x_size, self._u_size = (np.maximum(np.abs(a), 1) for a in (x0, u0))
        self._goals = {
            c.name: min(abs(c.lower), abs(c.upper)) for c in case.constraints if c.terminal
        }
        self._x_size = np.maximum(self._x_size, [self._goals.get(s.name, 0) for s in case.states])
        start, d = ca.SX.sym("start", len(x0)), ca.SX.sym("d", len(d0))
        nodes = ca.SX.sym("x", len(x0), degree * intervals)
        inputs, length = ca.SX.sym("u", len(u0), intervals), ca.SX.sym("length")
        h, x, cost = length * case.sample_time, start, 0
        rows, lower, upper = [], [], []
        for k in range(intervals):
            points = ca.diag(self._x_size) @ nodes[:, k * degree : (k + 1) * degree]
            slopes = ca.horzcat(x, points) @ derivative
            for j, x in enumerate(ca.horzsplit(points)):
                point = (x, ca.SX(0, 1), self._u_size * inputs[:, k], d, k * h)
                cost += h * weights[j] * case.stage_cost(*point)
                rows.append((slopes[:, j] - h * case.rates(*point)) / self._x_size)
                lower += [0.0] * len(x0)
                upper += [0.0] * len(x0)
                values = ca.vertsplit(case.constrained(*point))
                for value, constraint in zip(values, case.constraints, strict=False):
                    if not constraint.terminal or (k, j) == (intervals - 1, degree - 1):
                        rows.append(value)
                        lower.append(constraint.lower)
                        upper.append(constraint.upper)
        program = {
            "x": ca.veccat(nodes, inputs, length),
            "p": ca.vertcat(start, d),
            "f": cost,
            "g": ca.vertcat(*rows),
        }
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self._ipopt = ca.nlpsol("plain", "ipopt", program, quiet | {"error_on_fail": True})
        self._rows = {"lbg": ca.DM(lower), "ubg": ca.DM(upper)}

    def cost(self, scenario: Mapping[str, Any]) -> float:
        """Return the optimal cost for initial states and disturbances that are given by name."""
        case, count = self._case, self._intervals
        x, d = ([scenario[v.name] for v in group] for group in (case.states, case.disturbances))
        longest = case.steps / count

        def unknowns(states: Any, inputs: Any, length: float) -> Any:
            nodes = np.tile(states / self._x_size, self._degree * count)
            return np.concatenate([nodes, np.tile(inputs / self._u_size, count), [length]])

        shortest = 0 if case.horizon == "free" else longest
        guess = unknowns(x, case.nominal_point.u, (shortest + longest) / 2)
        end = [self._goals.get(state.name, scenario[state.name]) for state in case.states]
        ramp = np.linspace(x, end, self._degree * count) / self._x_size
        guess[: ramp.size] = ramp.ravel()
        result = self._ipopt(
            x0=guess,
            lbx=unknowns(-np.inf, [u.lower for u in case.inputs], shortest),
            ubx=unknowns(np.inf, [u.upper for u in case.inputs], longest),
            p=[*x, *d],
            **self._rows,
        )
        return float(result["f"])
