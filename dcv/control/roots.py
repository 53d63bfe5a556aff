"""The law of an implicit DCV: solve c(u, observation) = 0 for u, on the right branch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np

from dcv.arrays import Array
from dcv.control.formula import Formula
from dcv.control.law import Law
from dcv.control.newton import root_finder
from dcv.control.signals import Signals, Status
from dcv.process.rowwise import Rowwise

Rule = Literal["cost_to_go", "previous", "first"]


@dataclass(frozen=True)
class Branches:
    """A summary of the training data, of bounded size. Rows are (observation, u) over `span`.

    The root finder starts from the nearest of the `anchors`, which were chosen so that this leads
    to the root with the best cost-to-go. A root is supported by the data if it lies within `reach`
    of the `cover`.
    """

    span: Array
    anchors: Array
    cover: Array
    reach: float


@dataclass(frozen=True)
class RootLaw(Law):
    """Finds a root each step. `rule` says where the search starts, and so which root it finds."""

    kind = "root"
    formula: Formula
    lower: Array
    upper: Array
    branches: Branches
    rule: Rule = "cost_to_go"

    def cv(self, signals: Signals) -> ca.Function:
        return self.formula.function

    def move(self, signals: Signals) -> ca.Function:
        observation = ca.MX.sym("observation", signals.observation_size)
        last = ca.MX.sym("last", len(self.lower))
        if self.rule == "first":  # climb from the lower bounds in small steps
            found = self._finder(1 / 48)(observation, self.lower)
        else:
            start = last if self.rule == "previous" else self._nearest_anchor()(observation)
            found = self._finder(1 / 2)(observation, start)
        return ca.Function("move", [observation, last], found)

    def alternatives(self, signals: Signals, observation: Array) -> Array:
        branches, n = self.branches, len(observation)
        seen = observation / branches.span[:n]
        near = np.linalg.norm(branches.cover[:, :n] - seen, axis=1) <= branches.reach
        roots = self.roots_from(observation, branches.cover[near, n:] * branches.span[n:])
        points = np.column_stack([np.tile(seen, (len(roots), 1)), roots / branches.span[n:]])
        gaps = np.linalg.norm(points[:, None] - branches.cover[near], axis=2)
        return roots[(gaps <= branches.reach).any(axis=1)]

    def roots_from(self, observations: Array, starts: Array) -> Array:
        """Return the root that each start leads to, or NaN where the search does not settle."""
        roots, flags = self._rowwise.outputs(observations, starts)
        return np.where(flags == Status.NOT_CONVERGED, np.nan, roots)

    def tangents(self, observations: Array, roots: Array) -> Array:
        """Return du/d(observation) along each root, or zero where it is on a bound or c is flat."""
        arguments, n_u = self.formula.function.sx_in(), len(self.lower)
        jacobian = ca.jacobian(self.formula.function(*arguments), ca.vertcat(*arguments))
        slopes = Rowwise(ca.Function("slopes", arguments, [ca.densify(jacobian).T]))
        slopes_there = slopes(roots, observations).reshape(len(roots), n_u, -1)
        by_input, by_observation = np.split(slopes_there, [n_u], axis=2)
        inside = np.minimum(roots - self.lower, self.upper - roots).min(axis=1) > 0
        rows = inside & (np.linalg.det(by_input) > 1e-6)
        tangents = np.zeros_like(by_observation)
        tangents[rows] = -np.linalg.solve(by_input[rows], by_observation[rows])
        return tangents

    @cached_property
    def _rowwise(self) -> Rowwise:
        return Rowwise(self._finder(1 / 2))

    def _finder(self, share: float) -> ca.Function:
        """Return a root finder whose steps are at most this share of the input range."""
        span = self.branches.span[-len(self.lower) :]
        reach = share * float(((self.upper - self.lower) / span).max())
        return root_finder(self.formula.function, self.lower, self.upper, span, reach)

    def _nearest_anchor(self) -> ca.Function:
        """Return the start of the search: the nearest anchor's root, moved along its tangent."""
        span, n = self.branches.span, self.formula.sizes[1]
        places, roots = np.split(self.branches.anchors * span, [n], axis=1)
        observation = ca.SX.sym("observation", n)
        least, start = ca.SX(np.inf), ca.SX(roots[0])
        for place, root, tangent in zip(places, roots, self.tangents(places, roots), strict=True):
            offset = observation - place
            distance = ca.sumsqr(offset * (1 / span[:n]))
            nearer = distance < least
            least = ca.if_else(nearer, distance, least)
            start = ca.if_else(nearer, root + ca.DM(tangent) @ offset, start)
        start = ca.if_else(start < self.lower, self.lower, start)
        return ca.Function(
            "anchor", [observation], [ca.if_else(start > self.upper, self.upper, start)]
        )
